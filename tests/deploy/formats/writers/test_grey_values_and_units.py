"""A volume holds all its values, and claims no more than is known of them."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_deploy import calibrate, open_volume, reconstruct, write_volume
from support import CONE, ball_scan, cluttered_scan, counts_of, with_noise

TALL = {"kind": "parallel", "angles": {"count": 60, "stop": 180}, "detector": {"shape": [150, 96], "pixel_size": 1}}
UNMEASURED = {"kind": "parallel", "angles": {"count": 60}, "detector": {"shape": [24, 40]}}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("memory", "in_slabs"), [("1GB", False), ("8MB", True)])
def test_sixteen_bits_hold_a_dense_grain_in_any_slice(caplog, monkeypatch, memory, in_slabs):
    caplog.set_level("INFO", "lfbp")
    monkeypatch.setenv("LFBP_THREADS", "2")
    geometry = load_geometry(TALL)
    np.save("scan.npy", ball_scan(geometry, radius=40, value=0.01) + ball_scan(geometry, (5, 0, -9.5), 2.5, 0.3))
    options = {"geometry": TALL, "input": "attenuation", "memory": memory}
    exact = np.load(reconstruct("scan.npy", "exact.npy", **options))
    found = open_volume(reconstruct("scan.npy", "v.tif", dtype="uint16", **options)).read()
    assert ("slabs" in caplog.text) == in_slabs
    assert exact.max() > 0.28
    assert np.abs(found - exact).max() < 0.6 * np.ptp(exact) / 65535
    clipped = open_volume(reconstruct("scan.npy", "w.tif", dtype="uint16", window=(0, 0.1), **options)).read()
    assert clipped.max() == pytest.approx(0.1)


@pytest.mark.parametrize("level", [0, -3, 1e-12, 1e20])
def test_a_uniform_volume_has_a_window_too(level):
    found = open_volume(write_volume("v.tif", np.full((12, 24, 24), level), CONE, dtype="uint16")).read()
    np.testing.assert_allclose(found, level, rtol=1e-6)


@pytest.fixture
def unmeasured():
    np.save("scan.npy", with_noise(cluttered_scan(load_geometry(UNMEASURED), 12), 40))
    return {"geometry": UNMEASURED, "input": "attenuation"}


@pytest.mark.parametrize("ending", [".vgi", ".mhd", ".nrrd", ".tif", ".ome.tif", ".h5"])
def test_no_header_gives_pixels_a_unit_of_length(unmeasured, ending):
    claims = {".vgi": b"unit = mm", ".mhd": b"Units = mm", ".nrrd": b'units: "mm"', ".tif": b"unit=mm"}
    claim = claims.get(ending, b"PhysicalSizeX" if ending == ".ome.tif" else b'"unit": "mm"')
    for name, keys, unit in (("pixels", {}, "pixel"), ("measured", {"detector.pixel_size": 1}, "mm")):
        path = reconstruct("scan.npy", name + ending, **unmeasured, set=keys)
        assert (claim in path.read_bytes()) == (unit == "mm")
        Path(f"{path}.provenance.json").unlink(missing_ok=True)
        assert open_volume(path).unit == unit


def test_pixels_stay_pixels_through_binning_stacking_and_calibration(unmeasured):
    np.save("upper.npy", np.load("scan.npy"))
    calibrate("scan.npy", "shifted.yaml", shifts=True, **unmeasured)
    volumes = [
        reconstruct("scan.npy", "binned.tif", **unmeasured, bin=2, skip="3", box="2:4"),
        reconstruct(["scan.npy", "upper.npy"], "stacked.tif", **unmeasured, heights=[0, 20]),
        reconstruct("scan.npy", "shifted.tif", geometry="shifted.yaml", bin=2),
    ]
    assert [open_volume(path).unit for path in volumes] == ["pixel"] * 3
    with pytest.raises(LfbpError, match="No pixel size is known"):
        reconstruct("scan.npy", "v.vgi", **unmeasured, unit="mm")


def test_counts_and_grey_levels_are_never_given_as_attenuation():
    counts = counts_of(cluttered_scan(load_geometry(CONE), 8))
    tifffile.imwrite("scan.tif", counts)
    voxels = np.random.default_rng(0).random((12, 24, 24))
    for name in ("lost.vgi", "lost.npy", "slices", "converted.tif"):
        assert open_volume(write_volume(name, voxels, CONE, dtype="uint16")).is_attenuation
        Path(f"{name}.provenance.json").unlink(missing_ok=True)
    record = json.dumps(open_volume("converted.tif").provenance)  # ImageJ keeps it when it changes the type
    tifffile.imwrite("converted.tif", (255 * voxels).astype(np.uint8), imagej=True, metadata={"Info": record})
    for name in ("scan.tif", "lost.vgi", "lost.npy", "slices/slice_00003.tif", "converted.tif"):
        assert not open_volume(name).is_attenuation
        with pytest.raises(LfbpError, match="nothing says which attenuation"):
            open_volume(name).read()
    np.testing.assert_array_equal(open_volume("scan.tif").read(as_stored=True), counts)
