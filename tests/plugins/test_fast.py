import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core import VolumeGrid, get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.geometry.offset import field_radius
from lfbp_core.operators.projector import Projector
from lfbp_cpu._fast import FastBackend
from lfbp_cpu._sectors import Division
from lfbp_cpu._sinograms import slice_rows
from lfbp_deploy import Reconstructor, qualify, reconstruct, total_variation
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from support import (
    CONE,
    LAMINOGRAPHY,
    ball_scan,
    cluttered_scan,
    distances,
    noisy_block,
    relative_error,
    stored_scan,
    with_noise,
)

MANY_VIEWS = merge(
    CONE,
    {
        "source_origin": 400,
        "source_detector": 800,
        "angles.count": 300,
        "detector.shape": [48, 112],
        "volume.shape": [40, 100, 100],
    },
)


class TwoStages(FastBackend):
    """Takes two stages wherever they are accurate, also where the work is too small to gain from them."""

    def _way(self, geometry):
        division = Division(geometry)
        assert division.why_unsuited() is None
        return "slices" if slice_rows(geometry) is not None and geometry.volume.shape[0] < 3 else "volume", division


def _random_scan(rng):
    """Even and uneven angles; full, short and offset scans; a rolled detector; voxels of 0.5 to 2 pixels."""
    kind, form = rng.choice(["cone", "cone", "fan", "parallel"]), rng.choice(["full", "short", "offset"])
    rows, columns, count = 1 if kind == "fan" else 28, int(rng.integers(70, 100)), int(rng.integers(130, 240))
    angles = (np.arange(count) + rng.uniform(-0.3, 0.3, count) * rng.integers(2)) * (
        230 if form == "short" else 360
    )
    detector = {"shape": [rows, columns], "pixel_size": 1 if kind == "parallel" else 2}
    detector["center"] = columns * (0.25 if form == "offset" else 0.5) + rng.uniform(-1, 1)
    if rows > 1:
        detector["roll"] = rng.choice([0, 1]) * rng.uniform(-1.9, 1.9)
    keys = {"kind": str(kind), "angles": (rng.choice([-1, 1]) * angles / count).tolist(), "detector": detector}
    if kind != "parallel":
        distance = columns * rng.uniform(2.5, 8)
        keys |= {"source_origin": distance, "source_detector": 2 * distance}
    size = 2 ** rng.uniform(-1, 1)
    shape = [1 if rows == 1 else int(16 / size), *(int(0.8 * columns / size) + rng.integers(0, 3, 2))]
    return load_geometry({**keys, "volume": {"shape": np.array(shape).tolist(), "voxel_size": size}})


def _scores(geometry, rng):
    """Two stages over the exact kernels: the MSE against the truth, the noise's power, and the cracks' contrast."""
    radius, rise = 0.35 * geometry.detector_shape[1], 0 if geometry.is_2d else 10
    places = rng.uniform(-0.5, 0.5, (13, 3)) * (radius, radius, rise)
    part = [upright("ellipsoid", (1.3, 0, 0), [radius] * 3, 1)]
    part += [upright("ellipsoid", at, rng.uniform(1, 5, 3), 1) for at in places[3:]]
    cracks = [upright("box", at, (0.5, 6, 4), 1, rng.uniform(0, 3)) for at in places[:3]]
    scans = (
        line_integrals(part, geometry),
        rng.normal(size=geometry.projection_shape),
        line_integrals(cracks, geometry),
    )
    truth, planes = voxelise(part, geometry.volume), voxelise(cracks, geometry.volume)
    inside, scores = distances(geometry) < 0.4 * geometry.detector_shape[1], []
    for backend in (TwoStages(), "cpu"):
        image, noise, cracked = map(Reconstructor.classical(geometry, backend=backend).reconstruct, scans)
        scores.append([np.square(image - truth)[inside].mean(), noise[inside].var(), (cracked * planes).sum()])
    return np.divide(*scores)


def test_two_stages_keep_their_stated_limits_on_random_scans():
    generators = map(np.random.default_rng, range(1000, 1040))
    errors, noises, contrasts = np.transpose([_scores(_random_scan(rng), rng) for rng in generators])
    assert np.median(errors) < 1.03
    assert errors.max() < 1.35
    assert np.median(noises) < 0.95
    assert noises.max() < 1.15
    assert np.abs(contrasts - 1).max() < 0.04


