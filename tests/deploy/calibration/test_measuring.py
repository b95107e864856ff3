"""What a plain run measures, where the geometry is misstated."""

from contextlib import suppress

import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_deploy import calibrate, open_scan
from long_parts import bar_scan, helix_keys
from random_scans import errors_of, misstated_scan, random_scan
from support import CONE, FAN, LARGE_FAN, ball_scan, cluttered_scan, stored_scan

_PARALLEL = {"kind": "parallel", "detector": {"shape": 200}}
_SMALL = {"kind": "parallel", "angles": {"count": 150}, "detector": {"shape": 128}}
_WIDE_FAN = merge(LARGE_FAN, {"angles.count": 150, "detector.shape": 128, "volume.shape": [100, 100]})


@pytest.fixture
def used(tmp_path):
    """The geometry that a run takes for these views."""

    def geometry(views, keys, **options):
        np.save(tmp_path / "scan.npy", views)
        with open_scan(tmp_path / "scan.npy", geometry=keys, input="attenuation", **options) as scan:
            return scan.geometry

    return geometry


def _axis(geometry):
    return np.median(geometry.matrices[:, 0, 3])


def _noisy(keys, size, seed=0):
    views = cluttered_scan(load_geometry(keys), size, seed)
    return views + np.random.default_rng(seed).normal(0, 0.01, views.shape)


@pytest.mark.parametrize(
    ("base", "angles", "center"),
    [
        (_PARALLEL, {"count": 180, "stop": 180}, 91.3),
        (_PARALLEL, {"count": 500, "start": 90, "stop": -90}, 110.8),
        (_PARALLEL, {"count": 181, "endpoint": True}, 99.5),
        (LARGE_FAN, {"count": 200}, 106.25),
        (LARGE_FAN, {"count": 200, "stop": -360}, 93.6),
        (LARGE_FAN, {"count": 220, "stop": 225}, 104.4),
        (LARGE_FAN, {"count": 200}, 40.2),
        (_PARALLEL, (np.arange(150) * 137.50776).tolist(), 104.4),
        (_PARALLEL, (np.arange(150) * 111.246 % 180).tolist(), 104.4),
        (LARGE_FAN, np.repeat(np.arange(90) * 4.0, 3).tolist(), 93.6),
        (merge(_PARALLEL, {"detector.shape": 600}), {"count": 200}, 11.7),
        (merge(LARGE_FAN, {"detector.mirror": "columns"}), {"count": 200}, 93.6),
        (
            {**LARGE_FAN, "kind": "elliptical", "source_origin": [300, 400], "source_detector": [600, 800]},
            {"count": 120},
            106.25,
        ),
    ],
)
def test_the_axis_is_found_in_noise(used, base, angles, center):
    keys = merge(base, {"angles": angles})
    assert _axis(used(_noisy(merge(keys, {"detector.center": center}), 70), keys)) == pytest.approx(
        center, abs=0.25
    )


@pytest.mark.parametrize("seed", range(1000, 1010))
def test_a_random_scan_keeps_its_right_geometry(used, seed):
    scan = random_scan(seed)
    np.testing.assert_array_equal(used(scan.views, scan.keys).vectors, load_geometry(scan.keys).vectors)


def test_random_scans_with_a_wrong_geometry_come_out_right(used):
    errors = []
    for seed in range(2014, 2026):
        scan, stored, keys, _ = misstated_scan(seed)
        with suppress(LfbpError):
            errors.append(errors_of(scan, load_geometry(keys), used(stored, keys)))
    before, after = np.transpose(errors)
    assert np.median(before) > 2
    assert len(after) >= 10
    assert after.max() < 1


@pytest.mark.parametrize("center", [None, 104.4])
def test_vectors_are_moved_to_the_axis_from_wherever_they_had_it(used, center):
    keys = merge(LARGE_FAN, {"angles.count": 90})
    stated = load_geometry(merge(keys, {"detector.center": 97})).select_views(slice(None))
    found = used(_noisy(merge(keys, {"detector.center": 104.4}), 70), describe(stated), center=center)
    assert found.matrices[:, 0, 3] == pytest.approx(104.4, abs=0.1)


