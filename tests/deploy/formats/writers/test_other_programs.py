"""The formats of other programs, and their units."""

import configparser
import json

import h5py
import nrrd
import numpy as np
import pytest
import zarr

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, write_volume
from support import CONE, cluttered_scan, relative_error, scanner_folder

KEYS = merge(CONE, {"volume": {"shape": [3, 4, 5], "voxel_size": [0.5, 1, 2], "center": [1, 2, 3]}})
VOLUME = np.random.default_rng(0).random((3, 4, 5), dtype=np.float32)
SIZE, FIRST = [2, 1, 0.5], [-1, 0.5, 0.5]  # (x, y, z)


def _keys(path):
    parser = configparser.ConfigParser(strict=False, allow_no_value=True)
    parser.read_string("[top]\n" + path.read_text(encoding="utf-8"))
    return parser


def _numbers(text):
    return np.array(text.split(), dtype=float)


def _nrrd(path):
    volume, header = nrrd.read(str(path), index_order="C")
    assert json.loads(header["lfbp"])["geometry"]["kind"] == "cone"
    return volume, np.diag(header["space directions"]), header["space origin"]


def _mhd(path):
    keys = _keys(path)["top"]
    voxels = np.fromfile(
        path.with_name(keys["ElementDataFile"]), {"MET_FLOAT": "<f4", "MET_USHORT": "<u2"}[keys["ElementType"]]
    )
    return (
        voxels.reshape(_numbers(keys["DimSize"]).astype(int)[::-1]),
        _numbers(keys["ElementSpacing"]),
        _numbers(keys["Offset"]),
    )


def _vgi(path):
    file, place = _keys(path)["file1"], _keys(path)["geometry"]
    voxels = np.fromfile(path.with_name(file["Name"]), f"<{file['Datatype'][0]}{int(file['BitsPerElement']) // 8}")
    size = _numbers(place["resolution"])
    first = _numbers(place["position"]) - (_numbers(place["center"]) - 0.5) * size
    return voxels.reshape(_numbers(file["Size"]).astype(int)[::-1]), size, first


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize(("name", "read"), [("v.nrrd", _nrrd), ("Prüf 1.mhd", _mhd), ("Prüf 1.vgi", _vgi)])
def test_each_carries_its_voxel_size_and_origin(tmp_path, name, read, dtype):
    options = {"dtype": dtype, "window": (0, 1) if dtype == "uint16" else None}
    write_volume(tmp_path / name, 0 * VOLUME, KEYS)
    volume, size, first = read(write_volume(tmp_path / name, VOLUME, KEYS, overwrite=True, **options))
    np.testing.assert_allclose(volume / (65535 if options["window"] else 1), VOLUME, atol=1e-5)
    assert (volume.dtype, list(size), list(first)) == (dtype, SIZE, FIRST)


@pytest.mark.parametrize(("name", "read"), [("v.nrrd", _nrrd), ("v.mhd", _mhd), ("v.vgi", _vgi)])
def test_lengths_stay_in_millimetres_whatever_the_unit(tmp_path, name, read):
    lengths = read(write_volume(tmp_path / name, VOLUME, KEYS, unit="um"))[1:]
    np.testing.assert_allclose(np.multiply(lengths, 1000), [SIZE, FIRST])


@pytest.mark.parametrize("name", ["50%d.mhd", "a\nName = b.vgi"])
def test_a_name_that_would_change_a_header_is_refused(tmp_path, name):
    with pytest.raises(LfbpError, match="plainer"):
        write_volume(tmp_path / name, VOLUME, KEYS)


@pytest.mark.parametrize("depth", [1, 7])
def test_coarser_levels_of_zarr_hold_means_in_the_right_place(tmp_path, depth):
    geometry = load_geometry(merge(CONE, {"volume": {"shape": [depth, 301, 90], "voxel_size": 0.1}}))
    z, y, x = np.meshgrid(*geometry.volume.coordinates(), indexing="ij")
    group = zarr.open_group(write_volume(tmp_path / "v.zarr", 5 * z + y - 2 * x, geometry), mode="r")
    levels = group.attrs["ome"]["multiscales"][0]["datasets"]
    assert group[levels[-1]["path"]].shape == (1, 75, 22)
    for level in levels:
        array, (scale, shift) = group[level["path"]], level["coordinateTransformations"]
        places = np.moveaxis(np.indices(array.shape), 0, -1) * scale["scale"] + shift["translation"]
        np.testing.assert_allclose(array[:], places @ (5, 1, -2), atol=1e-4)


def test_another_unit_converts_the_lengths_that_a_scan_states(lfbp, tmp_path):
    views = cluttered_scan(load_geometry(CONE), 9)
    arguments = ["reconstruct", scanner_folder(tmp_path / "scan", views), "-o", tmp_path / "v.h5", "--unit"]
    lfbp(*arguments, "pixel", refused="in mm")
    lfbp(*arguments, "um")
    expected = Reconstructor.classical(tmp_path / "scan").reconstruct(views) / 1000
    with h5py.File(tmp_path / "v.h5") as file:
        assert list(file["volume"].attrs["voxel_size"]) == pytest.approx([1000] * 3)
        assert relative_error(file["volume"][()], expected) < 1e-2
    lfbp(*arguments[:3], tmp_path / "v.mhd", "--unit", "um")
    assert list(_mhd(tmp_path / "v.mhd")[1]) == [1, 1, 1]
