"""`lfbp convert`, and DICONDE against ITK and dicom3tools."""

import shutil
import subprocess
import tracemalloc

import numpy as np
import pydicom
import pytest
import SimpleITK as itk
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import analyze, convert, inspect, open_volume, reconstruct, write_volume
from support import CONE, cluttered_scan, scanner_folder

ENDINGS = [".tif", ".ome.tif", ".h5", ".zarr", ".vgi", ".nrrd", ".mhd", ".dcm", ".npy", "_slices"]
KEYS = merge(CONE, {"volume": {"shape": [3, 5, 7], "voxel_size": [0.5, 0.25, 0.125], "center": [1, -2, 3]}})
VOXELS = np.random.default_rng(0).normal(0.3, 0.2, (3, 5, 7)).astype(np.float32)
STEP = np.ptp(VOXELS) / 65535


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize("first", ENDINGS)
def test_every_pair_of_formats_converts_without_loss(tmp_path, first, dtype):
    source = open_volume(path := write_volume(tmp_path / f"v{first}", VOXELS, KEYS, dtype=dtype))
    for number, second in enumerate(ENDINGS):
        result = open_volume(convert(path, tmp_path / f"w{number}{second}", preview=False))
        if second == ".dcm" and source.provenance["dtype"] == "float32":
            np.testing.assert_allclose(result.read(), VOXELS, atol=0.51 * STEP, rtol=0)
        else:
            np.testing.assert_array_equal(result.read(as_stored=True), source.read(as_stored=True))
            np.testing.assert_array_equal(result.read(), source.read())
        assert (result.voxel_size, result.unit, result.is_attenuation) == (source.voxel_size, "mm", True)
        assert all(result.provenance[key] == source.provenance[key] for key in ("geometry", "created"))


def test_a_box_keeps_its_place_its_warnings_and_settings_that_make_it_again(lfbp, tmp_path):
    views = cluttered_scan(load_geometry(CONE), 8)
    views[5] = 0
    scan = scanner_folder(tmp_path / "part", views)
    source = reconstruct(scan, tmp_path / "v.h5", box="2:10,4:20", unit="cm")
    flags = ["--box", "1:3,2:,5:9", "--dtype", "uint16", "--window", -1, 9]
    lfbp("convert", source, *flags, "-o", output := tmp_path / "w.nrrd")
    again = reconstruct(scan, tmp_path / "again.nrrd", settings=output)
    np.testing.assert_allclose(open_volume(output).read(), open_volume(again).read().clip(-1, 9), atol=1e-4)
    first, second = (itk.ReadImage(each) for each in (output, again))
    assert (*first.GetOrigin(), *first.GetSpacing()) == pytest.approx((*second.GetOrigin(), *second.GetSpacing()))
    assert inspect(output)["warning_codes"] == inspect(source)["warning_codes"] != []
    lfbp("convert", source, "--box", "0:9", "-o", tmp_path / "x.tif", refused="does not lie within")
    lfbp("convert", source, "--overwrite", "-o", source, refused="is in use")


def test_another_programs_8_bit_values_stay_exactly(tmp_path):
    tifffile.imwrite(tmp_path / "v.tif", values := np.arange(70, dtype=np.uint8).reshape(2, 5, 7))
    np.testing.assert_array_equal(open_volume(convert(tmp_path / "v.tif", tmp_path / "v.dcm")).read(), values)


