import errno
import json
import sys
from collections import namedtuple
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from support import CONE, relative_error, stored_scan, write_folder

UNEVEN = merge(CONE, {"volume.voxel_size": [0.8, 1.0, 0.9]})


def _imagej(path):
    with tifffile.TiffFile(path) as file:
        pixels = [1 / value for value in file.pages.first.resolution[::-1]]
        return file.asarray(), [file.imagej_metadata["spacing"], *pixels], file.imagej_metadata["Info"]


def _ome(path):
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff
        root = ElementTree.fromstring(file.ome_metadata)
        sizes = [float(root.find(".//{*}Pixels").get(f"PhysicalSize{axis}")) for axis in "ZYX"]
        return file.asarray(), sizes, root.find(".//{*}Description").text


def _slices(path):
    files = sorted(path.glob("*.tif"))
    return (
        np.stack([tifffile.imread(file) for file in files]),
        _imagej(files[0])[1],
        (path / "provenance.json").read_text(),
    )


def _hdf5(path):
    with h5py.File(path) as file:
        return file["volume"][()], file["volume"].attrs["voxel_size"], file["volume"].attrs["provenance"]


def _zarr(path):
    group = zarr.open_group(path, mode="r")
    level = group.attrs["ome"]["multiscales"][0]["datasets"][0]
    return group[level["path"]][:], level["coordinateTransformations"][0]["scale"], json.dumps(group.attrs["lfbp"])


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize(
    ("name", "read"), [("v.tif", _imagej), ("v.ome.tif", _ome), ("v", _slices), ("v.h5", _hdf5), ("v.zarr", _zarr)]
)
def test_each_format_holds_the_volume_its_voxel_size_and_its_provenance(lfbp, tmp_path, name, read, dtype):
    folder = tmp_path / ("Prüf & µ" + ("" if sys.platform == "win32" else '\nspacing=9 <b a="1">'))
    folder.mkdir()
    scan = stored_scan(folder, UNEVEN)
    lfbp("reconstruct", *scan, "--dtype", dtype, "-o", tmp_path / name)
    volume, voxel_size, text = read(tmp_path / name)
    provenance = json.loads(text)
    assert volume.dtype == dtype
    assert list(voxel_size) == pytest.approx([0.8, 1.0, 0.9])
    assert provenance["scan"] == str(scan[0].resolve())
    if dtype == "uint16":
        volume = np.interp(volume, (0, 65535), provenance["window"])
    expected = Reconstructor.classical(load_geometry(provenance["geometry"])).reconstruct(np.load(scan[0]))
    assert relative_error(volume, expected) < 1e-4
    panel = (
        Image.open(tmp_path / f"{name}.preview.png").crop((0, 22, 461, 534)).resize((24, 24), Image.Resampling.BOX)
    )
    assert np.corrcoef(np.ravel(panel), expected[6].ravel())[0, 1] > 0.98


def test_a_volume_too_large_for_tiff_becomes_bigtiff(lfbp, tmp_path, monkeypatch):
    monkeypatch.setattr("lfbp_deploy.formats.writers.formats._CLASSIC_TIFF_BYTES", 1000)
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif")
    assert _ome(tmp_path / "v.tif")[0].shape == (12, 24, 24)


