"""A whole scan in one `.npy` or TIFF file."""

import threading
import weakref
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.support.arrays import Array
from lfbp_core.support.errors import dimensions
from lfbp_core.support.limits import check_scan_size
from lfbp_deploy.formats.readers.images import check_view_shape, decoding, grey, read_image
from lfbp_deploy.formats.readers.rows import ALL_ROWS, StoredPixels
from lfbp_deploy.formats.readers.tiff import check_tiff, pixels_of

_Shape = tuple[int, int, int]


def stack_shape(shape: tuple[int, ...], dtype: Any, path: Path) -> _Shape:
    """(views, rows, columns). A 2D array is a sinogram."""
    if len(shape) not in (2, 3) or np.dtype(dtype).kind not in "fiub":
        raise LfbpError(
            f"{path} holds {dimensions(shape)} values of type {dtype}. "
            "Expected real numbers, as (views, rows, columns) or (views, columns)."
        )
    result = (shape[0], shape[1] if len(shape) == 3 else 1, shape[-1])
    check_scan_size(*result, str(path))
    return result


def open_contiguous(path: Path, offset: int, shape: _Shape, dtype: np.dtype[Any]) -> Scan:
    size = shape[1] * shape[2] * dtype.itemsize
    if path.stat().st_size < offset + shape[0] * size:
        raise ValueError("it ends before its last view")

    def read(view: int, rows: slice = ALL_ROWS) -> Array:
        with decoding(path):
            return StoredPixels(path, offset + int(view) * size, shape[1:], dtype).read(rows)

    return Scan(shape=shape, read_view=read)


def _in_memory(array: Array, path: Path) -> Scan:
    shape = stack_shape(array.shape, array.dtype, path)
    return Scan(shape=shape, read_view=lambda view: np.array(array[view]).reshape(shape[1:]))


def _npy(path: Path) -> Scan:
    mapped = np.lib.format.open_memmap(path, mode="r")
    if not mapped.flags.c_contiguous:
        return _in_memory(mapped, path)
    return open_contiguous(path, mapped.offset, stack_shape(mapped.shape, mapped.dtype, path), mapped.dtype)


def _tiff(path: Path) -> Scan:
    import tifffile

    file = tifffile.TiffFile(path)
    lock = threading.Lock()

    def read(view: int) -> Array:
        with decoding(path), lock:
            return check_view_shape(
                grey(pixels_of(file.pages[view]), path), shape[1:], f"Page {view + 1} of {path}"
            )

    close = weakref.finalize(read, file.close)  # at once, if another way to read is returned
    check_tiff(file)
    first = file.pages.first
    series = file.series[0]
    if len(file.series) == 1 and (file.is_shaped or first.samplesperpixel == 1):
        shape = stack_shape(series.shape, series.dtype, path)
        if series.dataoffset is not None:
            return open_contiguous(path, series.dataoffset, shape, series.dtype.newbyteorder(file.byteorder))
        if len(file.pages) != shape[0]:
            return _in_memory(series.asarray(), path)
    elif len(file.pages) == 1:
        return _in_memory(read_image(path), path)
    shape = stack_shape((len(file.pages), first.imagelength, first.imagewidth), first.dtype, path)
    return Scan(shape=shape, read_view=read, close=close)


def open_stack(path: Path) -> Scan:
    suffix = path.suffix.lower()
    with decoding(path):
        if suffix == ".png":
            return _in_memory(read_image(path), path)
        return _npy(path) if suffix == ".npy" else _tiff(path)


def read_array(path: Path) -> Array:
    """The whole file. A 2D array stays 2D."""
    with closing(open_stack(path)) as stack:
        assert stack.read_view
        array = np.stack([stack.read_view(view) for view in range(stack.shape[0])])
    return array[:, 0] if stack.shape[1] == 1 else array


class StackReader(ScanReader):
    name = "stack"
    priority = 0

    def accepts(self, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() in (".npy", ".tif", ".tiff", ".png")

    def open(self, path: Path) -> Scan:
        return open_stack(path)
