import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import open_scan
from support import LARGE_FAN, spheres_and_rods

KEYS = merge(LARGE_FAN, {"angles.count": 120, "detector.center": 103.3})
PART = [(4, -3, None, 60, 0.01), (20, 10, None, 9, -0.01), (-25, -20, None, 5, 0.02)]
IN_PART, IN_AIR = [70, 121, 122], [12, 20, 178]


def _changes(folder, things, keys, stripes=(), noise=0.003, **options):
    """What is taken off each column."""
    views = spheres_and_rods(load_geometry(keys), things)
    views = (views + np.random.default_rng(0).normal(0, noise, views.shape)).astype("f4")
    views[:, :, list(stripes)] += 0.03
    np.save(folder / "scan.npy", views)
    with open_scan(folder / "scan.npy", geometry=keys, input="attenuation", **options) as scan:
        return (views - scan.read()).mean(axis=(0, 1))


@pytest.mark.parametrize(("arc", "removed"), [(360, IN_PART + IN_AIR), (220, IN_AIR)])
def test_a_stripe_with_no_twin_or_in_air_is_removed(tmp_path, arc, removed):
    changes = _changes(tmp_path, PART, merge(KEYS, {"angles.stop": arc}), IN_PART + IN_AIR)
    assert np.flatnonzero(changes).tolist() == sorted(removed)
    assert changes[removed] == pytest.approx(0.03, abs=0.012)


def test_the_flag_keeps_them(tmp_path):
    assert not _changes(tmp_path, PART, KEYS, IN_PART, keep_rings=True).any()


@pytest.mark.parametrize("noise", [0, 0.003])
@pytest.mark.parametrize(
    "changes", [{}, {"angles.stop": 220}, {"angles.stop": 280}, {"detector.center": 30.2}], ids=str
)
@pytest.mark.parametrize("radius", [0.8, 21.4, 40, 80.7])
def test_a_thin_round_wall_or_a_wire_on_the_axis_is_left_alone(tmp_path, radius, changes, noise):
    wall = [(0, 0, None, radius, 0.02), (0, 0, None, max(0, radius - 1.2), -0.02)]
    assert not _changes(tmp_path, PART + wall, merge(KEYS, changes), noise=noise).any()


def test_a_faint_tube_around_a_part_off_the_axis_is_left_alone_in_a_short_scan(tmp_path):
    things = [(25, 10, None, 20, 0.05), (0, 0, None, 70, 0.002), (0, 0, None, 68.8, -0.002)]
    assert not _changes(tmp_path, things, merge(KEYS, {"angles.stop": 220}), noise=0.001).any()


def test_a_wall_is_left_alone_under_a_wrong_axis(tmp_path):
    wall = [(0, 0, None, 40, 0.02), (0, 0, None, 39, -0.02)]
    assert not _changes(tmp_path, PART + wall, KEYS, center=95, trust_geometry=True).any()
