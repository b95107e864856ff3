"""Faults of the detector and of reference frames are still mended or named, and each remedy has a switch."""

import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_deploy import open_scan
from support import STACK, ball_scan, box_scan, cluttered_scan, counts_of

GEOMETRY = load_geometry(STACK)
LINES = ball_scan(GEOMETRY, (4, -3, 0), 36, 0.02)
FLAT = np.full((4, 8, 96), 40000, "u2")
PLACES = {
    "pixel": np.s_[..., 3, 60],
    "column": np.s_[..., 33],
    "two columns that mirror each other": np.s_[..., [35, 36, 59, 60]],
    "gap between modules": np.s_[..., 55:60],
    "row": np.s_[..., 4, :],
    "half a row": np.s_[..., 4, 50:],
}


_MARKS = [("u2", 0), ("u4", 2**32 - 1), ("i4", -1), ("i4", -(2**31)), ("f4", np.nan)]
# Every pair of a place, a mark and a flat occurs.
_MARKED = [
    (place, *mark, ("none", "sound", "marked too")[(row + column) % 3])
    for row, place in enumerate(PLACES)
    for column, mark in enumerate(_MARKS)
]


@pytest.mark.parametrize(("place", "dtype", "mark", "flat"), _MARKED)
def test_what_stays_on_its_pixels_is_filled_in(read, place, dtype, mark, flat):
    counts, flats = counts_of(LINES).astype(dtype), FLAT.astype(dtype)
    counts[PLACES[place]] = mark
    flats[PLACES[place]] = mark if flat == "marked too" else 40000
    views, _, warnings = read(counts, None if flat == "none" else flats)
    assert "starvation" not in warnings
    np.testing.assert_allclose(views, LINES, atol=0.03)


@pytest.mark.parametrize("with_flat", [False, True])
@pytest.mark.parametrize("place", ["pixel", "column", "gap between modules"])
def test_stuck_pixels_are_filled_in_unless_they_are_to_be_kept(read, place, with_flat):
    counts, flats = counts_of(LINES), FLAT.copy()
    counts[PLACES[place]] = flats[PLACES[place]] = 65535
    np.testing.assert_allclose(read(counts, flats if with_flat else None)[0], LINES, atol=0.03)
    kept = read(counts, air=40000, keep_bad_pixels=True, keep_zingers=True)[0]
    np.testing.assert_allclose(kept, -np.log(counts / 40000), atol=1e-4)


def test_a_column_that_comes_and_goes_and_a_lost_line_are_filled_in(read):
    counts = counts_of(LINES)
    counts[10:16, :, 40] = counts[30, 2] = counts[45, 3:6, 50:54] = 0
    views, _, warnings = read(counts, FLAT)
    assert "starvation" not in warnings
    np.testing.assert_allclose(views, LINES, atol=0.03)


@pytest.mark.parametrize("form", ["counts", "fractions", "line integrals"])
def test_starved_rays_are_clamped_and_named_or_else_filled_in(read, form):
    counts = counts_of(LINES + box_scan(GEOMETRY, (9, 12, 0), (2, 2, 9), 20))
    with np.errstate(divide="ignore"):
        stored = {"counts": counts, "fractions": counts / 40000, "line integrals": -np.log(counts / 40000)}[form]
    views, _, warnings = read(stored)
    assert "Photon starvation" in warnings and "--fill-starved" in warnings
    assert views[counts == 0].min() >= 8
    np.testing.assert_allclose(views[counts > 5], -np.log(counts[counts > 5] / 40000), atol=1e-4)
    assert np.median(read(stored, fill_starved=True)[0][counts == 0]) < 4


def test_zingers_behind_the_object_go_too(read):
    counts = np.random.default_rng(0).poisson(40000 * np.exp(-2 * LINES)).astype("u2")
    struck = counts.copy()
    struck[[7, 20, 41], [1, 4, 6], [40, 48, 55]] *= 8
    np.testing.assert_allclose(read(struck, FLAT)[0], -np.log(counts / 40000), atol=0.1)


