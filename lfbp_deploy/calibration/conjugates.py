"""Conjugate rays: in ordinary CT, each ray measures the same line as one that runs the opposite way.

Away from the plane of the sources, the two only cross where they pass the axis, which is nearly as good.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import map_coordinates

from lfbp_core import Geometry
from lfbp_core.geometry.orbit import TURN, trace_orbit
from lfbp_core.geometry.vectors import split_vectors
from lfbp_core.support.arrays import Array, Float64, Indices, unit
from lfbp_deploy.calibration.pairs import Pairs, second_difference, with_neighbours
from lfbp_deploy.calibration.scales import Scale
from lfbp_deploy.calibration.shadows import at_points

_RAYS = 2**14  # at one scale
_GROUPS, _LEAST_VIEWS = (4, 8), 8
_TRIED_COLUMNS = 24
_REACH = 1.6  # steps past the last view; enough to meet the first one of a half turn
_HOLE = 2.7  # times the usual step; golden angles leave steps of up to 2.62 times the least
_CROSSING = 1.0  # rows
_MARGIN = 1.5  # pixels at the edge, where the blur is wrong
# Rays lie evenly between the pixels, so that no geometry gains from where interpolation averages the noise.
_SPACING, _GOLDEN = 1.09, 0.618034


def plane_of(geometry: Geometry) -> Array:
    """(3,), complex. Its product with a vector is that vector's part at right angles to the axis."""
    axis = np.eye(3)[2] if (orbit := trace_orbit(geometry)).ordinary else orbit.axis
    first = unit(np.cross(np.eye(3)[np.abs(axis).argmin()], axis))
    return np.asarray(first + 1j * np.cross(axis, first))