def test_it_holds_only_a_few_slices(tmp_path):
    np.save(tmp_path / "v.npy", np.random.default_rng(0).random((200, 128, 128), np.float32))
    convert(tmp_path / "v.npy", tmp_path / "first.dcm", box="0:1")  # loads its modules
    tracemalloc.start()
    convert(tmp_path / "v.npy", tmp_path / "v.dcm", memory="4MB", preview=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4e6


def test_itk_reads_diconde_with_its_size_spacing_place_and_values(lfbp, tmp_path):
    source = write_volume(tmp_path / "v.tif", VOXELS, KEYS)
    lfbp("convert", source, "--component-name", "Gehäuse 7", "--component-number", "007", "-o", tmp_path / "v.dcm")
    image = itk.ReadImage(itk.ImageSeriesReader.GetGDCMSeriesFileNames(str(tmp_path / "v.dcm")), itk.sitkFloat64)
    assert image.GetSpacing() == pytest.approx((0.125, 0.25, 0.5))
    assert image.GetOrigin() == pytest.approx((3 - 3 * 0.125, -2 - 2 * 0.25, 1 - 0.5))
    np.testing.assert_allclose(itk.GetArrayFromImage(image), VOXELS, atol=0.51 * STEP, rtol=0)
    file = pydicom.dcmread(tmp_path / "v.dcm/slice_00002.dcm")
    assert (file.PatientName, file.PatientID, file.SoftwareVersions[0]) == ("Gehäuse 7", "007", "DICONDE11")
    lfbp("convert", source, "--component-name", "a\\b", "-o", tmp_path / "w.dcm", refused="suit DICOM")


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="dicom3tools is not installed")
def test_a_validator_finds_no_error_in_diconde(tmp_path):
    files = sorted(write_volume(tmp_path / "v.dcm", VOXELS, KEYS).glob("*.dcm"))
    said = subprocess.run(["dciodvfy", files[0]], capture_output=True, text=True).stderr
    assert "CTImage" in said
    assert "Error" not in said + subprocess.run(["dcentvfy", *files], capture_output=True, text=True).stderr


def test_a_16_bit_tiff_has_imagejs_calibration(tmp_path):
    with tifffile.TiffFile(write_volume(tmp_path / "v.tif", VOXELS, KEYS, dtype="uint16")) as tiff:
        keys = tiff.imagej_metadata
        assert (keys["cf"], keys["vunit"]) == (0, "1/mm")
        np.testing.assert_allclose(keys["c0"] + keys["c1"] * tiff.asarray(), VOXELS, atol=0.51 * STEP, rtol=0)


def _series_by_itk(folder, voxels):
    """Hounsfield-like numbers, in files whose names have no ending and run backwards."""
    folder.mkdir()
    writer = itk.ImageFileWriter()
    writer.KeepOriginalImageUIDOn()
    writer.SetImageIO("GDCMImageIO")
    for index, values in enumerate(voxels):
        image = itk.GetImageFromArray(values)
        image.SetSpacing((0.2, 0.2))
        tags = {"0008|0060": "CT", "0020|000e": "1.2.3", "0020|0037": "1\\0\\0\\0\\1\\0"}
        for tag, text in (tags | {"0020|0032": f"4\\5\\{0.2 * index:.1f}"}).items():
            image.SetMetaData(tag, text)
        writer.SetFileName(str(folder / f"IM{len(voxels) - index}"))
        writer.Execute(image)
    return folder


def test_another_programs_series_is_read_converted_and_analysed(tmp_path):
    z, y, x = np.ogrid[:36, :44, :44]
    solid = (abs(z - 18) < 14) & (abs(y - 22) < 18) & (abs(x - 22) < 18)
    grey = np.clip(np.sqrt((z - 13) ** 2 + (y - 26) ** 2 + (x - 18) ** 2) - 2.5, 0, 1) * solid
    voxels = (3000 * grey - 1000 + np.random.default_rng(0).normal(0, 100, grey.shape)).astype(np.int16)
    folder = _series_by_itk(tmp_path / "theirs", voxels)
    for path in (folder, convert(folder, tmp_path / "v.nrrd")):
        np.testing.assert_array_equal((volume := open_volume(path)).read(), voxels)
        assert volume.voxel_size == pytest.approx((0.2, 0.2, 0.2))
        assert not volume.is_attenuation
    assert itk.ReadImage(tmp_path / "v.nrrd").GetOrigin() == pytest.approx((4, 5, 0))
    for path in (folder, convert(folder, tmp_path / "v.dcm")):
        (pore,) = analyze(path, tmp_path / f"{path.name}-pores")["pores"]
        assert pore["center"] == pytest.approx((13, 26, 18), abs=0.2)
        assert pore["diameter"] == pytest.approx(1.2, rel=0.07)
    (folder / "IM7").unlink()
    with pytest.raises(LfbpError, match="One may be missing"):
        open_volume(folder)
