import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_core.geometry.coverage import why_incomplete
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from support import CONE, LAMINOGRAPHY, ball_scan

PLAIN = {key: value for key, value in merge(CONE, {"angles.count": 90}).items() if key != "volume"}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"angles.stop": 200},
        {"angles.stop": 90},
        {"angles.count": 6},
        {"detector.center": 4},
        {"detector.center": [2, 16.4], "angles.stop": 200},
        {"kind": "laminography", "tilt": 40},
        LAMINOGRAPHY,
    ],
)
def test_a_volume_that_the_detector_sees_raises_no_doubt(changes):
    assert why_incomplete(load_geometry(merge(PLAIN, changes))) is None


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"detector.center": 4, "angles.stop": 220, "volume.shape": [12, 50, 50]}, "needs a full turn"),
        ({"volume.shape": [12, 48, 48]}, "no wider than the view"),
        ({"volume.shape": [40, 24, 24]}, "No ray passes through"),
        ({"volume.shape": [20, 24, 24], "detector.center": [0, 15.5]}, "No ray passes through"),
    ],
)
def test_what_is_never_measured_is_warned_of(caplog, changes, words):
    Reconstructor.classical(merge(PLAIN, changes))
    assert words in caplog.text


@pytest.mark.parametrize("row", [0, 19, -6])
@pytest.mark.parametrize("mirror", ["none", "rows"])
def test_the_default_volume_lies_where_the_detector_looks(row, mirror):
    geometry = load_geometry(merge(PLAIN, {"detector.center": [row, 15.5], "detector.mirror": mirror}))
    views = ball_scan(geometry, (0, 0, geometry.volume.center[0]), 6)
    assert np.average(np.arange(20), weights=views.sum(axis=(0, 2))) == pytest.approx(9.5, abs=0.1)
