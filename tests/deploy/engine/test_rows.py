"""A box reads, corrects and filters only the detector rows that it needs."""

import threading
from contextlib import closing
from dataclasses import replace

import h5py
import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import reconstruct
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.readers.rows import StoredPixels
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.stored_frames import StoredFrames
from support import CONE, brief_model, counts_of, noisy_block, relative_error, write_folder, write_nxtomo

TALL = merge(
    CONE,
    {
        "source_origin": 300,
        "source_detector": 600,
        "angles.count": 48,
        "detector.shape": [400, 48],
        "volume.shape": [380, 40, 40],
    },
)


@pytest.fixture(scope="module")
def counts():
    """The rows differ, so that one in the wrong place would show."""
    views = noisy_block(load_geometry(TALL), 20000)[0]
    return counts_of(views * (1 + 0.3 * np.sin(np.arange(400) / 3))[:, None])


def _dxchange(path, images, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=images, **options)
    return path


def _raw(folder, images):
    folder.mkdir()
    for index, image in enumerate(images):
        (folder / f"view_{index}.raw").write_bytes(b"head" + image.tobytes())
    return folder


FORMATS = {
    "tiff": lambda at, images: write_folder(at, images),
    "big-endian tiff in strips": lambda at, images: write_folder(at, images, byteorder=">", rowsperstrip=7),
    "raw": _raw,
    "npy": lambda at, images: np.save(at.with_suffix(".npy"), images) or at.with_suffix(".npy"),
    "dxchange": lambda at, images: _dxchange(at.with_suffix(".h5"), images),
    "nxtomo": lambda at, images: write_nxtomo(
        at.with_suffix(".nx"), images, [0] * len(images), {"sample/rotation_angle": (90.0 * np.arange(4), "degree")}
    ),
    "compressed tiff": lambda at, images: write_folder(at, images, compression="zlib"),
    "compressed dxchange": lambda at, images: _dxchange(at.with_suffix(".h5"), images, compression="gzip"),
}


@pytest.mark.parametrize("name", FORMATS)
def test_uncompressed_files_give_any_rows_alone(tmp_path, counts, name):
    options = ScanOptions(raw="400x48:uint16:4" if name == "raw" else None)
    with closing(open_stored(FORMATS[name](tmp_path / "scan", counts[:4]), options)) as scan:
        np.testing.assert_array_equal(scan.read_view(2), counts[2])
        assert scan.reads_rows != name.startswith("compressed")
        for rows in [slice(0, 1), slice(390, 400), slice(3, None, 7)] * scan.reads_rows:
            np.testing.assert_array_equal(scan.read_view(3, rows), counts[3, rows])


def test_odd_files_among_plain_ones_are_still_read_or_refused(tmp_path, counts):
    folder = write_folder(tmp_path / "scan", counts[:5])
    tifffile.imwrite(folder / "view_1.tif", counts[1], compression="zlib")
    tifffile.imwrite(folder / "view_2.tif", counts[2].T)
    (folder / "view_3.tif").write_bytes((folder / "view_3.tif").read_bytes()[:-500])
    read = open_stored(folder, ScanOptions()).read_view
    np.testing.assert_array_equal(read(1, slice(5, 9)), counts[1, 5:9])
    for view, words in ((2, "48 x 400 pixels"), (3, "truncated or damaged")):
        with pytest.raises(LfbpError, match=words):
            read(view, slice(5, 9))


def _whole_and_box(tmp_path, images, box=slice(150, 153), **options):
    folder, options = write_folder(tmp_path / "scan", images), {"geometry": TALL, **options}
    whole = np.load(reconstruct(folder, tmp_path / "whole.npy", **options))
    return whole[box], np.load(reconstruct(folder, tmp_path / "box.npy", box=f"{box.start}:{box.stop}", **options))


