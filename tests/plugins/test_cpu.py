import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import lfbp_cpu
from lfbp_core import Geometry, VolumeGrid, get_backend, load_geometry
from lfbp_core.conformance import check_backend
from lfbp_core.operators import reference
from lfbp_core.operators.projector import Projector
from lfbp_cpu import _by_tile, _layout
from support import CONE


def _random_geometry(rng):
    """Of every shape that has a kernel of its own, with voxels from a tenth of a pixel to ten pixels."""
    kind = str(rng.choice(["parallel", "stack", "fan", "cone", "laminography", "wobbly"]))
    is_2d, symmetric = kind in ("parallel", "fan"), rng.random() < 0.5
    rows, columns = 1 if is_2d else int(rng.integers(2, 30)), int(rng.integers(2, 90))
    shape = [1 if is_2d else int(rng.choice([1, 3, 18, 70])), *rng.integers(1, 45, 2).tolist()]
    size, center = np.exp(rng.uniform(-2.3, 2.3)) * rng.uniform(0.8, 1.2, 3), rng.normal(size=3) * (not is_2d, 1, 1)
    if symmetric:
        shape[1], size[1], center[1:] = shape[2], size[2], 0
    keys = {
        "kind": {"stack": "parallel", "wobbly": "cone"}.get(kind, kind),
        "angles": {"count": int(rng.integers(2, 14)), "stop": int(rng.choice([360, -360])), "endpoint": False},
        "detector": {"shape": [rows, columns], "pixel_size": 1.5, "center": rng.uniform(0.3, 0.7) * columns},
    }
    if keys["kind"] != "parallel":
        distance = float(np.linalg.norm(size * shape) * rng.uniform(0.8, 4) + 10)
        keys |= {"source_origin": distance, "source_detector": distance * 1.5}
    if kind == "laminography":
        keys |= {"tilt": rng.uniform(-70, 70), "detector": {**keys["detector"], "roll": rng.uniform(-9, 9)}}
    geometry = load_geometry({**keys, "volume": {"shape": [1, 1, 1], "voxel_size": 1}})
    vectors = geometry.vectors + (kind == "wobbly") * rng.normal(0, 0.1, geometry.vectors.shape)
    return Geometry(geometry.beam, vectors, (rows, columns), VolumeGrid(shape, size, center))


@given(st.integers(0, 10**6), st.sampled_from([1, 1, 2, 3, 6, 18]))
def test_kernels_match_the_definition_and_their_transpose(seed, batch):
    rng, backend = np.random.default_rng(seed), get_backend("cpu")
    geometry = _random_geometry(rng)
    views = rng.standard_normal((batch, *geometry.projection_shape), dtype=np.float32)
    probes = rng.standard_normal((batch, *geometry.volume.shape), dtype=np.float32)
    volumes = np.zeros_like(probes)
    backend.add_backprojection(views, geometry, volumes)
    expected = reference.backproject(views[-1], geometry)
    np.testing.assert_allclose(volumes[-1], expected, atol=1e-3 * (1 + np.abs(expected).max()))
    products = (
        (backend.compute_transpose(probes, geometry).astype(float) * views).sum(),
        (volumes.astype(float) * probes).sum(),
    )
    assert abs(products[0] - products[1]) <= 1e-3 * (1 + np.linalg.norm(volumes))


