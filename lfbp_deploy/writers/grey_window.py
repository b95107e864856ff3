"""float32 as it is, or uint16 within a window of values."""

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32

_WINDOW_SLICES = 9  # each costs a back-projection of its own when the volume is made in slabs
_WINDOW_ROOM = 0.1  # of their range
Window = tuple[float, float]


def encode(image: Float32, window: Window | None) -> Array:
    if not np.isfinite(image).all():
        raise LfbpError("The reconstruction overflowed. Check the scan's values and the geometry's units.")
    if window is None:
        return image
    return np.rint(np.clip((image - window[0]) * (65535 / (window[1] - window[0])), 0, 65535)).astype(np.uint16)


def count_clipped(image: Float32, window: Window | None) -> int:
    return int(np.count_nonzero((image < window[0]) | (image > window[1]))) if window else 0


def window_slices(depth: int) -> list[int]:
    return sorted({int((index + 0.5) * depth / _WINDOW_SLICES) for index in range(_WINDOW_SLICES)})


def window_around(ranges: list[Window]) -> Window:
    """The range of a few slices, with room for the others to go beyond it."""
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    room = _WINDOW_ROOM * (high - low) or 1.0
    return float(f"{low - room:.4g}"), float(f"{high + room:.4g}")


def range_of(image: Float32) -> Window:
    return float(image.min()), float(image.max())
