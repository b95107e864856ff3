"""Sinogram order, angles in file names, and scans that change while they are read."""

import os

import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_deploy import open_scan
from support import CONE, STACK, ball_scan, box_scan, cluttered_scan, counts_of, write_folder

ARC = {"kind": "parallel", "angles": {"stop": 180}}
CUBE = load_geometry({"kind": "parallel", "angles": {"count": 48, "stop": 180}, "detector": {"shape": [48, 56]}})


@pytest.mark.parametrize("form", ["line integrals", "counts in a folder", "extruded"])
@pytest.mark.parametrize("seed", range(4))
def test_sinograms_are_recognised_and_views_are_not_taken_for_them(tmp_path, caplog, form, seed):
    lines = cluttered_scan(CUBE, 20, seed)
    lines = np.repeat(lines[:, 24:25], 48, axis=1) if form == "extruded" else lines
    lines = lines + np.random.default_rng(seed).normal(0, 0.005, lines.shape)
    for name, frames in (("views", lines), ("sinograms", lines.swapaxes(0, 1))):
        np.save(path := tmp_path / f"{name}.npy", np.ascontiguousarray(frames))
        path = write_folder(tmp_path / name, counts_of(frames)) if "folder" in form else path
        with open_scan(path, geometry=ARC) as scan:
            np.testing.assert_allclose(scan.read(), lines, atol=0.01)
        assert ("frames are sinograms" in caplog.text or "--no-sinograms" in caplog.text) == (name == "sinograms")
    with open_scan(
        path, geometry=ARC, sinograms=False, trust_geometry=True, air=40000 if "folder" in form else None
    ) as scan:
        np.testing.assert_allclose(scan.read(), lines.swapaxes(0, 1), atol=0.01)


def test_a_slanting_rod_under_a_flickering_source_is_not_taken_for_sinograms(tmp_path):
    lines = sum(ball_scan(CUBE, (0.5 * z, 0.2 * z, z), 5, 0.02) for z in range(-30, 31, 2))
    np.save(tmp_path / "scan.npy", counts_of(lines, np.random.default_rng(0).uniform(3e4, 4e4, (48, 1, 1))))
    with open_scan(tmp_path / "scan.npy", geometry=ARC) as scan:
        np.testing.assert_allclose(scan.read(), lines, atol=1e-3)


def test_the_flag_reorders_what_the_data_do_not_show(lfbp, tmp_path):
    lines = box_scan(load_geometry(CONE), (0, 0, 0), (30, 25, 4), 0.02)
    np.save(tmp_path / "scan.npy", lines.swapaxes(0, 1))
    with pytest.raises(LfbpError, match="add --sinograms"):
        open_scan(tmp_path / "scan.npy", geometry=CONE, input="attenuation")
    with open_scan(tmp_path / "scan.npy", geometry=CONE, input="attenuation", sinograms=True, every=2) as scan:
        np.testing.assert_array_equal(scan.read(), lines[::2])


@pytest.mark.parametrize(
    "name",
    ["t_{1:g}.tif", "t{1:+07.2f}deg.tif", "scan-{1:g}.tif", "part2_{0:03d}_{1:.1f}.tif", "{1:.1f}.tif"],
)
def test_angles_in_file_names_keep_their_signs_and_decimals(tmp_path, caplog, name):
    angles = np.arange(-44, 76) * 1.5
    true = load_geometry({**STACK, "angles": angles.tolist()})
    lines = cluttered_scan(true, 30)
    for index, (angle, view) in enumerate(zip(angles, lines, strict=True)):
        tifffile.imwrite(tmp_path / name.format(index, angle), view)
    with open_scan(tmp_path, set={"kind": "parallel"}) as scan:
        np.testing.assert_array_equal(scan.read(), lines)
        np.testing.assert_allclose(scan.geometry.vectors, true.vectors, atol=1e-9)
    open_scan(tmp_path, geometry=ARC).close()
    assert "file names span" not in caplog.text
    open_scan(tmp_path, geometry={**ARC, "angles": {"stop": 360}}).close()
    assert "file names span 178.5" in caplog.text


@pytest.mark.parametrize("name", ["scan-{}.tif", "scan2.{}.tif", "v1.5_{}.tif"])
def test_a_dash_or_a_dot_before_a_counter_is_no_sign_or_decimal_point(tmp_path, name):
    lines = cluttered_scan(load_geometry(STACK), 30)
    with open_scan(write_folder(tmp_path, lines, name, first=1), geometry=STACK) as scan:
        np.testing.assert_array_equal(scan.read(), lines)


def test_a_second_run_of_images_that_is_left_out_is_warned_of(tmp_path, caplog):
    lines = cluttered_scan(load_geometry(STACK), 30)
    write_folder(tmp_path, lines[15:], "p{}.tif")
    write_folder(tmp_path, lines[14::-1], "m{}.tif", first=1)
    open_scan(tmp_path, geometry=ARC).close()
    assert "15 images like m1.tif are left out" in caplog.text


@pytest.mark.parametrize("one_file", [False, True])
def test_a_scan_that_changes_while_it_is_read_is_refused(tmp_path, one_file):
    lines = cluttered_scan(load_geometry(STACK), 30)
    path, changed = (
        (tmp_path / "s.tif",) * 2 if one_file else (write_folder(tmp_path, lines), tmp_path / "view_50.tif")
    )
    tifffile.imwrite(changed, lines if one_file else lines[50])
    with open_scan(path, geometry=STACK) as scan:
        scan.read(slice(30))
        tifffile.imwrite(changed, 2 * (lines if one_file else lines[50]))
        os.utime(changed, (0, changed.stat().st_mtime + 2))  # some disks count in whole seconds
        with pytest.raises(LfbpError, match="changed while it was being read"):
            scan.read(slice(30, None))
