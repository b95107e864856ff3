"""Sizes past which input is refused before anything is allocated for it."""

from collections.abc import Mapping
from typing import Any

from lfbp_core.support.errors import LfbpError, dimensions

MAX_VIEWS = 200_000
MAX_SIDE = 65_536
MAX_VIEW_PIXELS = 2**28  # keeps the kernels' offsets within 32 bits
MAX_TEXT_BYTES = 32 * 2**20
MAX_DEPTH = 32
MAX_VALUES = 3_000_000  # in YAML, JSON or keywords; enough for the vectors of MAX_VIEWS views


def check_scan_size(views: int, rows: int, columns: int, source: str) -> None:
    if min(views, rows, columns) < 1:
        raise LfbpError(f"{source} is empty: it has {views} views of {rows} x {columns} pixels.")
    if views > MAX_VIEWS or max(rows, columns) > MAX_SIDE or rows * columns > MAX_VIEW_PIXELS:
        raise LfbpError(
            f"{source} has {views} views of {dimensions((rows, columns))} pixels. The limits are "
            f"{MAX_VIEWS} views, {MAX_SIDE} pixels a side and {MAX_VIEW_PIXELS} pixels a view."
        )


def check_nesting(content: Any, source: str) -> None:
    """For lists and dicts within each other, which may even hold themselves."""
    level, count = [content], 0
    for _ in range(MAX_DEPTH + 1):
        nested = [each for each in level if isinstance(each, list | tuple | Mapping)]
        count += sum(map(len, nested))
        if count > MAX_VALUES:
            break
        if not nested:
            return
        level = [item for each in nested for item in (each.values() if isinstance(each, Mapping) else each)]
    raise LfbpError(f"{source} is past the limits of {MAX_DEPTH} levels of nesting and {MAX_VALUES} values.")
