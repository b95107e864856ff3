"""With a GPU these run unpatched. Without one, `cuda_model` stands in for the kernels."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import tifffile

import cuda_model
import lfbp_train
from lfbp_core import Geometry, LfbpError, VolumeGrid, get_backend, load_geometry
from lfbp_core.conformance import check_backend
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, reconstruct
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.workspace.workspace import Workspace
from lfbp_tomosipo._backend import CACHED_OPERATORS
from support import CONE, FAN, LAMINOGRAPHY, box_scan, relative_error, stored_scan

astra = pytest.importorskip("astra", reason="ASTRA is not installed")
HAS_GPU = astra.use_cuda()
CASES = ["cone", "laminography", "laminography_flat", "fan_ellipse", "parallel"]


@pytest.fixture(params=["astra", "tomosipo"])
def on_gpu(request, monkeypatch):
    if request.param == "tomosipo":
        pytest.importorskip(
            "tomosipo", reason="tomosipo is not on PyPI; install 0.7 from github.com/cicwi/tomosipo"
        )
    if not HAS_GPU:
        cuda_model.stand_in(astra, monkeypatch)
    return type(get_backend(request.param))()


@pytest.fixture
def on_cpu(monkeypatch):
    monkeypatch.setattr(astra, "use_cuda", lambda: False)
    return get_backend("astra")


@pytest.fixture
def alive(monkeypatch, capfd):
    """Counts the objects that ASTRA's own managers list."""

    def count():
        capfd.readouterr()
        for module in (astra.data2d, astra.data3d, astra.algorithm, astra.projector, astra.projector3d):
            module.info()
        return sum(line[:1].isdigit() for line in capfd.readouterr().out.splitlines())

    before, probe = count(), astra.data2d.create("-vol", astra.create_vol_geom(2))
    assert count() == before + 1
    astra.data2d.delete(probe)
    return lambda: count() - before


def _golden(data, case):
    with np.load(data / "astra/astra_bp3d_golden.npz") as file:
        return {key.partition("/")[2]: file[key] for key in file if key.startswith(f"{case}/")}


@pytest.mark.parametrize("case", CASES)
def test_the_stand_in_matches_astras_own_kernels(data, case):
    golden = _golden(data, case)
    depth, height, width = golden["volume_shape"]
    volume = astra.create_vol_geom(height, width, depth, *golden["volume_window"])
    found = cuda_model.backproject(
        volume, {"type": golden["kind"], "Vectors": golden["vectors"]}, golden["projections"]
    )
    np.testing.assert_allclose(found, golden["volume"], atol=2e-5 * np.abs(golden["volume"]).max())


@pytest.mark.parametrize("case", CASES)
def test_the_cpu_backend_differs_from_astras_kernels_by_one_factor_a_view(data, case):
    golden = _golden(data, case)
    window, shape = golden["volume_window"].reshape(3, 2)[::-1], golden["volume_shape"]
    grid = VolumeGrid(shape, np.ptp(window, axis=1) / shape, window.mean(axis=1))
    views, vectors = golden["projections"].swapaxes(0, 1), golden["vectors"]
    geometry = Geometry("cone" if golden["kind"] == "cone_vec" else "parallel", vectors, views.shape[1:], grid)
    factors = (
        np.prod(grid.voxel_size)
        * geometry.magnification**2
        / np.linalg.norm(np.cross(vectors[:, 6:9], vectors[:, 9:]), axis=1)
    )
    assert (
        relative_error(get_backend("cpu").backproject(views * factors[:, None, None], geometry), golden["volume"])
        < 1e-4
    )


def test_the_gpu_paths_pass_the_kit(on_gpu):
    assert len(check_backend(on_gpu, tolerance=0.03)) == 8


def test_the_cpu_path_passes_the_kit_in_2d(on_cpu, alive):
    assert check_backend(on_cpu, tolerance=0.03) == ["2D parallel", "fan", "fan in metres", "ellipse"]
    assert alive() == 0


def test_3d_without_a_gpu_is_refused_by_naming_cpu(on_cpu, lfbp, tmp_path):
    lfbp(
        "reconstruct", *stored_scan(tmp_path, CONE), "--backend", "astra", "-o", tmp_path / "v.tif", refused="'cpu'"
    )
    geometry = load_geometry(CONE)
    with pytest.raises(LfbpError, match="'cpu'"):
        on_cpu.compute_transpose(np.zeros((1, *geometry.volume.shape), np.float32), geometry)
    assert "backend 'cpu'" in lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif").err


def test_auto_takes_a_gpu_when_there_is_one(on_gpu, monkeypatch):
    monkeypatch.setattr("lfbp_core.operators.cuda.has_nvidia_driver", lambda: True)
    assert get_backend("auto", load_geometry(CONE)).name == "astra"


def test_objects_do_not_pile_up(on_gpu, alive):
    def backproject(start):
        geometry = load_geometry(merge(CONE, {"angles": [start, 90], "volume.shape": [2, 3, 3]}))
        on_gpu.backproject(np.ones(geometry.projection_shape), geometry)

    for start in (0, 0, 0):
        backproject(start)
    assert alive() == (2 if on_gpu.name == "tomosipo" else 0)  # with that of the trial
    for start in range(CACHED_OPERATORS + 5):
        backproject(start)
    assert alive() == (CACHED_OPERATORS if on_gpu.name == "tomosipo" else 0)


@pytest.mark.parametrize("left", [np.nan, 0])
def test_a_swallowed_failure_is_raised(on_gpu, monkeypatch, left):
    geometry = load_geometry(CONE)
    assert not on_gpu.backproject(np.zeros(geometry.projection_shape), geometry).any()
    monkeypatch.setattr(on_gpu, "run_cuda", lambda forward, geometry, volume, sinogram: volume.fill(left))
    with pytest.raises(LfbpError, match="unwritten"):
        on_gpu.backproject(np.ones(geometry.projection_shape), geometry)


