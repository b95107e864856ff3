"""Where on the detector the object is. Air, noise, contrast, truncation and hardening are all measured by this."""

from collections.abc import Callable, Iterable
from typing import Self

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices, binned, ceil_div, spread_evenly

ReadViews = Callable[[Indices], Float32]  # line integrals (n, rows, columns) of the views with these indices

AIR = 0.1  # of the object's attenuation; a poor flat field can leave this much in air
_SHADOW = 0.05  # of the largest line integral
_VIEWS, _BLOCKS = 8, 32
_DEVIATIONS = 4


def shadow_of(views: Float32) -> Array:
    """Which pixels lie behind the object, in some lines that cross it."""
    peak = float(np.quantile(views.ravel()[:: views.size // 2**16 | 1], 0.999))
    return np.asarray(views > max(0.0, _SHADOW * peak))


def shaded_sides(views: Float32) -> tuple[bool, bool]:
    """Whether the object goes on past the first column, and past the last, in these views (n, rows, columns)."""
    lines = views.mean(axis=1)
    first, last = lines[:, [0, -1]].mean(axis=0) > AIR * np.quantile(lines, 0.99)
    return bool(first), bool(last)


class Silhouette:
    """The rows that show the object, found from some views of line integrals.

    Every row is examined, so that a part only a few rows high is not missed. Block means along the rows suppress
    noise.
    """

    def __init__(self, views: Iterable[Float32]) -> None:
        blocks = np.stack([binned(view, 1, ceil_div(view.shape[1], _BLOCKS)) for view in views])
        peak = float(np.median(blocks.max(axis=(1, 2))))
        air = min(float(np.quantile(blocks, 0.1)), AIR * peak)
        steps = np.diff(blocks, axis=1 if blocks.shape[1] > 1 else 2)
        noise = float(np.median(np.abs(steps))) if steps.size else 0.0
        margin = np.clip(_DEVIATIONS * noise, _SHADOW * (peak - air), (peak - air) / 2)
        matter = blocks > air + margin
        # Noise and zingers darken a row in only one view. If no object is found, every row counts.
        seen = np.count_nonzero(matter.any(axis=2), axis=0) >= min(2, len(blocks))
        weights = ((blocks - air) * matter).sum(axis=(0, 2), dtype=np.float64) * seen
        self._weights: Float64 = weights if weights.any() else np.ones(len(weights))

    @staticmethod
    def views_read(views: int) -> Indices:
        return np.arange(views)[spread_evenly(views, _VIEWS)]

    @classmethod
    def of_scan(cls, read: ReadViews, views: int) -> Self:
        return cls(read(view[None])[0] for view in cls.views_read(views))

    @property
    def rows(self) -> Indices:
        """The indices of the rows that show the object."""
        return np.flatnonzero(self._weights)

    def typical_rows(self, count: int) -> Indices:
        """`count` rows, each in the middle of an equal share of the object's attenuation."""
        totals = np.cumsum(self._weights)
        return np.asarray(np.searchsorted(totals, (np.arange(count) + 0.5) / count * totals[-1]))
