"""A scan that was only partly copied is refused, in every format and at any length."""

from contextlib import closing, suppress

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from lfbp_core import LfbpError
from lfbp_core.formats.finding import read_scan
from support import write_folder, write_nxtomo

VIEWS = np.random.default_rng(0).integers(9000, 40000, (7, 6, 10), np.uint16)


def _tiff(**options):
    def write(folder):
        tifffile.imwrite(folder / "scan.tif", VIEWS, photometric="minisblack", **options)
        return folder / "scan.tif", folder / "scan.tif"

    return write


def _page_by_page(**options):
    def write(folder):
        for view in VIEWS:
            tifffile.imwrite(folder / "scan.tif", view, append=True, **options)
        return folder / "scan.tif", folder / "scan.tif"

    return write


def _by_pillow(folder):
    first, *others = map(Image.fromarray, VIEWS)
    first.save(folder / "scan.tif", save_all=True, append_images=others, compression="tiff_lzw")
    return folder / "scan.tif", folder / "scan.tif"


def _folder(name, **options):
    def write(folder):
        write_folder(folder, VIEWS, **options)
        write_folder(folder, VIEWS[:2], "flat_{}.tif", **options)
        return folder, folder / name

    return write


def _pngs(folder):
    for number, view in enumerate(VIEWS):
        Image.fromarray(view).save(folder / f"view_{number}.png")
    return folder, folder / "view_6.png"


def _npy(order):
    def write(folder):
        np.save(folder / "scan.npy", VIEWS.copy(order))
        return folder / "scan.npy", folder / "scan.npy"

    return write


def _nxtomo(folder):
    return (write_nxtomo(folder / "scan.nx", VIEWS, [0] * 7),) * 2


def _hdf5(storage):
    def write(folder):
        frames = folder / "frames.h5"
        with h5py.File(frames, "w") as file:
            file["data"] = VIEWS
        with h5py.File(folder / "scan.h5", "w") as file:
            if storage == "link":
                file["exchange/data"] = h5py.ExternalLink(frames.name, "data")
            elif storage == "virtual":
                layout = h5py.VirtualLayout(VIEWS.shape, VIEWS.dtype)
                layout[:] = h5py.VirtualSource(frames.name, "data", VIEWS.shape)
                file.create_virtual_dataset("exchange/data", layout)
            elif storage == "raw":
                frames = folder / "frames.bin"
                file.create_dataset("exchange/data", data=VIEWS, external=str(frames))
            else:
                frames = folder / "scan.h5"
                file.create_dataset("exchange/data", data=VIEWS, compression="gzip")
        return folder / "scan.h5", frames

    return write


FORMATS = {
    "TIFF": _tiff(),
    "plain TIFF": _tiff(metadata=None),
    "BigTIFF": _tiff(bigtiff=True, byteorder=">"),
    "ImageJ": _tiff(imagej=True),
    "ImageJ with one page": _tiff(imagej=True, truncate=True),
    "TIFF with one page": _tiff(truncate=True),
    "OME-TIFF": _tiff(ome=True),
    "compressed TIFF": _tiff(compression="lzw"),
    "appended TIFF": _page_by_page(metadata=None),
    "appended PackBits": _page_by_page(compression="packbits"),
    "libtiff": _by_pillow,
    "first view": _folder("view_0.tif"),
    "last view": _folder("view_6.tif", compression="lzw", rowsperstrip=2),
    "flat": _folder("flat_1.tif"),
    "PNG": _pngs,
    "NumPy": _npy("C"),
    "NumPy by columns": _npy("F"),
    "NXtomo": _nxtomo,
    **{f"HDF5 {storage}": _hdf5(storage) for storage in ("gzip", "link", "virtual", "raw")},
}


def _pixels(path):
    with closing(read_scan(path)) as scan:
        views = np.stack([scan.read_view(view) for view in range(scan.shape[0])])
        return views.shape, views.tobytes(), None if scan.flat is None else scan.flat.tobytes()


def _check_cuts(scan, file, lengths):
    """Only a cut that has lost nothing but padding or a description may pass."""
    whole, expected = file.read_bytes(), _pixels(scan)
    for length in lengths:
        file.write_bytes(whole[:length])
        with suppress(LfbpError):
            assert _pixels(scan) == expected, f"cut to {length} of {len(whole)} bytes"


@pytest.mark.parametrize("name", FORMATS)
def test_no_cut_is_read_as_another_scan(tmp_path, name):
    scan, file = FORMATS[name](tmp_path)
    assert _pixels(scan)[:2] == (VIEWS.shape, VIEWS.tobytes())
    size = file.stat().st_size
    _check_cuts(scan, file, range(size - 1, -1, -(size // 150 | 1)))


def test_nor_is_a_cut_zeiss_file(data, tmp_path):
    file = tmp_path / "scan.txrm"
    file.write_bytes((data / "zeiss/txrm_test_chip_tomo.txrm").read_bytes())
    _check_cuts(file, file, np.linspace(0, file.stat().st_size - 1, 60).astype(int))


@pytest.mark.parametrize("name", ["TIFF", "plain TIFF", "ImageJ", "appended TIFF", "libtiff"])
def test_a_half_copied_tiff_is_called_damaged_though_its_space_was_reserved(lfbp, tmp_path, name):
    scan, _ = FORMATS[name](tmp_path)
    whole = scan.read_bytes()
    half = whole[: len(whole) // 2]
    for content in (half, half.ljust(len(whole), b"\0")):
        scan.write_bytes(content)
        lfbp(
            "reconstruct", scan, "--set", "kind=parallel", "-o", tmp_path / "v.npy", refused="truncated or damaged"
        )
