"""float32 as it is, or uint16 within a window of values."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32

Window = tuple[float, float]


@dataclass(frozen=True)
class Encoding:
    """From attenuation to what is stored: times `scale`, for another unit, and then within any `window`."""

    scale: float
    window: Window | None

    def _scaled(self, image: Float32) -> Float32:
        return image if self.scale == 1 else image * np.float32(self.scale)

    def __call__(self, image: Float32) -> Array:
        _check_finite(image)
        if self.window is None:
            return np.ascontiguousarray(self._scaled(image), np.float32)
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


def _check_finite(values: Array) -> None:
    if not np.isfinite(values).all():
        raise LfbpError("The reconstruction overflowed. Check the scan's values and the geometry's units.")


def range_of(image: Float32) -> Window:
    return float(image.min()), float(image.max())


def window_holding(ranges: Iterable[Window], scale: float) -> Window:
    """The narrowest window that clips nothing in these ranges, once they are multiplied by `scale`."""
    ends = np.array(list(ranges), np.float32) * np.float32(scale)  # rounded just as the voxels will be
    _check_finite(ends)
    low, high = float(ends.min()), float(ends.max())
    return low, high if high - low > 1e-30 else low + max(1.0, abs(low))
