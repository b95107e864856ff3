"""The weights that join stacked circular scans: each slice is a blend of the circles that see all of it.

A circle's share grows with the square of the slice's distance from the nearer end of what that circle sees. So it
fades in smoothly, and the circle with the smaller cone angle counts most.
"""

from itertools import pairwise

import numpy as np

from lfbp_core.geometry.offset import field_radius
from lfbp_core.geometry.travel import AxialTravel
from lfbp_core.geometry.vectors import Geometry
from lfbp_core.support.arrays import Float32, Float64, length

_LEAST_BLEND = 2  # rows


class StackedWindow:
    """seen: `(parts, 2)`, the heights between which each circle sees whole slices."""

    def __init__(self, geometry: Geometry, travel: AxialTravel) -> None:
        distance = np.median(length(geometry.vectors[:, :2])) if geometry.beam == "cone" else np.inf
        depths = 1 + np.array([[-1], [1]]) * field_radius(geometry) / distance
        floors = (travel.levels + (travel.bottoms - travel.levels) * depths).max(axis=0)
        ceilings = (travel.levels + (travel.tops - travel.levels) * depths).min(axis=0)
        self.seen = np.array([(floors[part].max(), ceilings[part].min()) for part in travel.parts])
        self._on_axis = np.array([(travel.bottoms[part].max(), travel.tops[part].min()) for part in travel.parts])
        self._row = travel.view_height / geometry.detector_shape[0]
        # Circles that do not quite meet still hand over smoothly, and the outer ones keep all that they see.
        self._ranges = self.seen.copy()
        for lower, upper in pairwise(self._ranges):
            middle = (lower[1] + upper[0]) / 2
            half = max(lower[1] - upper[0], _LEAST_BLEND * self._row) / 2
            lower[1], upper[0] = middle + half, middle - half
        self._ranges[0, 0] -= travel.view_height
        self._ranges[-1, 1] += travel.view_height

    def __call__(self, heights: Float64) -> Float32:
        """Each circle's share of each slice, `(parts, heights)`."""
        lows, highs = self._ranges.T[..., None]
        scores = np.square(np.maximum(np.minimum(heights - lows, highs - heights), 0))
        return np.asarray(scores / np.maximum(scores.sum(axis=0), 1e-300), dtype=np.float32)

    def gaps(self) -> list[tuple[float, float, bool]]:
        """The ranges of heights that no circle sees whole, and whether even the axis is unseen somewhere there."""
        return [
            (float(lower[1]), float(upper[0]), bool(axis_above[0] - axis_below[1] > self._row))
            for (lower, upper), (axis_below, axis_above) in zip(
                pairwise(self.seen), pairwise(self._on_axis), strict=True
            )
            if upper[0] - lower[1] > self._row
        ]
