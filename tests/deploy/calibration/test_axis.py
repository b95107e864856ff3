import json

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy.calibration.axis import find_axis
from support import (
    CONE,
    FAN,
    LAMINOGRAPHY,
    LARGE_FAN,
    cluttered_scan,
    stored_scan,
    write_yaml,
)

_PARALLEL = {"kind": "parallel", "detector": {"shape": 200}}
CYLINDER = {
    "kind": "cone",
    "source_origin": 308.7,
    "source_detector": 457.7,
    "angles": {"stop": -360},
    "detector": {"pixel_size": 0.37026},
    "volume": {"shape": [16, 240, 240], "center": [10, 0, 0]},
}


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
    ],
)
def test_the_axis_is_found_in_noise(base, angles, center):
    keys = merge(base, {"angles": angles})
    views = cluttered_scan(load_geometry(merge(keys, {"detector.center": center})), 70)
    views += np.random.default_rng(0).normal(0, 0.01, views.shape)
    assert find_axis(views.__getitem__, load_geometry(keys)) == (pytest.approx(center, abs=0.25), None)


@pytest.mark.parametrize("roll", [1.5, -0.8])
def test_the_roll_is_found_in_cone_beam(roll):
    keys = merge(
        CONE,
        {
            "source_origin": 600,
            "source_detector": 900,
            "angles.count": 90,
            "detector": {"shape": [120, 140], "pixel_size": 1.5},
        },
    )
    views = cluttered_scan(load_geometry(merge(keys, {"detector": {"center": 73.2, "roll": roll}})), 58)
    assert find_axis(views.__getitem__, load_geometry(keys)) == pytest.approx((73.2, roll), abs=0.2)


def test_no_axis_is_invented(lfbp, tmp_path):
    arguments = ["--center", "auto", "-o", tmp_path / "v.tif"]
    lfbp("reconstruct", *stored_scan(tmp_path, LAMINOGRAPHY), *arguments, refused="lfbp sweep")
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
    assert "zero or below" in said.err
    assert np.isfinite(tifffile.imread(tmp_path / "v.tif")).all()


def test_the_cylinder_shows_its_grid_only_about_the_axis_found(data, lfbp, tmp_path):
    geometry = write_yaml(tmp_path / "g.yaml", CYLINDER)
    arguments = [data / "cylinder", "--transpose", "--geometry", geometry]
    detector = json.loads(lfbp("inspect", *arguments, "--center", "auto", "--json").out)["geometry"]["detector"]
    assert (detector["center"][-1], detector["roll"]) == pytest.approx((176.8, -1.1), abs=0.4)

    def grid_strength(center):
        flags = [
            "--center",
            center,
            "--set",
            f"detector.roll={detector['roll']}",
            "--filter",
            "hann",
            "--overwrite",
        ]
        lfbp("reconstruct", *arguments, *flags, "-o", tmp_path / "v.npy")
        inside = np.load(tmp_path / "v.npy").mean(axis=0)[60:180, 60:180]
        return np.sort(np.abs(np.fft.rfft2(inside - gaussian_filter(inside, 3))).ravel())[-6:].mean()

    assert grid_strength(detector["center"][-1]) > 1.4 * grid_strength(173)