def test_nothing_is_overwritten_unasked_and_input_never(lfbp, tmp_path):
    scan = stored_scan(tmp_path, CONE)
    folder = write_folder(tmp_path / "scan", np.load(scan[0]))
    (tmp_path / "v.tif").write_text("mine")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    lfbp("reconstruct", *scan, "-o", tmp_path / "v.tif", refused="--overwrite")
    lfbp("reconstruct", *scan, "-o", scan[0], "--overwrite", refused="in use")
    lfbp("reconstruct", *scan, "-o", tmp_path / "papers", "--overwrite", refused="did not write")
    lfbp("reconstruct", *scan, "-o", tmp_path / "v.jpg", refused="names no format")
    for target in (folder, folder / "view_3.tif"):
        lfbp("reconstruct", folder, *scan[1:], "-o", target, "--overwrite", refused="in use")
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    lfbp("reconstruct", *scan, "-o", tmp_path / "v.tif", "--overwrite")
    assert tifffile.imread(tmp_path / "v.tif").shape == (12, 24, 24)


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.zarr", "v"])
@pytest.mark.parametrize(
    ("fault", "cause"), [(OSError(errno.ENOSPC, "full"), "the disk is full"), (KeyboardInterrupt(), "Stopped")]
)
def test_a_failure_half_way_keeps_the_old_output_and_leaves_nothing(
    lfbp, tmp_path, monkeypatch, name, fault, cause
):
    arguments = ["reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / name, "--overwrite"]
    lfbp(*arguments)
    before, written = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}, []

    def failing(encoding, image):
        written.append(image)
        if len(written) == 6:
            raise fault
        return image + 1

    monkeypatch.setattr("lfbp_deploy.formats.writers.destination.Encoding.__call__", failing)
    lfbp(*arguments, refused=cause)
    assert before == {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}


def test_the_free_disk_is_checked_first(lfbp, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(2000))
    assert (
        "Reconstructing"
        not in lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif", refused="free").err
    )


def test_a_given_window_sets_the_grey_levels_and_what_it_cuts_off_is_counted(lfbp, tmp_path):
    scan = stored_scan(tmp_path, CONE)
    expected = Reconstructor.classical(CONE).reconstruct(np.load(scan[0]))
    said = lfbp("reconstruct", *scan, "--dtype", "uint16", "--window", 0.01, 0.1, "-o", tmp_path / "v.npy")
    np.testing.assert_allclose(np.load(tmp_path / "v.npy"), np.interp(expected, (0.01, 0.1), (0, 65535)), atol=1)
    assert f"; {((expected < 0.01) | (expected > 0.1)).sum()} voxels lay outside" in said.err
    lfbp("reconstruct", *scan, "--window", 0, 1, "-o", tmp_path / "w.npy", refused="goes with --dtype uint16")


def test_the_unit_reaches_each_formats_own_field(lfbp, tmp_path):
    for name in ("v.tif", "v.ome.tif", "v.h5", "v.zarr"):
        lfbp("reconstruct", *stored_scan(tmp_path, CONE), "--unit", "um", "-o", tmp_path / name)
    with tifffile.TiffFile(tmp_path / "v.tif") as imagej, tifffile.TiffFile(tmp_path / "v.ome.tif") as ome:
        assert imagej.imagej_metadata["unit"] == "micron"
        assert ElementTree.fromstring(ome.ome_metadata).find(".//{*}Pixels").get("PhysicalSizeXUnit") == "µm"
    with h5py.File(tmp_path / "v.h5") as file:
        assert file["volume"].attrs["unit"] == "um"
    axes = zarr.open_group(tmp_path / "v.zarr", mode="r").attrs["ome"]["multiscales"][0]["axes"]
    assert {axis["unit"] for axis in axes} == {"micrometer"}


_WRITER = """
class Raw(VolumeWriter):
    name, endings = "raw", (".raw", ".tif")
    def write(self, path, slices, info):
        path.write_bytes(b"".join(image.tobytes() for image in {taken}))
@hookimpl
def lfbp_writers(): return [Raw()]
"""


def test_a_plugin_adds_a_format_and_takes_none_of_ours(install, lfbp, tmp_path):
    install("writes", _WRITER.format(taken="slices"))
    for name in ("v.RAW", "v.tif"):
        lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / name)
    np.testing.assert_array_equal(
        np.fromfile(tmp_path / "v.RAW", "f4"), tifffile.imread(tmp_path / "v.tif").ravel()
    )


def test_a_writer_that_stops_early_leaves_no_output(install, lfbp, tmp_path):
    install("stops", _WRITER.format(taken="[next(slices)]"))
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.raw", refused="did not write the whole")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["geometry.yaml", "scan.npy", "site"]
