"""Checks that a TIFF file is whole. tifffile reads what it can of a damaged one, which looks like a small scan."""

import json
import math
from typing import Any

from lfbp_core.support.arrays import Array


def _end_of(page: Any) -> int:
    """The byte at which its pixels end, once they are known to lie within the file."""
    ends = [offset + size for offset, size in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if not ends or max(ends) > page.parent.filehandle.size or 0 in page.shape:
        raise ValueError("it ends before its last pixel")
    return int(max(ends))


def pixels_of(page: Any) -> Array:
    _end_of(page)
    return page.asarray(maxworkers=1)


def _stated_pixels(file: Any) -> int:
    """How many the description on its first page announces, or 0."""
    first = file.pages.first
    if first.shaped_description and first.shaped_description.startswith("{"):
        return math.prod(json.loads(first.shaped_description)["shape"])
    if file.is_imagej:
        return int(file.imagej_metadata.get("images", 1)) * first.imagelength * first.imagewidth
    return 0


def check_tiff(file: Any) -> None:
    """For an open `tifffile.TiffFile` of any number of pages. Raises `ValueError`."""
    count = len(file.pages)
    link = file.pages.next_page_offset
    if link is not None:  # the last page links to 0
        file.filehandle.seek(link)
        if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
            raise ValueError(f"it breaks off after page {count}")
    last = file.pages[count - 1]
    series = file.series[0]
    end = max(_end_of(last), link or 0, 0 if series.dataoffset is None else series.dataoffset + series.nbytes)
    if end > file.filehandle.size:
        raise ValueError("it ends before its last pixel")
    if file.filehandle.size - end > last.nbytes:  # Windows reserves a copy's whole space, and fills it with zeros
        file.filehandle.seek(file.filehandle.size - last.nbytes)
        if not file.filehandle.read(last.nbytes).strip(b"\0"):
            raise ValueError(f"nothing but zeros follows page {count}")
    lacks_pages = series.kind == "ome" and any(page is None for page in series.pages)
    if lacks_pages or sum(each.size for each in file.series) < _stated_pixels(file):
        raise ValueError("it holds fewer images than its description states")