def test_a_gpu_that_gives_zeros_is_passed_over(on_gpu, monkeypatch, install, caplog):
    install("fresh_backends", "")
    monkeypatch.setattr("lfbp_core.operators.cuda.has_nvidia_driver", lambda: True)
    monkeypatch.setattr(
        "lfbp_core.operators.cuda.CudaBackend._run", lambda self, forward, geometry, given: 0 * given[:3, :1, :3]
    )
    assert get_backend("auto", CONE).name == "cpu"
    assert "failed a trial" in caplog.text
    with pytest.raises(LfbpError, match="wrong answer"):
        get_backend(on_gpu.name, CONE)


def test_the_gpu_gets_the_volume_in_pieces_no_larger_than_the_views(on_gpu, monkeypatch):
    geometry = load_geometry(merge(CONE, {"angles.count": 3, "volume.shape": [16, 24, 24]}))
    views, sizes, run = np.random.default_rng(0).random(geometry.projection_shape), [], on_gpu.run_cuda
    monkeypatch.setattr(on_gpu, "run_cuda", lambda *given: sizes.append(given[2].size) or run(*given))
    assert (
        relative_error(on_gpu.backproject(views, geometry), get_backend("cpu").backproject(views, geometry)) < 0.01
    )
    assert max(sizes) <= views.size


@pytest.mark.parametrize("keys", [FAN, LAMINOGRAPHY], ids=["fan", "laminography"])
def test_training_through_a_gpu_backend_learns_what_the_cpu_does(on_gpu, tmp_path, keys):
    recipe = {
        "geometry": merge(keys, {"angles.count": 8}),
        "data": {"samples": 2},
        "training": {"steps": 12, "batch": 1},
    }
    losses = [
        np.load(lfbp_train.train(recipe, tmp_path / name, backend=name) / "checkpoint.npz")["losses"]
        for name in ("cpu", on_gpu.name)
    ]
    assert losses[0][-2:].sum() < 0.9 * losses[0][:2].sum()
    np.testing.assert_allclose(losses[1], losses[0], rtol=0.05)


def test_helsinki_looks_the_same_on_cpu_and_astra(data, on_cpu, tmp_path):
    geometry, views = data / "helsinki/geometry.yaml", tifffile.imread(data / "helsinki/ta_sinogram.tif")
    run = lfbp_train.train(
        {"geometry": str(geometry), "data": {"samples": 2, "snr_db": 35}, "training": {"steps": 30}},
        tmp_path / "run",
    )
    model = lfbp_train.export(run, tmp_path / "model")
    for make in (
        lambda backend: Reconstructor.classical(load_geometry(geometry), "hann", backend=backend),
        lambda backend: Reconstructor.load(model, backend=backend),
    ):
        ours, theirs = (make(backend).reconstruct(views).astype(float) for backend in ("cpu", "astra"))
        scale = (ours * theirs).sum() / (ours**2).sum()
        print(f"RMS difference {relative_error(theirs, ours):.4f}, scale {scale:.4f}")
        assert relative_error(theirs, ours) < 0.05
        assert scale == pytest.approx(1, rel=0.01)


def test_tiles_leave_no_seam_with_a_ray_driven_projector(on_gpu, tmp_path, monkeypatch):
    keys = {"kind": "parallel", "angles": {"count": 4}, "detector": {"shape": [36, 20]}}
    keys["volume"] = {"shape": [12, 16, 16], "voxel_size": [3, 1, 1]}
    np.save(tmp_path / "scan.npy", box_scan(load_geometry(keys), (0, 0, 0), (6, 5, 99), 0.05))
    options = {"geometry": keys, "method": "tv", "iterations": 4, "backend": on_gpu.name}
    whole = np.load(reconstruct(tmp_path / "scan.npy", tmp_path / "whole.npy", **options))
    monkeypatch.setattr(Method, "memory_needed", lambda *_: 2**60)
    monkeypatch.setattr(Workspace, "slabs", lambda *_: [slice(0, 4), slice(4, 8), slice(8, 12)])
    assert (
        relative_error(np.load(reconstruct(tmp_path / "scan.npy", tmp_path / "tiles.npy", **options)), whole) < 1e-3
    )


def test_no_two_launches_overlap(on_gpu, monkeypatch):
    launch, running, most = type(on_gpu).run_cuda, [], []

    def watched(*arguments):
        running.append(None)
        time.sleep(0.01)
        most.append(len(running))
        launch(*arguments)
        running.pop()

    monkeypatch.setattr(type(on_gpu), "run_cuda", watched)
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda _: type(on_gpu)().backproject(np.ones((24, 20, 32)), CONE), range(3)))
    assert max(most) == 1


def test_auto_takes_a_gpu_for_a_volume_but_not_for_a_slice(on_gpu, monkeypatch):
    monkeypatch.setattr("lfbp_core.operators.cuda.has_nvidia_driver", lambda: True)
    assert (get_backend("auto", CONE).name, get_backend("auto", FAN).name) == ("astra", "cpu")


def test_the_gpu_benchmark_runs_through_and_accounts_for_the_time(on_gpu, tmp_path, monkeypatch):
    import gpu

    monkeypatch.setattr(gpu, "BACKENDS", ("cpu", on_gpu.name))
    monkeypatch.setattr(gpu, "total_variation", partial(gpu.total_variation, iterations=2))
    rows = [row for row in gpu.backends(tmp_path, 16) if row["backend"] == on_gpu.name]
    assert len(rows) == 5
    for row in rows:
        assert min(row["kernel"], row["copying"], row["host"]) > 0
        assert row["difference"] < 0.2
