"""Random sound objects, with all that looks like a detector's fault in one view. No correction may touch them."""

import os

import numpy as np
import pytest

from lfbp_core import load_geometry
from support import ball_scan, box_scan

SEEDS = range(int(os.environ.get("LFBP_TEST_SEEDS", "4")))
ROWS, COLUMNS = 12, 96


def _scanner(rng, **detector):
    count, beam = int(rng.choice([40, 90, 240])), rng.choice(["parallel", "cone"])
    arc = 180 if beam == "parallel" and not detector else 360
    angles = np.arange(count) * (arc / count if rng.random() < 0.6 else arc * 0.618034) % arc
    keys = {"kind": "parallel", "angles": angles.tolist(), "detector": {"shape": [ROWS, COLUMNS], **detector}}
    if beam == "cone":
        keys |= {"kind": "cone", "source_origin": 400, "source_detector": 800}
        keys["detector"]["pixel_size"] = 2
    return keys, load_geometry(keys)


def _place(rng, reach):
    return (*rng.uniform(-reach, reach, 2), 0)


def _turn(rng):
    """Often exactly along a view, which is the worst case."""
    return rng.choice([0, 90, rng.uniform(0, 180)])


def thin_hole(rng, geometry):
    value, half, turn = rng.uniform(0.02, 0.08), rng.uniform(15, 28), _turn(rng)
    hole = (rng.uniform(0.6, 1.1), half, rng.uniform(0.6, 1.1))
    at = rng.uniform(-10, 10) * np.array([np.cos(np.deg2rad(turn)), np.sin(np.deg2rad(turn)), 0])
    block = box_scan(geometry, (0, 0, 0), (half, half, 50), value, turn)
    return block - box_scan(geometry, at + np.array([0, 0, rng.uniform(-3, 3)]), hole, value, turn)


def gap(rng, geometry):
    value, turn, width = rng.uniform(0.02, 0.08), _turn(rng), rng.uniform(0.5, 1.5)
    slit = (width, 25, 50) if rng.random() < 0.5 else (25, 25, width)
    return box_scan(geometry, (0, 0, 0), (25, 25, 50), value, turn) - box_scan(
        geometry, (0, 0, 0), slit, value, turn
    )


def pin(rng, geometry):
    at, half = (0, 0, 0) if rng.random() < 0.3 else _place(rng, 22), rng.uniform(1, 4)
    opaque = box_scan(geometry, at, (half, half, rng.choice([1.5, 50])), 30, _turn(rng))
    return ball_scan(geometry, radius=40, value=0.01) + opaque


def plate_edge_on(rng, geometry):
    halves = (rng.uniform(0.6, 2), rng.uniform(25, 35), 50)
    return box_scan(geometry, _place(rng, 6), halves, rng.uniform(0.15, 0.5), _turn(rng))


def wide_plate(rng, geometry):
    """It fills the view, which goes dark as it turns edge-on."""
    return box_scan(geometry, (0, 0, 0), (60, rng.uniform(150, 300), 50), rng.uniform(0.003, 0.008), _turn(rng))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", [thin_hole, gap, pin, plate_edge_on, wide_plate])
def test_a_sound_object_comes_through_unchanged(read, shape, seed):
    rng = np.random.default_rng(seed)
    keys, geometry = _scanner(rng)
    air = rng.choice([5000, 40000])
    counts = rng.poisson(air * np.exp(-shape(rng, geometry))).astype("u2")
    has_flat = shape is wide_plate or rng.random() < 0.6
    flat = np.full((1, ROWS, COLUMNS), air, "u2") if has_flat else None
    views, _, warnings = read(counts, flat, geometry=keys, input="intensity", trust_flat=shape is wide_plate)
    change = views + np.log(np.maximum(counts, 1) / air)
    assert np.ptp(change, axis=(1, 2)).max() < 1e-4
    assert np.abs(change).max() < (1e-4 if has_flat else 0.02)
    assert ("starvation" in warnings) == (counts.min() == 0)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shape", [thin_hole, gap])
def test_saturated_air_is_named_and_not_filled_in(read, shape, seed):
    rng = np.random.default_rng(seed)
    keys, geometry = _scanner(rng)
    counts = np.minimum(rng.poisson(rng.uniform(7e4, 9e4) * np.exp(-shape(rng, geometry))), 65535).astype("u2")
    flat = np.full((1, ROWS, COLUMNS), 65535, "u2") if seed % 2 else None
    views, _, warnings = read(counts, flat, geometry=keys, input="intensity")
    np.testing.assert_allclose(views, -np.log(counts / 65535), atol=2e-3)
    assert "overexposed" in warnings


@pytest.mark.parametrize("seed", SEEDS)
def test_a_dense_part_on_the_axis_of_an_offset_scan_is_no_border(read, seed):
    rng = np.random.default_rng(seed)
    axis = rng.uniform(3, 9)
    keys, geometry = _scanner(rng, center=axis if seed % 2 else COLUMNS - 1 - axis)
    lines = ball_scan(geometry, radius=70, value=0.004) + box_scan(
        geometry, (0, 0, 0), (9, 9, 50), rng.uniform(0.1, 1)
    )
    counts = rng.poisson(30000 * np.exp(-lines)).astype("u2")
    views = read(counts, geometry=keys, air=30000)[0]
    np.testing.assert_allclose(views, -np.log(np.maximum(counts, 1) / 30000), atol=1e-4)


def test_what_stays_on_its_pixels_in_a_plates_focal_plane_is_no_defect(read):
    ways = [(30 * np.cos(turn), 30 * np.sin(turn), 100) for turn in np.linspace(0, 2 * np.pi, 24, endpoint=False)]
    vectors = [[*np.negative(way), *way, 2, 0, 0, 0, 2, 0] for way in ways]
    keys = {"kind": "vectors", "beam": "cone", "vectors": vectors, "detector": {"shape": [32, 48]}}
    geometry = load_geometry(keys := {**keys, "volume": {"shape": [6, 24, 24], "voxel_size": 1}})
    solder, void = (box_scan(geometry, (x, 4.5, 0), (half, half, 0.2)) for x, half in ((10, 2), (-9.5, 0.5)))
    counts = np.rint(40000 * np.exp(-1.5 - 60 * solder + 3 * void)).astype("u2")
    views = read(counts, np.full((1, 32, 48), 40000), geometry=keys)[0]
    np.testing.assert_allclose(views, -np.log(np.maximum(counts, 1) / 40000), atol=1e-4)