@pytest.mark.parametrize(
    ("keys", "stated", "true"),
    [
        (_SMALL, 360, 240),
        (_SMALL, 360, 366),
        (_SMALL, 360, 180),
        (_SMALL, 180, 360),
        (_WIDE_FAN, 360, 351),
        (_WIDE_FAN, 220, 270),
    ],
)
def test_the_arc_is_measured_and_calibrate_finds_the_same(used, tmp_path, keys, stated, true):
    views = _noisy(merge(keys, {"angles.stop": true, "detector.center": 66.2}), 50)
    keys = merge(keys, {"angles.stop": stated})
    geometry = used(views, keys)
    assert (geometry.description["angles"]["stop"], _axis(geometry)) == pytest.approx((true, 66.2), abs=0.6)
    found = calibrate(tmp_path / "scan.npy", tmp_path / "g.yaml", geometry=keys)
    assert found["arc"][0] == geometry.description["angles"]["stop"]
    np.testing.assert_allclose(load_geometry(tmp_path / "g.yaml").vectors, geometry.vectors, atol=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_a_true_arc_is_left_alone(used, seed):
    arc = [180, 360, 230, -360, 720, 215, 360, 300, 183, 200][seed]
    keys = merge((_SMALL, _WIDE_FAN)[seed % 2], {"angles.stop": arc})
    found = used(_noisy(merge(keys, {"detector.center": 66.2}), 50, seed), keys)
    assert (found.description["angles"]["stop"], _axis(found)) == (arc, pytest.approx(66.2, abs=0.4))


@pytest.mark.parametrize("sides", [2, 3, 4, 6])
def test_a_part_with_a_symmetry_of_its_own_does_not_suggest_another_arc(used, sides):
    geometry = load_geometry(_SMALL)
    places = 30 * np.exp(2j * np.pi * np.arange(sides) / sides)
    views = sum(ball_scan(geometry, (place.real, place.imag, 0), 9, 0.03) for place in places)
    np.testing.assert_array_equal(used(views, _SMALL).vectors, geometry.vectors)


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_full_turn_shows_its_axis_in_its_mean_view(used, seed):
    keys = merge(_SMALL, {"angles.count": 360})
    views = ball_scan(load_geometry(merge(keys, {"detector.center": 70.4})), (3, 2, 0), 40, 0.0005)
    views += np.random.default_rng(seed).normal(0, 0.04, views.shape)
    assert _axis(used(views, keys)) == pytest.approx(70.4, abs=1)


_TALL = merge(
    CONE, {"source_origin": 600, "source_detector": 900, "detector": {"shape": [120, 140], "pixel_size": 1.5}}
)
_STACK = {"kind": "parallel", "detector": {"shape": [120, 140]}}


@pytest.mark.parametrize(
    ("keys", "stop", "roll"), [(_TALL, 360, 1.5), (_TALL, -360, -0.8), (_STACK, 180, 2.5), (_STACK, 360, 0)]
)
def test_the_roll_is_found_in_cone_and_parallel_beam(used, keys, stop, roll):
    keys = merge(keys, {"angles": {"count": 90, "stop": stop}})
    found = used(_noisy(merge(keys, {"detector.center": 73.2, "detector.roll": roll}), 58), keys)
    assert _axis(found) == pytest.approx(73.2, abs=0.2)
    assert found.description["detector"].get("roll", 0) == pytest.approx(roll, abs=0.15 if roll else 0)


@pytest.mark.parametrize("true", [{"angles.stop": -360}, {"angles.stop": 230}, {"detector.slant": 3}], ids=str)
def test_a_wrong_direction_arc_or_slant_is_put_right(used, true):
    keys = merge(_TALL, {"angles.count": 90, "source_origin": 200, "source_detector": 300})
    geometry = load_geometry(merge(keys, true))
    found = used(cluttered_scan(geometry, 50), keys)
    errors = [np.abs(each.vectors - geometry.vectors).max() for each in (found, load_geometry(keys))]
    assert errors[0] < errors[1] / 5


def test_a_slanted_or_leaning_detector_comes_nearer_with_its_last_column_or_row():
    slanted, leaning = (load_geometry(merge(CONE, {f"detector.{key}": 30})).vectors[0] for key in ("slant", "lean"))
    np.testing.assert_allclose(slanted[6:], [np.sqrt(3), 1, 0, 0, 0, 2], atol=1e-9)
    np.testing.assert_allclose(leaning[6:], [2, 0, 0, 0, 1, np.sqrt(3)], atol=1e-9)


@pytest.mark.parametrize("stored", ["horizontal", "sinograms"])
def test_views_that_are_stored_another_way_round_are_read_that_way(used, stored):
    keys = merge(_TALL, {"angles.count": 90, "detector": {"pixel_size": 1.5}})
    views = cluttered_scan(load_geometry(keys), 50).swapaxes(1, 2 if stored == "horizontal" else 0)
    del keys["detector"]["shape"], keys["angles"]["count"]
    assert used(views, keys).projection_shape == (90, 120, 140)


@pytest.mark.parametrize("true", [{"feed": -24}, {"feed": 21}, {"drift": 0.8}], ids=str)
def test_a_helix_gives_its_feed_and_its_drift(used, true):
    found = used(bar_scan(load_geometry(helix_keys(**true))), helix_keys()).description
    assert {key: found[key] for key in true} == pytest.approx(true, abs=0.2)


def test_no_axis_is_invented(lfbp, tmp_path):
    arguments = ["--center", "auto", "-o", tmp_path / "v.tif"]
    lfbp(
        "reconstruct",
        *stored_scan(tmp_path, merge(FAN, {"angles.stop": 100})),
        *arguments,
        refused="no ray has an opposite",
    )
    scan = stored_scan(tmp_path, merge(LARGE_FAN, {"angles.count": 90}))
    np.save(scan[0], np.random.default_rng(0).normal(size=(90, 200)))
    lfbp("reconstruct", *scan, *arguments, refused="No axis makes opposite views agree")


_FAN_OF_MOTOR = {"kind": "fan", "source_origin": 3492, "source_detector": 6984, "detector.pixel_size": 2}


@pytest.mark.parametrize(
    ("scan", "keys", "axis", "arc"),
    [
        ("tooth/tooth.h5", {}, 296.0, None),
        ("neutron/sinogram_360_neutron_image.tif", {"kind": "parallel"}, 244.95, 360 * 459 / 458),
        ("wood/woodsino_0200.tif", {"kind": "parallel"}, 283.7, 360),
        ("bones/views.tif", {"kind": "parallel"}, 75.0, 240),
        ("castings/motor.tif", _FAN_OF_MOTOR, 345.9, -360),
        ("helsinki/ta_sinogram.tif", {}, 279.4, 360),
        ("pin", {}, 85.7, 91.8),
    ],
)
def test_a_real_scan_needs_no_flag(data, scan, keys, axis, arc):
    with open_scan(data / scan, set=keys) as opened:
        assert _axis(opened.geometry) == pytest.approx(axis, abs=0.3)
        assert not arc or opened.geometry.description["angles"].get("stop", 360) == pytest.approx(arc, abs=0.3)
        assert np.isfinite(opened.read()).all()
        assert "wider than the view" not in str(opened.assumptions)
