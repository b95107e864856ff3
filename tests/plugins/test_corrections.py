"""The hook `lfbp_corrections`, and its example."""

from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

from lfbp_core import load_geometry
from lfbp_deploy import inspect, open_scan, open_volume, read_settings, reconstruct
from support import CONE, box_scan, cluttered_scan, distances, relative_error, stored_scan

EXAMPLE = Path(__file__).parents[2] / "plugins/example/lfbp_detector_lag.py"
KEYS = {"kind": "parallel", "angles": {"count": 360}, "detector": {"shape": 128}}
BLUR = """
from dataclasses import dataclass
from scipy.ndimage import uniform_filter1d
from lfbp_deploy import Needs, ViewCorrection, option

@dataclass(frozen=True)
class Blur(ViewCorrection):
    name = "blur"
    follows = FOLLOWS
    options = (option("blur_rows", "Rows to average.", int), option("bin", "Taken."))
    rows: int

    @classmethod
    def fit(cls, scan):
        if scan.option("blur_rows"):
            scan.remarks.append(Finding("blurred", "The views are blurred by --blur-rows."))
            return cls(scan.option("blur_rows"))

    @property
    def needs(self):
        return Needs(halo=self.rows // 2)

    def correct(self, view, upstream):
        view.values = uniform_filter1d(view.values, self.rows, axis=0)

@hookimpl
def lfbp_corrections():
    return [Blur]
"""


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_example_removes_the_dark_patch_that_lag_leaves(install, lfbp):
    install("lag", EXAMPLE.read_text(encoding="utf-8"))
    geometry = load_geometry(KEYS)
    lines = box_scan(geometry, (12, 0, 0), (45, 18, 9), 0.045)
    # The detector's impulse response, summed directly. Before the first view it has settled.
    beam = np.exp(-np.concatenate([np.repeat(lines[:1], 400, axis=0), lines]))
    tail = np.exp(-np.arange(400) / 20)
    np.save("lagged.npy", 40000 * lfilter(np.r_[0.95, 0.05 * tail / tail.sum()], 1, beam, axis=0)[400:])
    np.save("true.npy", 40000 * np.exp(-lines))
    reading = {"geometry": KEYS, "air": 40000}
    true = np.load(reconstruct("true.npy", "true-volume.npy", **reading))
    plain = np.load(reconstruct("lagged.npy", "plain.npy", **reading))
    lfbp("reconstruct", "lagged.npy", "--settings", "plain.npy", "--lag", 0.05, "-o", "v.npy")
    inside = (true > 0.04) & (distances(geometry, (12, 0, 0))[0] < 40)
    assert np.quantile(plain[inside] / true[inside], 0.01) < 0.95
    assert np.abs(np.load("v.npy") - true).max() < 0.001 * 0.045
    assert read_settings("v.npy")["lag"] == 0.05
    assert "lag" in open_volume("v.npy").provenance["corrections"]
    assert "--lag-frames" in lfbp("reconstruct", "--help").out
    lfbp("reconstruct", "lagged.npy", "--settings", "v.npy", "--every", 2, "-o", "w.npy", refused="every frame")


def test_the_example_changes_nothing_unless_it_is_asked(install, tmp_path):
    scan = stored_scan(tmp_path, CONE)[0]
    before = np.load(reconstruct(scan, "before.npy", geometry=CONE))
    install("lag", EXAMPLE.read_text(encoding="utf-8"))
    np.testing.assert_array_equal(np.load(reconstruct(scan, "after.npy", geometry=CONE)), before)


@pytest.mark.parametrize("follows", ["dark-field", "logarithm", "rings"])
def test_a_declared_halo_makes_a_box_equal_the_whole(install, follows):
    install("blur", BLUR.replace("FOLLOWS", repr(follows)))
    keys = {"kind": "parallel", "angles": {"count": 30}, "detector": {"shape": [96, 48]}}
    np.save("scan.npy", 1000 * np.exp(-cluttered_scan(load_geometry(keys), 20) / 20))
    options = {"geometry": keys, "air": 1000, "bin": 2, "rings": 0.5}
    whole = np.load(reconstruct("scan.npy", "whole.npy", blur_rows=21, **options))
    assert relative_error(whole, np.load(reconstruct("scan.npy", "plain.npy", **options))) > 0.05
    box = np.load(reconstruct("scan.npy", "box.npy", blur_rows=21, box="24", **options))
    assert relative_error(box, whole[24:25]) < 1e-4
    assert "blurred" in inspect("box.npy")["warning_codes"]
    with open_scan("scan.npy", blur_rows=21, **options) as scan:
        assert scan.shape == (30, 48, 24)


def test_a_correction_that_follows_nothing_known_is_named(install, lfbp, tmp_path):
    install("blur", BLUR.replace("FOLLOWS", "'logarithms'"))
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", "v.npy", refused="'blur' follows 'logarithms'")
