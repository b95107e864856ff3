import h5py
import numpy as np
import pytest

from lfbp_core.formats.finding import read_scan

VIEWS = np.random.default_rng(0).integers(1, 200, (12, 5, 7))


def _views(path):
    scan = read_scan(path)
    return np.stack([scan.read_view(view) for view in range(scan.shape[0])])


def test_nxtomo_frames_are_sorted_by_key_and_units_converted(tmp_path):
    with h5py.File(tmp_path / "s.nx", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["data"], detector["image_key"] = VIEWS, [2, 1, 1, 0, 0, 0, 0, 3, 0, 0, 1, 2]
        for name in ("x_pixel_size", "y_pixel_size"):
            detector.create_dataset(name, data=6.5e-6).attrs["units"] = "m"
        file.create_dataset("entry0000/sample/rotation_angle", data=np.deg2rad(20 * np.arange(12))).attrs[
            "units"
        ] = "rad"
    scan = read_scan(tmp_path / "s.nx")
    np.testing.assert_array_equal(_views(tmp_path / "s.nx"), VIEWS[[3, 4, 5, 6, 8, 9]])
    np.testing.assert_allclose(scan.flat, VIEWS[[1, 2, 10]].mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(scan.dark, VIEWS[[0, 11]].mean(axis=0))
    assert scan.geometry["angles"] == pytest.approx([60, 80, 100, 120, 160, 180])
    assert scan.geometry["detector"]["pixel_size"] == pytest.approx([0.0065] * 2)


def test_dxchange_angles_that_look_like_radians_are_questioned(lfbp, tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = VIEWS, np.linspace(0, np.pi, 12)
    arguments = ["reconstruct", tmp_path / "s.h5", "--air", 250, "-o", tmp_path / "v.tif"]
    lfbp(*arguments, refused="looks like radians")
    lfbp(*arguments, "--set", "angles.unit=radians")