@pytest.mark.parametrize(
    "options",
    [
        {"air": 40000},
        {"air": 40000, "crop": "13:390,2:", "bin": 2},
        {"air": 40000, "crop": "-500:-9"},
        {"air": 40000, "rings": True},
        {
            "air": 40000,
            "trust_geometry": True,
            "set": {"detector.roll": 3, "volume.voxel_size": [3, 1, 1], "volume.shape": [160, 40, 40]},
        },
        {"air": 40000, "paganin": 300, "energy": 30},
        {},
    ],
    ids=str,
)
def test_a_box_equals_that_part_of_the_whole(tmp_path, counts, options):
    expected, found = _whole_and_box(tmp_path, counts, slice(100, 103), **options)
    assert relative_error(found, expected) < 2e-4


def test_faults_are_repaired_in_a_box_as_in_the_whole(tmp_path, counts):
    flat, images = np.full((400, 48), 40000, np.uint16), counts.copy()
    flat[:, 9] = images[:, :, 9] = 0
    flat[120:200] = images[:, 120:200] = 0  # a gap between modules, which holds the whole band
    images[5, 238:243, 2] = 65000, 40000, 40000, 65000, 40000
    images[11] = 0
    tifffile.imwrite(tmp_path / "flat.tif", flat)
    for name, box in (("gap", slice(150, 153)), ("edge", slice(183, 190)), ("zingers", slice(228, 233))):
        (tmp_path / name).mkdir()
        expected, found = _whole_and_box(tmp_path / name, images, box, flat=tmp_path / "flat.tif")
        assert relative_error(found, expected) < 1e-4


@pytest.mark.parametrize("method", ["fbp", "tv"])
def test_a_box_leaves_most_rows_unread(tmp_path, counts, monkeypatch, method):
    folder, rows, read = write_folder(tmp_path / "scan", counts), [], StoredPixels.read
    monkeypatch.setattr(StoredPixels, "read", lambda *given: rows.append(len(image := read(*given))) or image)
    reconstruct(folder, tmp_path / "box.npy", geometry=TALL, air=40000, box="190:191", method=method)
    assert len(rows) == 3 * len(counts)  # some rows to find blank views, some for the air, and the band
    assert max(rows) <= counts.shape[1] // 4


def test_iterations_on_the_band_give_what_they_give_on_all_rows(tmp_path, counts, monkeypatch):
    folder = write_folder(tmp_path / "scan", counts)
    options = {"geometry": TALL, "air": 40000, "box": "300:303", "method": "tv", "iterations": 6}
    band = np.load(reconstruct(folder, tmp_path / "band.npy", **options))
    monkeypatch.setattr("lfbp_deploy.methods.method._NARROW", 0)
    assert relative_error(band, np.load(reconstruct(folder, tmp_path / "all.npy", **options))) < 1e-4


@pytest.mark.parametrize("dimensions", [1, 2])
def test_a_model_gives_the_same_box(tmp_path, counts, dimensions):
    keys = merge(TALL, {"detector.shape": [80, 48], "volume.shape": [70, 40, 40]})
    model = brief_model(tmp_path, {"geometry": keys, "filter": {"dimensions": dimensions}})
    expected, found = _whole_and_box(tmp_path, counts[:, :80], slice(9, 11), geometry=keys, air=40000, model=model)
    assert relative_error(found, expected) < 1e-4


def test_frames_that_are_read_ahead_are_read_once_and_fail_only_when_used(tmp_path, counts):
    calls, done = [], threading.Event()

    def read(view):
        calls.append(view)
        if view == 3:
            done.set()
            raise LfbpError("It is damaged.")
        return counts[view]

    scan = open_stored(write_folder(tmp_path / "scan", counts[:4]), ScanOptions())
    with closing(StoredFrames(replace(scan, read_view=read), transposed=True)) as frames:
        frames.read_ahead([1, 2, 3])
        assert done.wait(30)
        np.testing.assert_array_equal([frames.whole(view) for view in range(3)], counts[:3].swapaxes(1, 2))
        with pytest.raises(LfbpError, match="damaged"):
            frames.whole(3)
    assert calls == [1, 2, 3, 0]
