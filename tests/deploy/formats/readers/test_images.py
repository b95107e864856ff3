import shutil
import struct

import imagecodecs
import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError
from lfbp_core.formats.finding import read_scan
from support import write_folder

VIEWS = np.random.default_rng(0).integers(1, 200, (12, 5, 7))


def _views(path):
    scan = read_scan(path)
    return np.stack([scan.read_view(view) for view in range(scan.shape[0])])


@pytest.mark.parametrize(
    ("name", "dtype", "options"),
    [
        ("p{}.tif", "u1", {}),
        ("P_{:04d}.TIFF", "u2", {"compression": "lzw"}),
        ("scan2_{}_x.tif", "f4", {"compression": "zlib", "predictor": True}),
        ("{}.tif", "u4", {"compression": "zstd", "byteorder": ">"}),
        ("dark_chocolate_{}.tif", "u2", {"compression": "packbits"}),
        ("p{}.PNG", "u2", {}),
        ("p{}.png", "u1", {}),
    ],
)
def test_a_folder_is_read_in_order_of_number(tmp_path, name, dtype, options):
    if name.lower().endswith("png"):
        for index, view in enumerate(VIEWS, 1):
            (tmp_path / name.format(index)).write_bytes(imagecodecs.png_encode(view.astype(dtype)))
    else:
        write_folder(tmp_path, VIEWS.astype(dtype), name, first=1, **options)
    np.testing.assert_array_equal(_views(tmp_path), VIEWS)


def test_flats_darks_and_strays_are_told_from_views(tmp_path):
    write_folder(tmp_path, VIEWS.astype("u2"), "part{:05d}.tif")
    write_folder(tmp_path, [np.full((5, 7), level, "u2") for level in range(300, 320)], "part_bright_{}.tif")
    write_folder(tmp_path, [np.full((5, 7), 9, "u2")], "part_Dark_{}.tif")
    write_folder(tmp_path, [np.zeros((3, 3), "u1")], "preview{}.tif")
    for stray in ("Thumbs.db", "._part00003.tif", "notes.log"):
        (tmp_path / stray).write_text("x")
    scan = read_scan(tmp_path)
    np.testing.assert_array_equal(_views(tmp_path), VIEWS)
    assert (scan.flat.mean(), scan.dark.mean()) == (309.5, 9)
    assert "preview0.tif" in scan.assumptions[-1]


def _cut(path):
    path.write_bytes(path.read_bytes()[:-40])


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda folder: _cut(folder / "view_5.tif"), "view_5.tif is truncated"),
        (lambda folder: (folder / "view_5.tif").write_bytes(b""), "view_5.tif is truncated"),
        (lambda folder: write_folder(folder, [np.ones((5, 8))], first=3), "view_3.tif is 5 x 8"),
        (lambda folder: shutil.copy(folder / "view_3.tif", folder / "view_03.tif"), "same number"),
        (lambda folder: write_folder(folder, VIEWS, "other_{}.tif"), "two series"),
        (lambda folder: write_folder(folder, [np.arange(105, dtype="u1").reshape(5, 7, 3)], first=2), "colour"),
    ],
)
def test_a_bad_folder_names_its_fault(tmp_path, spoil, cause):
    spoil(write_folder(tmp_path, VIEWS.astype("u2")))
    with pytest.raises(LfbpError, match=cause):
        _views(tmp_path)


def test_a_huge_image_is_refused_before_it_is_decoded(tmp_path):
    png = bytearray(imagecodecs.png_encode(np.zeros((2, 2), "u1")))
    png[16:24] = struct.pack(">II", 10**6, 10**6)
    (tmp_path / "p0.png").write_bytes(png)
    with pytest.raises(LfbpError, match="limits"):
        read_scan(tmp_path)


def _page_by_page(path, views):
    with tifffile.TiffWriter(path) as file:
        for view in views:
            file.write(view)


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("s.npy", np.save),
        ("s.npy", lambda path, views: np.save(path, np.asfortranarray(views.astype(">f8")))),
        ("s.tif", tifffile.imwrite),
        ("s.TIF", lambda path, views: tifffile.imwrite(path, views, compression="lzw", metadata=None)),
        ("s.tif", lambda path, views: tifffile.imwrite(path, views, imagej=True, truncate=True, byteorder=">")),
        ("s.tif", _page_by_page),
    ],
)
def test_a_stack_is_read_and_a_truncated_one_refused(tmp_path, name, write):
    write(tmp_path / name, VIEWS.astype("u2"))
    np.testing.assert_array_equal(_views(tmp_path / name), VIEWS)
    whole = (tmp_path / name).read_bytes()
    (tmp_path / f"cut-{name}").write_bytes(whole[: len(whole) // 3])
    with pytest.raises(LfbpError, match="truncated"):
        _views(tmp_path / f"cut-{name}")


def test_a_pickle_is_never_loaded(tmp_path):
    np.save(tmp_path / "s.npy", np.array([[{}]], dtype=object))
    with pytest.raises(LfbpError, match="Python objects"):
        read_scan(tmp_path / "s.npy")