def _awkward_geometry(rng):
    """The volume is anywhere, of any shape, and may miss the detector."""
    geometry = _random_scan(rng)
    geometry = geometry.select_views(rng.permutation(geometry.views)[: rng.integers(1, 60)])
    depth = 1 if geometry.is_2d else int(rng.choice([1, 2, 9, 130]))
    shape = np.array([depth, *rng.integers(1, 80, 2)])
    size = np.minimum(np.exp(rng.uniform(-2, 1.5, 3)), np.array([400, 60, 60]) / shape)
    center = rng.uniform(-1, 1, 3) * (0 if geometry.is_2d else 30, 20, 20)
    return geometry.with_volume(VolumeGrid(shape.tolist(), size, center))


@given(st.integers(0, 10**6))
def test_the_projector_is_the_exact_adjoint(seed):
    geometry = _awkward_geometry(rng := np.random.default_rng(seed))
    projector = Projector(TwoStages(), geometry)
    views, volume = (
        rng.random((2, *each), np.float32) for each in (geometry.projection_shape, geometry.volume.shape)
    )
    forward, adjoint = (projector.forward(volume) * views).sum(), (projector.adjoint(views) * volume).sum()
    assert forward == pytest.approx(adjoint, rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("seed", range(6))
def test_projection_gives_the_line_integrals_of_a_ball(seed):
    geometry = _random_scan(np.random.default_rng(seed))
    center = (9, -7, 0)
    ball = np.clip((6.5 - distances(geometry, center)) / geometry.volume.voxel_size[2] + 0.5, 0, 1)
    exact, fast = (
        relative_error(each.project(ball, geometry), ball_scan(geometry, center, 6.5))
        for each in (get_backend("cpu"), TwoStages())
    )
    assert fast < exact + 0.01 < 0.15


def test_no_index_leaves_its_array_and_a_plain_processor_agrees(tmp_path):
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "NUMBA_BOUNDSCHECK": "1"}
    settings |= {"NUMBA_CACHE_DIR": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[1])}
    script = (
        f"import runpy, checked_vectors; tests = runpy.run_path({__file__!r});"
        "list(map(tests['test_the_projector_is_the_exact_adjoint'].hypothesis.inner_test, range(60)));"
        "list(map(tests['test_projection_gives_the_line_integrals_of_a_ball'], range(3)));"
        f"plates = runpy.run_path({str(Path(__file__).parents[1] / 'deploy/methods/test_plate_solver.py')!r});"
        "list(map(plates['test_back_projection_is_the_adjoint_of_projection'], plates['GEOMETRIES']));"
        "list(map(plates['test_levinsons_recursion_solves_each_frequencys_system'], (1, 2, 7)))"
    )
    subprocess.run([sys.executable, "-c", script], env=os.environ | settings, check=True)


def test_groups_of_views_slabs_and_threads_give_the_same_volume(tmp_path, monkeypatch):
    geometry, backend = load_geometry(MANY_VIEWS), TwoStages()
    views = with_noise(cluttered_scan(geometry, 40), 30)
    fdk = Reconstructor.classical(geometry, backend=backend)
    whole, stream = fdk.reconstruct(views), fdk.stream()
    for group in np.array_split(np.random.default_rng(0).permutation(len(views)), 7):
        stream.add(group, views[group])
    assert relative_error(stream.finish(), whole) < 1e-4
    monkeypatch.setenv("LFBP_THREADS", "3")
    monkeypatch.setattr(FastBackend, "_way", TwoStages._way)
    np.save(tmp_path / "scan.npy", views)
    options = {"geometry": MANY_VIEWS, "input": "attenuation", "backend": "fast", "memory": "8MB"}
    slabs = np.load(reconstruct(tmp_path / "scan.npy", tmp_path / "slabs.npy", **options))
    assert relative_error(slabs, whole) < 1e-4
    assert relative_error(Reconstructor.classical(geometry).reconstruct(views), whole) > 1e-3


def test_total_variation_agrees_with_the_exact_one():
    geometry = load_geometry(merge(MANY_VIEWS, {"detector.shape": [12, 112], "volume.shape": [12, 100, 100]}))
    views = noisy_block(geometry)[0]
    assert get_backend("fast").planned_for(geometry, projecting=True).why_exact() is None
    exact, fast = (total_variation(views, geometry, backend=each) for each in ("cpu", "fast"))
    assert 0 < relative_error(fast, exact) < 0.02


