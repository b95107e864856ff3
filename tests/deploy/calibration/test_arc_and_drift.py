import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import calibrate, open_scan
from lfbp_deploy.calibration.fitting import find_axis
from lfbp_deploy.calibration.shifts import find_shifts, shifted
from support import LARGE_FAN, ball_scan, cluttered_scan

PARALLEL = {"kind": "parallel", "angles": {"count": 150}, "detector": {"shape": 128}}
WIDE_FAN = merge(LARGE_FAN, {"angles.count": 150, "detector.shape": 128, "volume.shape": [100, 100]})


def _scan(keys, arc, seed=0):
    views = cluttered_scan(load_geometry(merge(keys, {"angles.stop": arc, "detector.center": 66.2})), 50, seed)
    return (views + np.random.default_rng(seed).normal(0, 0.01, views.shape)).astype("f4")


@pytest.mark.parametrize(
    ("keys", "stated", "true"),
    [
        (PARALLEL, 360, 240),
        (PARALLEL, 360, 366),
        (PARALLEL, 360, 180),
        (PARALLEL, 180, 360),
        (WIDE_FAN, 360, 351),
        (WIDE_FAN, 220, 270),
    ],
)
def test_calibrate_measures_the_arc_and_center_auto_names_it(tmp_path, caplog, keys, stated, true):
    np.save(tmp_path / "scan.npy", _scan(keys, true))
    keys = merge(keys, {"angles.stop": stated})
    found = calibrate(tmp_path / "scan.npy", tmp_path / "g.yaml", geometry=keys)
    assert found["arc"][0] == load_geometry(tmp_path / "g.yaml").description["angles"]["stop"]
    assert (found["arc"][0], found["detector.center"][0]) == pytest.approx((true, 66.2), abs=0.6)
    try:
        open_scan(tmp_path / "scan.npy", geometry=keys, center="auto").close()
        said = caplog.text
    except LfbpError as error:
        said = str(error)
    assert f"degrees, not {stated}.0" in said and "--transpose" not in said


@pytest.mark.parametrize("seed", range(10))
def test_a_true_arc_is_left_alone(seed):
    keys, arc = (PARALLEL, WIDE_FAN)[seed % 2], [180, 360, 230, -360, 720, 215, 360, 300, 183, 200][seed]
    geometry = load_geometry(merge(keys, {"angles.stop": arc}))
    column, _, doubts = find_axis(_scan(keys, arc, seed).__getitem__, geometry)
    assert (column, doubts) == (pytest.approx(66.2, abs=0.4), [])


@pytest.mark.parametrize("sides", [2, 3, 4, 6])
def test_a_part_with_a_symmetry_of_its_own_does_not_suggest_another_arc(sides):
    geometry = load_geometry(PARALLEL)
    places = 30 * np.exp(2j * np.pi * np.arange(sides) / sides)
    views = sum(ball_scan(geometry, (place.real, place.imag, 0), 9, 0.03) for place in places)
    assert find_axis(views.__getitem__, geometry)[2] == []


def test_the_real_bones_turn_through_240_degrees(data, tmp_path):
    found = calibrate(data / "bones/views.tif", tmp_path / "g.yaml", set={"kind": "parallel"})
    assert (found["arc"][0], found["detector.center"][0]) == pytest.approx((240, 75), abs=0.5)


@pytest.mark.parametrize("seed", range(4))
def test_a_faint_full_turn_shows_its_axis_in_its_mean_view(seed):
    keys = merge(PARALLEL, {"angles.count": 360})
    views = ball_scan(load_geometry(merge(keys, {"detector.center": 70.4})), (3, 2, 0), 40, 0.0005)
    views = (views + np.random.default_rng(seed).normal(0, 0.04, views.shape)).astype("f4")
    assert find_axis(views.__getitem__, load_geometry(keys))[0] == pytest.approx(70.4, abs=1)


def test_noise_alone_still_shows_no_axis():
    views = np.random.default_rng(0).normal(0, 0.04, (150, 1, 128)).astype("f4")
    with pytest.raises(LfbpError, match="No axis"):
        find_axis(views.__getitem__, load_geometry(PARALLEL))


@pytest.mark.parametrize("arc", [180, 360])
def test_a_slow_drift_is_found_in_a_parallel_beam(arc):
    geometry = load_geometry({"kind": "parallel", "angles": {"count": 90, "stop": arc}, "detector": {"shape": 64}})
    moves = np.c_[np.zeros(90), 1.5 * np.sin(np.linspace(0, 9, 90)) + np.linspace(-1, 1, 90)]
    views = cluttered_scan(shifted(geometry, moves), 22) + np.random.default_rng(0).normal(0, 0.01, (90, 1, 64))
    left, whole = (find_shifts(views.astype("f4"), geometry) - moves)[:, 1], geometry.matrices[:, 0, :2]
    assert np.sqrt(np.mean((left - whole @ np.linalg.lstsq(whole, left)[0]) ** 2)) < 0.1
