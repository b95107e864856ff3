import numpy as np
import onnxruntime
import pytest
import yaml

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.reference import voxel_centers
from lfbp_deploy import Reconstructor, open_scan, reconstruct
from support import (
    CONE,
    FAN,
    LAMINOGRAPHY,
    PCA,
    ball_scan,
    brief_model,
    cluttered_scan,
    distances,
    relative_error,
    scanner_folder,
    stored_scan,
)


@pytest.mark.parametrize(
    ("shape", "flags", "cause"),
    [
        ((40, 50), [], "detector shape is 1 x 50"),
        ((39, 48), [], "39 views, but the model has 40"),
        ((40, 48), ["--set", "angles.stop=180"], "view angles differ"),
        ((40, 44), [], "add --set detector.shape=[1,44]"),
        ((15, 48), ["--set", "angles.count=15"], "fewer views"),
        ((40, 48), ["--set", "source_detector=300"], "pixel size at the object"),
        ((40, 48), ["--set", "volume.voxel_size=0.2"], "voxel size differs"),
        ((40, 48), ["--center", "18"], "axis has moved"),
        ((40, 48), ["--filter", "hann"], "Choose one"),
    ],
)
def test_a_scan_that_does_not_fit_is_refused(lfbp, models, tmp_path, shape, flags, cause):
    np.save(tmp_path / "scan.npy", np.ones(shape))
    arguments = ["reconstruct", tmp_path / "scan.npy", "--input", "attenuation", "--model", models("fan"), *flags]
    lfbp(*arguments, "-o", tmp_path / "out.tif", refused=cause)
    assert [path.name for path in tmp_path.iterdir()] == ["scan.npy"]


@pytest.mark.parametrize(
    "setting",
    ["source_detector=230", "detector.center=25.1", "angles.start=3", "volume={shape: [50, 50], voxel_size: 0.6}"],
)
def test_a_drifted_model_back_projects_with_the_true_geometry(lfbp, models, tmp_path, setting):
    key, value = setting.split("=")
    true, center = load_geometry(merge(FAN, {key: yaml.safe_load(value)})), (4, -3, 0)
    np.save(tmp_path / "scan.npy", ball_scan(true, center, 8))
    said = lfbp(
        "reconstruct", tmp_path / "scan.npy", "--model", models("fan"), "--set", setting, "-o", tmp_path / "out.npy"
    )
    assert ("Drift from the model's geometry" in said.err) == (key != "angles.start")
    volume, radius = np.load(tmp_path / "out.npy"), distances(true, center)[0]
    assert volume[radius < 6].mean() == pytest.approx(1, rel=0.04)
    assert np.abs(volume[(radius > 10) & (radius < 12)]).max() < 0.15


def test_a_user_can_insist_on_a_far_geometry(lfbp, models, tmp_path):
    arguments = [
        "reconstruct",
        *stored_scan(tmp_path, {**LAMINOGRAPHY, "tilt": 30}),
        "--model",
        models("laminography"),
    ]
    lfbp(*arguments, "-o", tmp_path / "out.tif", refused="by 15 degrees (limit 10 degrees)")
    assert "Warning: Drift" in lfbp(*arguments, "--allow-drift", "-o", tmp_path / "out.tif").err


def test_views_can_be_added_one_by_one_in_any_order(models):
    reconstructor, views = Reconstructor.load(models("cone")), cluttered_scan(load_geometry(CONE), 9)
    stream = reconstructor.stream()
    for index in np.random.default_rng(0).permutation(24)[:-1]:
        stream.add(index, views[index])
    with pytest.raises(LfbpError, match="1 of 24 views are missing"):
        stream.finish()
    with pytest.raises(LfbpError, match="only once"):
        stream.add(index, views[index])
    stream.add(stream.missing, views[stream.missing])
    assert relative_error(stream.finish(), reconstructor.reconstruct(views)) < 1e-4


def test_passes_are_never_skipped_in_silence(lfbp, models, tmp_path):
    with pytest.raises(LfbpError, match="2 correction passes"):
        Reconstructor.load(models("passes")).stream()
    arguments = ["reconstruct", stored_scan(tmp_path, LAMINOGRAPHY)[0], "--model", models("passes")]
    lfbp(*arguments, "--memory", "100kB", "-o", tmp_path / "out.npy", refused="too small")
    lfbp(*arguments, "-o", tmp_path / "out.npy")
    expected = Reconstructor.load(models("passes")).reconstruct(np.load(tmp_path / "scan.npy"))
    np.testing.assert_array_equal(np.load(tmp_path / "out.npy"), expected)


def test_cuda_is_asked_for_without_tf32_and_the_provider_obtained_is_reported(models, monkeypatch, caplog):
    asked, real = [], onnxruntime.InferenceSession

    def without_a_working_gpu(path, options, providers):
        asked.extend(providers)
        return real(path, options, providers=["CPUExecutionProvider"])

    monkeypatch.setattr(
        onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider", "CPUExecutionProvider"]
    )
    monkeypatch.setattr(onnxruntime, "InferenceSession", without_a_working_gpu)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    assert Reconstructor.load(models("fan")).provider == "cpu"
    assert asked[-1] == ("CUDAExecutionProvider", {"use_tf32": "0"})
    assert "could not start 'cuda'" in caplog.text
    with pytest.raises(LfbpError, match="could not start 'cuda'"):
        Reconstructor.load(models("fan"), provider="cuda")


