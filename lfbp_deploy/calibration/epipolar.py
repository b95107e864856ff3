"""Epipolar lines: in laminography no rays repeat, but two views agree on each plane through both sources.

In that plane, they have the same sum along any line that is parallel to the sources' baseline (Clackdoyle, 2013).
A plate is wider than the view, so only the stretch of the line that both views see is summed. A bulky part's
shadows lie far apart along the line, so for it the two sums differ even with the right geometry.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.support.arrays import Float64, Indices, length, unit
from lfbp_deploy.calibration.pairs import Pairs, second_difference, with_neighbours
from lfbp_deploy.calibration.scales import Scale
from lfbp_deploy.calibration.shadows import along_lines

_POINTS, _LEAST_VIEWS = 2**18, 4  # at one scale
_APART = (1 / 2, 1 / 4, 1 / 8)  # the two views of a pair, as shares of the scan
_STEP = 2.0  # pixels along a line
_LONG = 128  # pixels; on shorter lines, the fading at the ends shifts slanted shadows as a wrong tilt would
_LEAST_LENGTH = 0.15  # of the longest line


@dataclass(frozen=True)
class EpipolarLines:
    """views, partners: (groups, n) of `scale`. The lines lie across the `axis`, in the volume's middle."""

    scale: Scale
    axis: Float64
    views: Indices
    partners: Indices

    @classmethod
    def of(cls, scale: Scale) -> Self:
        count = len(scale.values)
        side = max(scale.values.shape[1:])
        each = int(np.clip(_POINTS * _STEP / (len(_APART) * side**2), _LEAST_VIEWS, 24))
        each = min(each, max(1, count // 2))
        apart = np.array(_APART)[:, None]
        views = ((np.arange(each) + 2 * apart - 0.2) / each * count * np.where(apart == 0.5, 0.5, 1)).astype(
            int
        ) % count
        partners = (views + np.maximum(1, np.round(apart * count).astype(int))) % count
        return cls(scale, trace_orbit(scale.stated).axis, views, partners)

    def _sums(self, vectors: Float64, images: Indices) -> Float64:
        """`(3, groups, n, lines)`: each line's mean in our `images`, that in the partner, and its length."""
        geometry = self.scale.geometry(vectors)
        side = max(geometry.detector_shape)
        middle = self.axis * (self.axis @ geometry.volume.center[::-1])
        along = unit(geometry.vectors[self.partners, :3] - geometry.vectors[self.views, :3])
        aside = unit(np.cross(self.axis, along))
        matrices = geometry.matrices[self.views]
        # How the shadow moves in pixels, for a step of unit length from the origin.
        slopes = matrices[..., :2, :3] - matrices[..., :2, 3:] * matrices[..., 2:, :3]
        onward, sideways = (np.einsum("gnij,gnj->gni", slopes, way) for way in (along, aside))
        speeds = np.maximum(length(onward), 1e-12)
        spacings = np.abs(onward[..., 0] * sideways[..., 1] - onward[..., 1] * sideways[..., 0]) / speeds
        steps = along * (_STEP / speeds)[..., None]
        count = round(1.3 * side / _STEP)
        lines = (np.arange(side) - side / 2)[:, None] * (aside / np.maximum(spacings, 1e-12)[..., None])[:, :, None]
        starts = middle + lines - (count - 1) / 2 * steps[:, :, None]
        sums = np.empty((*self.views.shape, 3, side))
        for at in np.ndindex(self.views.shape):
            both = geometry.matrices[[self.views[at], self.partners[at]]]
            first, second = self.scale.values[images[at]], self.scale.values[self.partners[at]]
            along_lines(first, second, both, starts[at], steps[at], count, sums[at])
        sums[:, :, :2] /= np.maximum(sums[:, :, 2:], 1e-9)
        return np.moveaxis(sums, 2, 0)

    def pairs(self, vectors: Float64) -> Pairs:
        ours, theirs, lengths = self._sums(vectors, self.views)
        pairs = Pairs(ours, theirs, lengths > _LEAST_LENGTH * lengths.max(), np.zeros_like(ours))
        return pairs._replace(bias=pairs.bias * max(1, _LONG / ours.shape[-1]) ** 2)

    def noise(self, vectors: Float64) -> Float64:
        neighbours = with_neighbours(self.views, len(self.scale.values))
        return second_difference([self._sums(vectors, each)[0] for each in neighbours])
