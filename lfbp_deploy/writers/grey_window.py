"""float32 as it is, or uint16 within a window of values."""

from dataclasses import dataclass

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32

_WINDOW_SLICES = 9  # each costs a back-projection of its own when the volume is made in slabs
_WINDOW_ROOM = 0.1  # of their range
Window = tuple[float, float]


@dataclass(frozen=True)
class Encoding:
    """From attenuation to what is stored: times `scale`, for another unit, and then within any `window`."""

    scale: float
    window: Window | None

    def _scaled(self, image: Float32) -> Float32:
        return image if self.scale == 1 else image * np.float32(self.scale)

    def __call__(self, image: Float32) -> Array:
        if not np.isfinite(image).all():
            raise LfbpError("The reconstruction overflowed. Check the scan's values and the geometry's units.")
        if self.window is None:
            return self._scaled(image)
        low, high = self.window
        return np.rint(np.clip((self._scaled(image) - low) * (65535 / (high - low)), 0, 65535)).astype(np.uint16)

    def mapping(self) -> dict[str, float]:
        """Attenuation is `offset + scale * stored value`."""
        low, high = self.window or (0.0, 65535.0)
        return {"offset": low, "scale": (high - low) / 65535}

    def clipped(self, image: Float32) -> int:
        if self.window is None:
            return 0
        values = self._scaled(image)
        return int(np.count_nonzero((values < self.window[0]) | (values > self.window[1])))


def window_slices(depth: int) -> list[int]:
    return sorted({int((index + 0.5) * depth / _WINDOW_SLICES) for index in range(_WINDOW_SLICES)})


def window_around(ranges: list[Window]) -> Window:
    """The range of a few slices, with room for the others to go beyond it."""
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    room = _WINDOW_ROOM * (high - low) or 1.0
    return float(f"{low - room:.4g}"), float(f"{high + room:.4g}")


def range_of(image: Float32) -> Window:
    return float(image.min()), float(image.max())
