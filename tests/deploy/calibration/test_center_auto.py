import re
from contextlib import suppress

import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_deploy import open_scan
from lfbp_deploy.calibration.fitting import find_axis
from random_scans import random_scan
from support import (
    CONE,
    FAN,
    LARGE_FAN,
    cluttered_scan,
    stored_scan,
)

_PARALLEL = {"kind": "parallel", "detector": {"shape": 200}}


def _axis(said):
    return float(said.err.partition("The axis is at column ")[2].replace(",", " ").split()[0].rstrip("."))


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
def test_the_axis_is_found_in_noise(base, angles, center):
    keys = merge(base, {"angles": angles})
    views = cluttered_scan(load_geometry(merge(keys, {"detector.center": center})), 70)
    views += np.random.default_rng(0).normal(0, 0.01, views.shape)
    assert find_axis(views.__getitem__, load_geometry(keys)) == (pytest.approx(center, abs=0.25), None, [])


def test_most_random_scans_show_their_axis_and_none_is_wrong_without_a_doubt():
    found = 0
    for seed in range(2000, 2012):
        views, geometry, center, _ = random_scan(seed)
        with suppress(LfbpError):
            column, _, doubts = find_axis(views.__getitem__, geometry)
            assert abs(column - center) < 1 or doubts, seed
            found += abs(column - center) < 1 and not doubts
    assert found >= 8


def test_vectors_are_moved_to_the_axis_from_wherever_they_had_it(lfbp, tmp_path):
    views = cluttered_scan(load_geometry(merge(LARGE_FAN, {"angles.count": 90, "detector.center": 104.4})), 70)
    np.save(tmp_path / "scan.npy", views)
    stated = load_geometry(merge(LARGE_FAN, {"angles.count": 90, "detector.center": 97})).select_views(slice(None))
    with open_scan(tmp_path / "scan.npy", geometry=describe(stated), center="auto") as scan:
        assert scan.geometry.matrices[:, 0, 3] == pytest.approx(104.4, abs=0.1)


_TALL = merge(
    CONE, {"source_origin": 600, "source_detector": 900, "detector": {"shape": [120, 140], "pixel_size": 1.5}}
)
_STACK = {"kind": "parallel", "detector": {"shape": [120, 140]}}


@pytest.mark.parametrize(
    ("keys", "stop", "roll"), [(_TALL, 360, 1.5), (_TALL, -360, -0.8), (_STACK, 180, 2.5), (_STACK, 360, 0)]
)
def test_the_roll_is_found_in_cone_and_parallel_beam(keys, stop, roll):
    keys = merge(keys, {"angles": {"count": 90, "stop": stop}})
    views = cluttered_scan(load_geometry(merge(keys, {"detector.center": 73.2, "detector.roll": roll})), 58)
    found = find_axis(views.__getitem__, load_geometry(keys))
    assert found == (pytest.approx(73.2, abs=0.2), pytest.approx(roll, abs=0.15) if roll else None, [])


@pytest.mark.parametrize(
    ("true", "turned", "doubt"),
    [
        ({"angles.stop": -360}, False, "opposite direction"),
        ({"detector.shape": [140, 120]}, True, "--transpose"),
        ({"angles.stop": 180}, False, "angles|apart"),
    ],
)
def test_a_wrong_direction_orientation_or_arc_is_named(true, turned, doubt):
    keys = merge(_TALL, {"angles.count": 90})
    views = cluttered_scan(load_geometry(merge(keys, true)), 50)
    try:
        said = " ".join(find_axis((views.swapaxes(1, 2) if turned else views).__getitem__, load_geometry(keys))[2])
    except LfbpError as error:
        said = str(error)
    assert re.search(doubt, said)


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


def test_the_tooth_needs_no_flag_but_the_centre(data, lfbp, tmp_path):
    said = lfbp("reconstruct", data / "tooth/tooth.h5", "--center", "auto", "-o", tmp_path / "v.tif")
    assert _axis(said) == pytest.approx(296.0, abs=0.5)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert file.imagej_metadata["unit"] == "pixel"
        assert file.asarray().shape == (2, 640, 640)


def test_the_neutron_sinogram_finds_its_centre_and_has_no_nan(data, lfbp, tmp_path):
    scan = data / "neutron/sinogram_360_neutron_image.tif"
    said = lfbp("reconstruct", scan, "--set", "angles.endpoint=true", "--center", "auto", "-o", tmp_path / "v.tif")
    assert _axis(said) == pytest.approx(244.95, abs=0.5)
    assert "214 failed in one view" in said.err and "starvation" not in said.err
    assert np.isfinite(tifffile.imread(tmp_path / "v.tif")).all()