def _upright_geometry(rng):
    """Any angles, a detector that is smaller or larger than the shadow, and rows that run either way."""
    shape, size = [int(rng.choice([64, 75, 270, 1030])), *rng.integers(1, 20, 2).tolist()], rng.uniform(0.8, 1.7)
    rows, columns = int(shape[0] * size * rng.uniform(0.3, 1.3)), int(rng.integers(2, 50))
    roll = rng.choice([0, 0, 0.05, 1.5]) * rng.uniform(-1, 1) + rng.choice([0, 180])
    keys = (
        {"kind": "cone", "source_origin": 300, "source_detector": 600}
        if rng.random() < 0.8
        else {"kind": "parallel"}
    )
    keys["detector"] = {"shape": [rows, columns], "pixel_size": 2 if len(keys) > 1 else 1, "roll": float(roll)}
    keys["angles"] = rng.uniform(0, 360, int(rng.integers(2, 7))).tolist()
    volume = VolumeGrid(shape, (size, *rng.uniform(0.5, 2, 2)), rng.normal(size=3) * (20, 4, 4))
    return load_geometry({**keys, "volume": {"shape": [1, 1, 1], "voxel_size": 1}}).with_volume(volume)


@given(st.integers(0, 10**6))
@example(132)  # over 2000 rows
def test_the_upright_kernels_are_exact(seed):
    rng, backend = np.random.default_rng(seed), get_backend("cpu")
    geometry = _upright_geometry(rng)
    assert _by_tile._as_upright(_layout.index_matrices(geometry), geometry.volume.shape, geometry.detector_shape[0])
    views = rng.standard_normal(geometry.projection_shape, dtype=np.float32)
    probe = rng.standard_normal(geometry.volume.shape, dtype=np.float32)
    expected = reference.backproject(views, geometry)
    # Single precision places a shadow to about one unit in the last place of its row, and white noise is steep.
    rounding = np.spacing(np.float32(geometry.detector_shape[0])) * np.abs(np.diff(views, axis=1)).max()
    np.testing.assert_allclose(backend.backproject(views, geometry), expected, atol=1e-3 + rounding)
    product = (backend.transpose(probe, geometry).astype(float) * views).sum()
    assert product == pytest.approx((expected * probe).sum(), abs=2e-4 * (1 + np.linalg.norm(expected)))


@pytest.mark.parametrize(("tilt", "voxel"), [(40, 4.0), (0, 6.5), (20, 9.0)])
def test_coarse_voxels_are_exact_inside_a_large_detector_and_at_its_edges(tilt, voxel):
    keys = {"kind": "laminography", "source_origin": 900, "source_detector": 1800, "angles": [5, 50, 170]}
    keys |= {"tilt": tilt, "detector": {"shape": [150, 200], "pixel_size": 2}}
    geometry = load_geometry({**keys, "volume": {"shape": [11, 33, 40], "voxel_size": voxel}})
    rng, backend = np.random.default_rng(0), get_backend("cpu")
    views, probe = (rng.normal(size=shape) for shape in (geometry.projection_shape, geometry.volume.shape))
    expected = reference.backproject(views, geometry)
    np.testing.assert_allclose(backend.backproject(views, geometry), expected, atol=1e-3)
    assert (backend.transpose(probe, geometry) * views).sum() == pytest.approx((expected * probe).sum(), abs=0.02)


@pytest.mark.parametrize(("batch", "voxel"), [(1, 1), (2, 7), (5, 1)])
def test_the_kernels_weigh_a_fan_as_three_plain_transposes_do(batch, voxel):
    keys = {"kind": "fan", "source_origin": 60 * voxel, "source_detector": 120 * voxel, "angles": {"count": 9}}
    keys |= {"detector": {"shape": 60 * voxel, "pixel_size": 2}, "volume": {"shape": [37, 40], "voxel_size": voxel}}
    geometry, backend, rng = load_geometry(keys), get_backend("cpu"), np.random.default_rng(0)
    plain = SimpleNamespace(
        add_backprojection=backend.add_backprojection, compute_transpose=backend.compute_transpose
    )
    for name, shape in (("forward", geometry.volume.shape), ("adjoint", geometry.projection_shape)):
        values = rng.random((batch, *shape), dtype=np.float32)
        found, expected = (getattr(Projector(each, geometry), name)(values) for each in (backend, plain))
        np.testing.assert_allclose(found, expected, atol=1e-4 * expected.max())


