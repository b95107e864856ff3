"""Sizes past which input is refused before anything is allocated for it."""

from lfbp_core.support.errors import LfbpError, dimensions

MAX_VIEWS = 200_000
MAX_SIDE = 65_536
MAX_VIEW_PIXELS = 2**28  # keeps the kernels' offsets within 32 bits
MAX_TEXT_BYTES = 32 * 2**20
MAX_YAML_DEPTH = 32
MAX_YAML_VALUES = 3_000_000


def check_scan_size(views: int, rows: int, columns: int, source: str) -> None:
    if min(views, rows, columns) < 1:
        raise LfbpError(f"{source} is empty: it has {views} views of {rows} x {columns} pixels.")
    if views > MAX_VIEWS or max(rows, columns) > MAX_SIDE or rows * columns > MAX_VIEW_PIXELS:
        raise LfbpError(
            f"{source} has {views} views of {dimensions((rows, columns))} pixels. The limits are "
            f"{MAX_VIEWS} views, {MAX_SIDE} pixels a side and {MAX_VIEW_PIXELS} pixels a view."
        )
