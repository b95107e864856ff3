import numpy as np
import onnxruntime
import pytest
import yaml

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from support import (
    CONE,
    FAN,
    LAMINOGRAPHY,
    ball_scan,
    cluttered_scan,
    distances,
    relative_error,
    stored_scan,
)


@pytest.mark.parametrize(
    ("shape", "flags", "cause"),
    [
        ((40, 50), [], "detector shape is 1 x 50"),
        ((39, 48), [], "39 views, but the model has 40"),
        ((40, 48), ["--set", "angles.stop=180"], "view angles differ"),
        ((40, 48), ["--set", "angles.stop=-360"], "view angles differ"),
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
    assert "Drift from the model's geometry" in said.err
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
    lfbp(*arguments, "--memory", "100kB", "-o", tmp_path / "out.npy", refused="2 correction passes")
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
    assert asked == [("CUDAExecutionProvider", {"use_tf32": "0"})]
    assert "could not start 'cuda'" in caplog.text
    with pytest.raises(LfbpError, match="could not start 'cuda'"):
        Reconstructor.load(models("fan"), provider="cuda")


def test_the_clash_of_two_onnxruntimes_is_reported(lfbp, monkeypatch):
    monkeypatch.setattr("lfbp_deploy.methods.graphs._installed", lambda package: package != "onnxruntime-directml")
    assert "pip uninstall -y onnxruntime onnxruntime-gpu" in lfbp("plugins").out
