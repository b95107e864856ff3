import json

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.ndimage import gaussian_filter

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import merge
from lfbp_deploy import Reconstructor
from lfbp_deploy.calibration.axis import find_axis
from lfbp_deploy.scans.corrections import Correction
from lfbp_deploy.scans.input_kind import guess_input
from support import (
    CONE,
    FAN,
    LAMINOGRAPHY,
    ball_scan,
    cluttered_scan,
    counts_of,
    distances,
    relative_error,
    stored_scan,
    write_folder,
    write_yaml,
)

_LARGE = merge(
    FAN, {"source_origin": 300, "source_detector": 600, "detector.shape": 200, "volume": {"shape": [160, 160]}}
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


def test_flat_and_dark_give_back_the_line_integrals_and_faults_are_counted():
    rng = np.random.default_rng(0)
    truth = np.tile(np.linspace(0.2, 1, 30), (8, 1))
    dark, gain = rng.uniform(90, 110, (8, 30)), rng.uniform(3e4, 4e4, (8, 30))
    gain[2, 5] = gain[6] = 0
    stored = np.rint(dark + gain * np.exp(-truth)).astype(np.uint16)
    stored[3, 7:9], stored[4, 20] = 0, 65535
    view, faults, _ = Correction(True, dark + gain, dark)(stored, 0)
    np.testing.assert_allclose(view, truth, atol=2e-3)
    assert faults == {"dead": 31, "zero or below": 2, "saturated": 1}


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_no_input_gives_a_nan(seed, intensity, has_flat):
    rng = np.random.default_rng(seed)
    view, flat = rng.choice([np.nan, np.inf, -np.inf, 0, -3, 0.01, 5, 7e4], (2, rng.integers(1, 6), 12))
    view[0, 0], flat[0] = 5, 9e4
    assert np.isfinite(Correction(intensity, flat if has_flat and intensity else None)(view, 0)[0]).all()


def test_a_blank_view_is_refused():
    with pytest.raises(LfbpError, match="View 4 has no usable pixel"):
        Correction(True)(np.zeros((3, 9), np.uint16), 4)


@pytest.mark.parametrize("radius", [9, 14], ids=["small", "filling the view"])
def test_auto_tells_intensities_from_line_integrals(radius):
    views = ball_scan(load_geometry(CONE), radius=radius, value=1 / radius)[:3]
    forms = [views, 500 * views, counts_of(views), np.exp(-views), 1e4 * np.exp(-views)]
    assert [guess_input(list(form))[0] for form in forms] == ["attenuation"] * 2 + ["intensity"] * 3
    with pytest.raises(LfbpError, match="--input"):
        guess_input(list(np.ones_like(views)))


def test_a_tube_that_overfills_the_view_is_not_taken_for_intensities():
    geometry = load_geometry(FAN)
    with pytest.raises(LfbpError, match="--input"):
        guess_input(list(ball_scan(geometry, radius=28, value=0.1) - ball_scan(geometry, radius=25, value=0.1)))


def test_the_air_level_follows_a_flickering_source(lfbp, tmp_path):
    geometry, rng = load_geometry(merge(_LARGE, {"angles.count": 90})), np.random.default_rng(0)
    views = cluttered_scan(geometry, 60)
    np.save(tmp_path / "scan.npy", rng.poisson(rng.uniform(39000, 41000, (90, 1, 1)) * np.exp(-views)))
    said = lfbp(
        "reconstruct",
        tmp_path / "scan.npy",
        "--geometry",
        write_yaml(tmp_path / "g.yaml", dict(geometry.description)),
        "-o",
        tmp_path / "v.npy",
    )
    assert "taken as intensity" in said.err
    assert np.load(tmp_path / "v.npy").sum() == pytest.approx(
        Reconstructor.classical(geometry).reconstruct(views).sum(), rel=0.01
    )


@pytest.mark.parametrize("kind", ["cone", "vectors"])
def test_binning_thinning_and_transposing_keep_place_and_grey_value(lfbp, tmp_path, kind):
    keys = merge(
        CONE, {"angles.count": 120, "detector": {"shape": [65, 98], "pixel_size": 0.7, "center": [30, 50]}}
    )
    geometry, center = load_geometry(keys), (3, -2, 1)
    if kind == "vectors":
        keys = {
            "kind": kind,
            "vectors": geometry.vectors.tolist(),
            "detector": {"shape": [65, 98]},
            "volume": keys["volume"],
        }
    views = ball_scan(geometry, center, 4.5, 0.1)
    folder = write_folder(tmp_path / "scan", counts_of(views).swapaxes(1, 2))
    arguments = [
        "reconstruct",
        folder,
        "--geometry",
        write_yaml(tmp_path / "g.yaml", keys),
        "-o",
        tmp_path / "v.npy",
    ]
    lfbp(*arguments, refused="--transpose")
    lfbp(*arguments, "--transpose", "--bin", 3, "--every", 2)
    volume = np.load(tmp_path / "v.npy")
    assert volume[distances(geometry, center) < 2.5].mean() == pytest.approx(0.1, rel=0.02)
    weights = np.maximum(volume - 0.03, 0)
    assert np.tensordot(np.indices(volume.shape), weights, 3) / weights.sum() == pytest.approx(
        [6.5, 9.5, 14.5], abs=0.06
    )


@pytest.mark.parametrize(
    ("base", "angles", "center"),
    [
        (_PARALLEL, {"count": 180, "stop": 180}, 91.3),
        (_PARALLEL, {"count": 500, "start": 90, "stop": -90}, 110.8),
        (_PARALLEL, {"count": 181, "endpoint": True}, 99.5),
        (_LARGE, {"count": 200}, 106.25),
        (_LARGE, {"count": 200, "stop": -360}, 93.6),
        (_LARGE, {"count": 220, "stop": 225}, 104.4),
        (_LARGE, {"count": 200}, 40.2),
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
    scan = stored_scan(tmp_path, merge(_LARGE, {"angles.count": 90}))
    np.save(scan[0], np.random.default_rng(0).normal(size=(90, 200)))
    lfbp("reconstruct", *scan, *arguments, refused="No axis makes opposite views agree")


@pytest.mark.parametrize(
    ("keys", "flag", "values"),
    [(merge(FAN, {"detector.center": 24.5}), "--center", "21.5:30.5:3"), (LAMINOGRAPHY, "--tilt", "25:85:20")],
)
def test_a_sweep_is_sharpest_at_the_true_value(lfbp, tmp_path, keys, flag, values):
    scan = stored_scan(tmp_path, merge(keys, {"angles.count": 90}))
    np.save(scan[0], ball_scan(load_geometry(scan[2]), (7, 3, 0), 2))
    lfbp("sweep", *scan, flag, values, "--input", "attenuation", "-o", tmp_path / "sweep.png")
    sheet = np.array(Image.open(tmp_path / "sweep.png"), dtype=float)
    tiles = [tile[30:500, :500] for half in np.array_split(sheet, 2) for tile in np.array_split(half, 2, axis=1)]
    assert np.argmax([np.sort(tile.ravel())[-3000:].mean() for tile in tiles]) == 1


@pytest.mark.parametrize("flags", [[], ["--method", "nesterov", "--iterations", 20]], ids=["in pieces", "whole"])
def test_rings_are_removed(lfbp, tmp_path, flags):
    pytest.importorskip("algotom")
    scan = stored_scan(tmp_path, merge(_LARGE, {"angles.count": 120}))
    clean = ball_scan(load_geometry(scan[2]), (25, 10, 0), 45, 0.01)

    def image(views, *more):
        np.save(scan[0], views)
        lfbp("reconstruct", *scan, *flags, *more, "--overwrite", "-o", tmp_path / "v.npy")
        return np.load(tmp_path / "v.npy")

    striped = clean + 0.15 * np.isin(np.arange(200), [60, 85, 130])
    assert relative_error(image(striped, "--rings"), image(clean)) < 0.4 * relative_error(
        image(striped), image(clean)
    )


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