def test_it_passes_qualification(tmp_path):
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(MANY_VIEWS), 3000)[0])
    results = qualify(tmp_path / "scan.npy", tmp_path / "report", geometry=MANY_VIEWS, backend="fast")
    assert results["verdict"] == "pass"


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (LAMINOGRAPHY, "the axis leans"),
        (
            {**MANY_VIEWS, "kind": "elliptical", "source_origin": [400, 500], "source_detector": [800, 900]},
            "one circle",
        ),
        (merge(MANY_VIEWS, {"detector.roll": 5}), "over 2 degrees"),
        (merge(MANY_VIEWS, {"source_origin": 90, "source_detector": 180}), "too wide"),
        (CONE, "nothing else is much faster"),
    ],
)
def test_where_it_cannot_help_it_is_exact_and_says_so(lfbp, tmp_path, keys, reason):
    scan = stored_scan(tmp_path, keys)
    lfbp("reconstruct", *scan, "-o", tmp_path / "exact.npy")
    assert reason in lfbp("reconstruct", *scan, "--backend", "fast", "-o", tmp_path / "fast.npy").err
    np.testing.assert_array_equal(np.load(tmp_path / "fast.npy"), np.load(tmp_path / "exact.npy"))


def test_auto_stays_exact_and_a_long_run_names_what_fast_would_save(lfbp, tmp_path, monkeypatch):
    scan = *stored_scan(tmp_path, MANY_VIEWS), "-o", tmp_path / "volume.npy", "--overwrite"
    said = lfbp("reconstruct", *scan).err
    assert "backend 'cpu'" in said
    assert "--backend fast" not in said
    monkeypatch.setattr("lfbp_deploy.engine.backend_advice._LONG", 1e4)
    assert "--backend fast would" in lfbp("reconstruct", *scan).err
    assert "fast would" not in lfbp("reconstruct", *scan, "--backend", "cpu").err


def test_wide_parallel_slices_are_gridded_unless_they_must_be_projected_too():
    pytest.importorskip("finufft")
    geometry = load_geometry({"kind": "parallel", "angles": {"count": 1500}, "detector": {"shape": [16, 2048]}})
    assert Reconstructor.classical(geometry, backend="fast")._method.backend.whole_sinograms
    assert not get_backend("fast").whole_sinograms


@pytest.mark.parametrize(
    "flags",
    [[], ["--backend", "fast"], ["--memory", "8MB"], ["--box", "3:5,:90"], ["--method", "tv", "--iterations", 2]],
)
def test_skipped_corners_are_zero_and_the_rest_is_unchanged(lfbp, tmp_path, flags):
    keys = merge(MANY_VIEWS, {"angles.count": 120, "detector.shape": [12, 112], "volume.shape": [8, 260, 260]})
    scan, geometry = stored_scan(tmp_path, keys, 40), load_geometry(keys)
    lfbp("reconstruct", *scan, *flags, "-o", tmp_path / "whole.npy")
    lfbp("reconstruct", *scan, *flags, "--skip-corners", "-o", tmp_path / "round.npy")
    whole, found = np.load(tmp_path / "whole.npy"), np.load(tmp_path / "round.npy")
    _, y, x = geometry.volume.coordinates()
    inside = (np.hypot(y[:, None], x) <= field_radius(geometry))[: whole.shape[1]]
    assert field_radius(geometry) == pytest.approx(55, abs=0.5)
    np.testing.assert_array_equal(found, whole * inside)


def test_laminography_has_no_corners_to_skip(lfbp, tmp_path):
    scan = stored_scan(tmp_path, LAMINOGRAPHY)
    lfbp("reconstruct", *scan, "--skip-corners", "-o", tmp_path / "volume.npy", refused="ordinary CT")


@pytest.mark.parametrize("rows", [1, 12])
def test_the_projection_of_a_smooth_object_has_no_stripes(rows):
    geometry = load_geometry(merge(MANY_VIEWS, {"detector.shape": [rows, 112], "volume.shape": [rows, 100, 100]}))
    _, y, x = geometry.volume.coordinates()
    blob = np.broadcast_to(np.exp(-np.square(np.hypot(y[:, None] - 9, x) / 22)), geometry.volume.shape)
    exact, fast = (
        np.diff(each.project(blob, geometry)[:, rows // 3], 4).std() for each in (get_backend("cpu"), TwoStages())
    )
    assert fast < exact