@pytest.mark.parametrize("fault", ["fails", "gives zeros", None])
def test_a_provider_is_used_only_after_a_trial_run(lfbp, models, monkeypatch, fault):
    class OnACard(onnxruntime.InferenceSession):
        def __init__(self, path, options, providers):
            super().__init__(path, options, providers=["CPUExecutionProvider"])
            self.asked = providers[0][0]

        def get_providers(self):
            return [self.asked]

        def run(self, *arguments):
            if fault == "fails" and "CUDA" in self.asked:
                raise RuntimeError("no kernel image is available")
            return [each * (not fault or "CPU" in self.asked) for each in super().run(*arguments)]

    model = models("fan")
    monkeypatch.setattr(
        onnxruntime, "get_available_providers", lambda: ["CUDAExecutionProvider", "CPUExecutionProvider"]
    )
    monkeypatch.setattr(onnxruntime, "InferenceSession", OnACard)
    monkeypatch.setattr(onnxruntime, "preload_dlls", lambda: None)
    assert Reconstructor.load(model).provider == ("cpu" if fault else "cuda")
    said = lfbp("plugins", "--check", refused="the provider 'cuda'" if fault else None).out
    assert "passed  provider cpu" in said and "passed  backend cpu" in said


def test_the_check_names_a_backend_that_is_wrong(lfbp, install):
    source = """
class Idle(Backend):
    name = "idle"
    def add_backprojection(self, filtered, geometry, volumes): pass
@hookimpl
def lfbp_backends(): return [Idle()]
"""
    install("idle", source)
    assert "FAILED  backend idle" in lfbp("plugins", "--check", refused="the backend 'idle'").out


def test_the_clash_of_two_onnxruntimes_is_reported(lfbp, monkeypatch):
    monkeypatch.setattr("lfbp_deploy.methods.graphs._installed", lambda package: package != "onnxruntime-directml")
    assert "pip uninstall -y onnxruntime onnxruntime-gpu" in lfbp("plugins").out


@pytest.mark.parametrize(
    "changes",
    [
        {"angles": {"count": 40, "start": 123, "stop": -237}},
        {"angles.count": 20},
        {"angles.count": 80},
        {"angles": np.delete(9.0 * np.arange(40), [3, 17, 30]).tolist()},
        {"detector": {"shape": 39, "center": 20.5}},
        {"angles": {"count": 30, "start": 40, "stop": 280}},
    ],
    ids=["start and direction", "half", "twice", "dropped", "cropped", "short scan"],
)
def test_one_model_serves_the_other_scans_of_its_setting(lfbp, models, tmp_path, changes):
    true, center = load_geometry(merge(FAN, changes)), (4, -3, 0)
    np.save(tmp_path / "scan.npy", ball_scan(true, center, 8))
    reconstruct(tmp_path / "scan.npy", tmp_path / "v.npy", model=models("fan"), set=changes)
    usual = Reconstructor.load(models("fan")).reconstruct(ball_scan(load_geometry(FAN), center, 8))[0]
    volume, radius = np.load(tmp_path / "v.npy"), distances(true, center)[0]
    assert volume[radius < 5].mean() == pytest.approx(usual[radius < 5].mean(), rel=0.02)
    mass = np.maximum(volume - 0.3, 0)
    assert np.tensordot(mass, voxel_centers(true)[0], 2) / mass.sum() == pytest.approx(center, abs=0.1)


def test_a_filter_for_each_view_follows_its_view_to_another_place_in_the_scan(tmp_path):
    keys = {**FAN, "kind": "elliptical", "source_origin": [60, 140], "source_detector": [120, 280]}
    model = brief_model(tmp_path, {"geometry": keys, "filter": {"sharing": "per_view"}, "training": {"steps": 10}})
    views, order = cluttered_scan(load_geometry(keys), 9), np.roll(np.arange(40), 13)[::-1]
    shuffled = Reconstructor.load(model, geometry={"angles": (9.0 * order).tolist()}).reconstruct(views[order])
    assert relative_error(shuffled, Reconstructor.load(model).reconstruct(views)) < 1e-4


def test_a_measured_axis_moves_with_a_crop_that_the_header_states(tmp_path):
    views = cluttered_scan(load_geometry(merge(CONE, {"detector.center": 16.5})), 8)
    model = brief_model(tmp_path, like=scanner_folder(tmp_path / "whole", views), center="auto")
    cropped = scanner_folder(tmp_path / "cropped", views[:, :, 2:-2], PCA.replace("DimX=32", "DimX=28"))
    with open_scan(cropped, model=model) as scan:
        assert scan.geometry.matrices[0, 0, 3] == pytest.approx(14.5, abs=0.2)


def test_the_flags_that_trained_a_model_on_every_second_view_also_serve_to_use_it(tmp_path):
    views = cluttered_scan(load_geometry(merge(FAN, {"angles.stop": -360})), 9)
    np.save(tmp_path / "scan.npy", views)
    keys = {
        "kind": "fan",
        "source_origin": 100,
        "source_detector": 200,
        "detector.pixel_size": 2,
        "angles.stop": -360,
    }
    model = brief_model(tmp_path, like=tmp_path / "scan.npy", set=keys, every=2)
    with open_scan(tmp_path / "scan.npy", model=model, set=keys) as scan:
        assert np.allclose(scan.geometry.vectors, Reconstructor.load(model).geometry.vectors)