def test_a_blank_view_is_found_in_golden_angle_order_unless_it_is_to_be_kept(read):
    keys = {**STACK, "angles": (np.arange(60) * 111.246 % 180).tolist()}
    counts = counts_of(cluttered_scan(load_geometry(keys), 36))
    counts[20:23], counts[40] = 90, counts[40] // 2
    assert "left out: 20:23,40. --keep-blank-views" in read(counts, FLAT, geometry=keys)[2]
    assert len(read(counts, FLAT, geometry=keys, keep_blank_views=True)[0]) == 60


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.parametrize("fault", ["lit dark", "faintly lit dark", "object in a flat", "flat of another exposure"])
def test_an_odd_reference_frame_is_left_out_unless_it_is_to_be_kept(read, fault, count):
    flats, darks = FLAT[:count] + 100, np.full((count, 8, 96), 100, "u2")
    if "dark" in fault:
        darks[1] += 400 if "faint" in fault else 40000
    else:
        flats[1] = counts_of(LINES[0] / 4) + 100 if "object" in fault else 25000
    views, _, warnings = read(counts_of(LINES) + 100, flats, darks)
    assert "frame 1 of" in warnings and "--keep-odd-frames" in warnings
    np.testing.assert_allclose(views, LINES, atol=1e-3)
    assert (
        np.abs(read(counts_of(LINES) + 100, flats, darks, keep_odd_frames=True, trust_flat=True)[0] - LINES).max()
        > 5e-3
    )


@pytest.mark.parametrize("seed", range(6))
def test_noisy_flickering_reference_frames_are_all_used(read, seed):
    rng = np.random.default_rng(seed)
    air, count = rng.choice([60, 2000, 40000]), rng.choice([2, 3, 20])
    darks = rng.poisson(rng.choice([0.3, 5, 900]), (count, 8, 96))
    flats = rng.poisson(air * rng.uniform(0.95, 1.05, (count, 1, 1)), darks.shape) + darks.mean()
    assert "left out" not in read(air * np.exp(-LINES) + darks.mean(), flats, darks)[2]


@pytest.mark.parametrize("limit", [4095, 65520])
def test_an_overexposed_detector_is_named_at_its_own_limit(read, limit):
    counts = np.minimum(1.3 * limit * np.exp(-LINES), limit).astype("u2")
    assert f"saturated, at {limit}" in read(counts)[2]


@pytest.mark.parametrize(("air", "named"), [(4000, True), (60000, True), (40000, False)])
def test_a_stated_air_level_is_used_but_held_against_the_counts(read, air, named):
    views, _, warnings = read(counts_of(LINES), air=air)
    assert ("level of --air" in warnings) == named
    np.testing.assert_allclose(views, LINES + np.log(air / 40000), atol=1e-3)


def test_a_collimators_penumbra_is_filled_in_or_named(read):
    lines, inside = ball_scan(GEOMETRY, (2, 1, 0), 30, 0.02), np.minimum(np.arange(96), np.arange(96)[::-1])
    deep, shallow = (counts_of(lines, 40000 * np.interp(inside, [0, 6], [edge, 1])) for edge in (0.2, 0.7))
    views, _, warnings = read(deep)
    assert "--keep-borders" in warnings
    np.testing.assert_allclose(views, lines, atol=1e-3)
    assert read(deep, keep_borders=True)[0][..., 0].min() > 1.5
    assert "--crop :,6:90" in read(shallow)[2]


@pytest.mark.parametrize("with_flat", [False, True])
def test_air_comes_from_the_whole_frame_under_a_crop(read, with_flat):
    counts = counts_of(LINES, np.linspace(36000, 30000, 60)[:, None, None])
    views = read(counts, FLAT if with_flat else None, crop="2:6,30:66")[0]
    np.testing.assert_allclose(views, LINES[:, 2:6, 30:66], atol=1e-3)


def test_an_opaque_pin_on_an_axis_that_has_yet_to_be_found_is_kept(read):
    keys = {**STACK, "angles": {"count": 90}}
    true = load_geometry({**keys, "detector": {"shape": [8, 96], "center": 41}})
    counts = counts_of(cluttered_scan(true, 34) + ball_scan(true, radius=2.9, value=30))
    views, geometry, _ = read(counts, FLAT, geometry=keys, center="auto")
    assert geometry.matrices[0, 0, 3] == pytest.approx(41, abs=0.2)
    np.testing.assert_allclose(views, -np.log(np.maximum(counts, 1) / 40000), atol=1e-4)


@pytest.mark.parametrize("every", [1, 5, 9, 16])
def test_the_real_columns_that_fail_behind_a_dense_part_are_repaired_however_few_the_views(data, every):
    keys = {"kind": "parallel", "angles": {"count": 459, "endpoint": True}}
    with open_scan(next(data.glob("neutron/*.tif")), geometry=keys, center=244.95, air=46900, every=every) as scan:
        assert scan.read().max() < np.log(46900 / 20)  # a ray left as starved has one count