@pytest.mark.parametrize("rows", [1, 5, 70])
def test_voxels_at_or_behind_the_source_get_nothing(rows):
    keys = {"kind": "cone", "source_origin": 12, "source_detector": 30, "angles": [10, 77, 200]}
    geometry = load_geometry(
        {**keys, "detector": {"shape": [rows, 60], "pixel_size": 1}, "volume": {"shape": [1, 1, 1]}}
    )
    geometry = geometry.with_volume(VolumeGrid((rows, 40, 40), (0.3, 1, 1)))
    views = np.random.default_rng(0).random(geometry.projection_shape, dtype=np.float32)
    expected = reference.backproject(views, geometry)
    np.testing.assert_allclose(get_backend("cpu").backproject(views, geometry), expected, rtol=5e-3, atol=1e-3)


@given(st.integers(0, 10**6))
def test_the_projector_has_an_exact_adjoint(seed):
    rng = np.random.default_rng(seed)
    geometry = _random_geometry(rng)
    projector = Projector(get_backend("cpu"), geometry)
    views, volume = (
        rng.random((1, *shape), dtype=np.float32) for shape in (geometry.projection_shape, geometry.volume.shape)
    )
    assert (projector.forward(volume) * views).sum() == pytest.approx(
        (projector.adjoint(views) * volume).sum(), rel=1e-3
    )


def test_the_thread_count_does_not_change_the_result(monkeypatch):
    geometry = load_geometry({**CONE, "volume": {"shape": [12, 70, 70], "voxel_size": 0.4}})
    views, results = np.random.default_rng(0).normal(size=geometry.projection_shape), []
    for threads in ("1", "5"):
        monkeypatch.setenv("LFBP_THREADS", threads)
        results.append(get_backend("cpu").backproject(views, geometry))
    np.testing.assert_array_equal(*results)


def test_it_passes_the_kit():
    assert len(check_backend("cpu")) == 8


@pytest.mark.parametrize(
    ("name", "features", "expected"), [("haswell", "+avx,+avx2,+fma", "avx2"), ("generic", "", "plain")]
)
def test_kernels_are_right_on_older_processors(name, features, expected):
    from lfbp_cpu._simd import INSTRUCTION_SET

    if INSTRUCTION_SET in (expected, "plain"):
        pytest.skip("this processor is no newer than that")
    script = (
        f"import runpy, lfbp_cpu._simd as simd; assert simd.INSTRUCTION_SET == '{expected}';"
        f"tests = runpy.run_path({__file__!r});"
        "test = tests['test_kernels_match_the_definition_and_their_transpose'].hypothesis.inner_test;"
        "[test(seed, 1 + seed % 2 * 8) for seed in range(60)];"
        "list(map(tests['test_the_upright_kernels_are_exact'].hypothesis.inner_test, range(20)))"
    )
    settings = {
        "NUMBA_CPU_NAME": name,
        "NUMBA_CPU_FEATURES": features,
        "PYTHONPATH": str(Path(__file__).parents[1]),
    }
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is redirected in Linux's way")
def test_compiled_code_is_cached_when_the_install_folder_is_read_only(tmp_path):
    copy = shutil.copytree(
        Path(lfbp_cpu.__file__).parent, tmp_path / "site/lfbp_cpu", ignore=shutil.ignore_patterns("__pycache__")
    )
    (copy / "__pycache__").touch()  # unlike permissions, a file in the way stops root too
    script = (
        "import lfbp_cpu._jit as kernels; assert 'site' in kernels.__file__;"
        "kernels.aligned(4); print(len(kernels.aligned.stats.cache_hits))"
    )
    settings = os.environ | {"PYTHONPATH": str(copy.parent), "XDG_CACHE_HOME": str(tmp_path / "cache")}
    settings.pop("NUMBA_CACHE_DIR", None)
    assert [subprocess.check_output([sys.executable, "-c", script], env=settings).strip() for _ in range(2)] == [
        b"0",
        b"1",
    ]