def _nearest_views(angles: Float64, wanted: Float64) -> tuple[Indices, Indices, Float64, Array]:
    """The views on either side of each wanted angle, the share of the second, and whether they are near enough."""
    order = np.argsort(angles)
    ordered = angles[order]
    gaps = np.maximum(np.diff(ordered), 1e-9)
    before = np.clip(np.searchsorted(ordered, wanted) - 1, 0, len(gaps) - 1)
    shares = (wanted - ordered[before]) / gaps[before]
    known = (np.abs(shares - 0.5) < 0.5 + _REACH) & (gaps[before] < _HOLE * np.sort(gaps)[len(gaps) * 3 // 4])
    return order[before], order[before + 1], shares.clip(-_REACH, 1 + _REACH), known


def _on_circle(angles: Float64, wanted: Float64) -> tuple[Float64, Float64]:
    """Both within one turn, which starts in the middle of the widest gap."""
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[0] + TURN)
    start = ordered[gaps.argmax()] + gaps.max() / 2
    return (angles - start) % TURN, (wanted - start) % TURN


def _on_helix(angles: Float64, levels: Float64, wanted: Float64, heights: Float64) -> tuple[Float64, Float64]:
    """Both without wrapping round. Each wanted angle lies in the turn that is nearest to its height."""
    angles = np.unwrap(angles)
    order = np.argsort(levels)
    nearest = np.interp(heights, levels[order], angles[order])
    return angles, wanted + TURN * np.round((nearest - wanted) / TURN)


@dataclass(frozen=True)
class ConjugateRays:
    """views: (groups, n) of `scale`. rows: (groups,). columns: (groups, places). other: where the partners are."""

    scale: Scale
    other: Scale
    plane: Array
    is_helix: bool
    views: Indices
    rows: Float64
    columns: Float64

    @classmethod
    def of(cls, scale: Scale, other: Scale, plane: Array, is_helix: bool, under: Sequence[Float64]) -> Self | None:
        """Rays that have a partner `under` each of these vectors, if any do. Their rows show detail."""
        count, height, width = scale.values.shape
        matrices = scale.geometry(under[0]).matrices
        axis = np.median(matrices[:, 0, 3]) if not is_helix else width / 2
        tried = np.unique(np.r_[np.linspace(0, width - 1, _TRIED_COLUMNS), np.clip(axis, 0, width - 1)])
        levels = np.arange(height, dtype=float) if other is not scale else np.array([(height - 1) / 2])
        every = np.tile(np.arange(count), (len(levels), 1))
        trial = cls(scale, other, plane, is_helix, every, levels, np.tile(tried, (len(levels), 1)))
        known = np.all([trial._partners(vectors, 0.0)[1] for vectors in under], axis=0)
        if not known.any():
            return None
        views = np.flatnonzero(known.any(axis=(0, 2)))
        reached = np.flatnonzero(known.any(axis=(0, 1)))
        first, last = tried[np.clip(reached[[0, -1]] + (-1, 1), 0, len(tried) - 1)]
        columns = np.arange(max(int(first), 1), min(last, width - 2), _SPACING)
        if len(columns) < 4:
            return None
        groups = min(height, int(np.clip(_RAYS / (len(columns) * min(len(views), _LEAST_VIEWS)), *_GROUPS)))
        detail = np.diff(scale.values[:: max(1, count // 16)]).std(axis=(0, 2)) * known.any(axis=(1, 2)) + 1e-30
        totals = np.cumsum(np.r_[0, detail])
        rows = np.interp((np.arange(groups) + 0.5) / groups * totals[-1], totals, np.arange(height + 1) - 0.5)
        rows = np.round(rows) + (np.arange(groups) + 0.5) / groups - 0.5
        if other is scale and not is_helix:  # only in the plane of the sources are the pairs exact
            level = np.median(matrices[:, 1, 3])
            rows[np.abs(rows - level).argmin()] = level
        each = min(len(views), max(_LEAST_VIEWS, _RAYS // (groups * len(columns))))
        offsets = (0.5 + _GOLDEN * np.arange(groups)[:, None]) % 1
        chosen = views[((np.arange(each) + offsets) * len(views) / each).astype(int)]
        return replace(trial, views=chosen, rows=rows.clip(0, height - 1), columns=columns + offsets)

    def _ours(self, views: Indices) -> Float64:
        places = np.broadcast_arrays(views[:, :, None], self.rows[:, None, None], self.columns[:, None])
        return np.asarray(map_coordinates(self.scale.values, places, np.float64, order=1, mode="nearest"))

    @cached_property
    def axis(self) -> Float64:
        return np.cross(self.plane.real, self.plane.imag)

    @cached_property
    def _own(self) -> Float64:
        return self._ours(self.views)

    def _partners(self, vectors: Float64, margin: float) -> tuple[Array, Array, Array, Array | bool]:
        ours = self.scale.geometry(vectors)
        theirs = ours if self.other is self.scale else self.other.geometry(vectors)
        height, width = ours.detector_shape
        source, middle, across, down = (part[self.views][:, :, None] for part in split_vectors(ours))
        pixels = middle + (self.rows - (height - 1) / 2)[:, None, None, None] * down
        pixels = pixels + (self.columns - (width - 1) / 2)[:, None, :, None] * across
        rays = pixels - source if ours.beam == "cone" else np.broadcast_to(source, pixels.shape)
        onward = rays @ self.plane
        points = pixels - rays * (pixels @ self.plane / onward).real[..., None]  # where each passes the axis
        sources = theirs.vectors[:, :3] @ self.plane * (1 if ours.beam == "cone" else -1)
        wanted = np.angle(onward)
        del pixels, rays
        if ours.beam == "cone":  # the partner's source lies where the ray leaves the orbit
            nearest = points @ self.plane
            radii = np.abs(sources)
            for _ in range(3 if np.ptp(radii) > 0.02 * radii.max() else 1):
                radius = np.interp(wanted, np.angle(sources), radii, period=TURN) if _ else radii.mean()
                chord = np.sqrt(np.maximum(radius**2 - np.abs(nearest) ** 2, 0))
                wanted = np.angle(nearest + onward / np.abs(onward) * chord)
        if self.is_helix:
            levels = theirs.vectors[:, 2 if ours.beam == "cone" else 5]
            angles, wanted = _on_helix(np.angle(sources), levels, wanted, points[..., 2])
        else:
            angles, wanted = _on_circle(np.angle(sources), wanted)
        before, after, shares, known = _nearest_views(angles, wanted)
        seen = np.empty((2, 2, shares.size))
        for views, out in zip((before, after), seen, strict=True):
            at_points(self.other.values, theirs.matrices, views.ravel(), points.reshape(-1, 3), out)
        first, second = seen.reshape(2, 2, *shares.shape)
        known &= np.minimum(first[1], second[1]) > margin
        exact: Array | bool = True
        if ours.beam == "cone":  # the two rays cross at an angle, and so part by some rows within the object
            heights = (theirs.vectors[:, :3] @ self.axis)[before] + source @ self.axis
            slopes = np.abs(2 * points @ self.axis - heights) / radii.mean()
            exact = slopes * width / 4 * self.scale.binning[1] / self.scale.binning[0] < _CROSSING
        values = first[0] + shares * (second[0] - first[0])
        return values.astype(np.float32), known, shares.astype(np.float32), exact  # a fit holds many

    def pairs(self, vectors: Float64) -> Pairs:
        return Pairs(self._own, *self._partners(vectors, _MARGIN))

    def noise(self, vectors: Float64) -> Float64:
        return second_difference([self._ours(each) for each in with_neighbours(self.views, len(self.scale.values))])
