import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import calibrate
from lfbp_deploy.calibration.shifts import find_shifts, shifted
from support import LARGE_FAN, cluttered_scan, spheres_and_rods


def test_the_streaks_of_a_dense_pin_are_not_taken_for_shifts(tmp_path):
    keys = merge(LARGE_FAN, {"angles.count": 150, "detector.shape": 128, "volume.shape": [120, 120]})
    steady = load_geometry(keys)
    views = spheres_and_rods(steady, [(1, 0, None, 44, 0.008), (-14, 9, None, 7, -0.008), (22, 17, None, 7, 0.1)])
    np.save(tmp_path / "scan.npy", views + np.random.default_rng(0).normal(0, 0.005, views.shape))
    calibrate(tmp_path / "scan.npy", tmp_path / "g.yaml", geometry=keys, shifts=True)
    assert np.abs((load_geometry(tmp_path / "g.yaml").matrices - steady.matrices)[:, 0, 3]).max() < 0.05


@pytest.mark.parametrize("arc", [180, 360])
def test_a_slow_drift_is_found_in_a_parallel_beam(arc):
    geometry = load_geometry({"kind": "parallel", "angles": {"count": 90, "stop": arc}, "detector": {"shape": 64}})
    moves = np.c_[np.zeros(90), 1.5 * np.sin(np.linspace(0, 9, 90)) + np.linspace(-1, 1, 90)]
    views = cluttered_scan(shifted(geometry, moves), 22) + np.random.default_rng(0).normal(0, 0.01, (90, 1, 64))
    left, whole = (find_shifts(views.astype("f4"), geometry) - moves)[:, 1], geometry.matrices[:, 0, :2]
    assert np.sqrt(np.mean((left - whole @ np.linalg.lstsq(whole, left)[0]) ** 2)) < 0.1
