"""Views with no header that we know: one file for each, or one for all. `--raw` says what they hold."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.formats.finding import find_reader, read_scan
from lfbp_core.support.arrays import Array
from lfbp_core.support.errors import dimensions
from lfbp_core.support.limits import check_scan_size
from lfbp_deploy.formats.readers.folders import open_listing
from lfbp_deploy.formats.readers.frames import KEEP_ODD_FRAMES
from lfbp_deploy.formats.readers.images import decoding
from lfbp_deploy.formats.readers.listing import list_files
from lfbp_deploy.formats.readers.rows import StoredPixels
from lfbp_deploy.formats.readers.stacks import open_contiguous
from lfbp_deploy.options.forms import parse_raw
from lfbp_deploy.options.groups import ScanOptions

RAW_SUFFIXES = (".raw", ".bin", ".dat", ".img")


@dataclass(frozen=True)
class _Form:
    shape: tuple[int, int]
    dtype: np.dtype[Any]
    offset: int

    def count(self, path: Path) -> int:
        size = path.stat().st_size
        one = math.prod(self.shape) * self.dtype.itemsize
        views, over = divmod(size - self.offset, one)
        if over or views < 1:
            raise LfbpError(
                f"{path} has {size} bytes, which is not {self.offset} and then whole views of "
                f"{dimensions(self.shape)} {self.dtype.name}, at {one} bytes each. Check --raw."
            )
        return views

    def locate(self, path: Path) -> StoredPixels:
        with decoding(path):
            if (count := self.count(path)) > 1:
                raise LfbpError(
                    f"{path} holds {count} views of that size. Check --raw, or give the file as the scan."
                )
        return StoredPixels(path, self.offset, self.shape, self.dtype)

    def __call__(self, path: Path) -> Array:
        with decoding(path):
            return self.locate(path).read()


def open_stored(path: Path, options: ScanOptions) -> Scan:
    """The scan at `path`. With `--raw`, a file of a known format is still read as what it is."""
    token = KEEP_ODD_FRAMES.set(options.keep_odd_frames)
    try:
        return _open(path, options.raw)
    finally:
        KEEP_ODD_FRAMES.reset(token)


def _open(path: Path, raw: str | None) -> Scan:
    if raw is None or not path.exists() or (path.is_file() and find_reader(path)):
        return read_scan(path)
    rows, columns, dtype, offset = parse_raw(raw)
    check_scan_size(1, rows, columns, "--raw")
    form = _Form((rows, columns), np.dtype(dtype), offset)
    if path.is_file():
        return open_contiguous(path, offset, (form.count(path), rows, columns), form.dtype)
    listing = list_files(path, "", RAW_SUFFIXES)
    return open_listing(listing, form, form.locate) if listing.views else read_scan(path)
