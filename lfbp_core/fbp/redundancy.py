"""Weights that count every line once, however often the scan measured it.

Two rays in opposite directions measure the same line. Each gets a score s, and its weight is
s / (s + s_opposite). The score falls to 0 as sin^2 near the ends of a short scan, which generalises Parker's
weights (1982), and near the inner edge of an offset detector, which gives Wang's (2002).

On a tilted orbit no line is measured twice. But opposite views still see a voxel on opposite sides of the axis, so
an offset detector's weights still add up to one.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lfbp_core.geometry.offset import columns_cross_axis, widening
from lfbp_core.geometry.orbit import TURN, Orbit, trace_orbit
from lfbp_core.geometry.vectors import Geometry, origin_pixels, split_vectors
from lfbp_core.support.arrays import Float64, Indices, dot, length, unit

_ARC_FADE = np.deg2rad(30)


def _fade(distance: Float64, width: float) -> Float64:
    return np.asarray(np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2)


def _arc_score(orbit: Orbit, azimuths: Float64) -> Float64:
    score = np.ones(azimuths.shape)
    for start, width in orbit.holes:
        past = (azimuths - start) % TURN
        score *= _fade(np.minimum(past - width, TURN - past), _ARC_FADE)
    return score


class Redundancy:
    """Computes the weights only for the views that are asked for, since a table of them all can exceed memory."""

    def __init__(self, geometry: Geometry, orbit: Orbit) -> None:
        self._geometry = geometry
        self._orbit = orbit
        self._radii = orbit.radii
        self._before, self._after = widening(geometry)
        self._origins = origin_pixels(geometry)
        self._offset = bool(self._before or self._after)
        self._in_plane = orbit.in_plane
        self.varies = self._offset or (self._in_plane and len(orbit.holes) > 0)
        along_rows = self.varies and columns_cross_axis(geometry, orbit)
        self.columns = self._before + geometry.detector_shape[1] + self._after if along_rows else 1
        self._elliptical = geometry.beam == "cone" and np.ptp(self._radii) > 1e-6 * self._radii.max()

    def _ray_positions(self, views: Indices, columns: Float64) -> tuple[Float64, Float64]:
        """Signed distance from the axis and fan angle of the mid-plane rays, both `(views, columns)`."""
        geometry = self._geometry
        axis = self._orbit.axis
        sources = self._orbit.sources[views]
        source, middle, across, down = (part[views] for part in split_vectors(geometry))
        outward = unit(sources - np.outer(sources @ axis, axis))
        sideways = np.cross(axis, outward)
        at_axis = self._origins[views, 1:]
        shift = columns - at_axis
        if geometry.beam == "parallel":
            return shift * dot(across, sideways)[:, None], np.zeros(shift.shape)
        rows, count = geometry.detector_shape
        hit = middle + (at_axis - (count - 1) / 2) * across
        hit = hit + (self._origins[views, :1] - (rows - 1) / 2) * down
        depth = length(hit - source)[:, None] - shift * dot(across, outward)[:, None]
        fan = np.arctan2(shift * dot(across, sideways)[:, None], depth)
        return self._radii[views, None] * np.sin(fan), fan

    @cached_property
    def _overlap(self) -> tuple[float, float]:
        """How far past the axis an offset detector reaches, and the width over which it fades."""
        ends = np.array([0.0, self._geometry.detector_shape[1] - 1])[:: 1 if self._before else -1]
        near, far = self._ray_positions(np.arange(self._geometry.views), ends)[0].T
        reach = float(np.abs(far).min())
        overlap = max(float(-(near * np.sign(far)).max()), 1e-3 * reach)
        width = overlap * (2 if getattr(self._geometry, "fades_across_overlap", True) else 1)
        return overlap, min(width, reach - overlap) if reach > overlap else width

    def __call__(self, views: Indices) -> Float64:
        """`(len(views), columns)`, for the widened detector."""
        orbit = self._orbit
        if not self.varies:
            return np.full((len(views), 1), min(1.0, np.pi / orbit.coverage))
        distance: Float64 = np.zeros((len(views), 1))
        fan = distance
        if self.columns > 1:
            distance, fan = self._ray_positions(views, np.arange(self.columns, dtype=np.float64) - self._before)
        own: Float64 = np.ones((1, 1))
        other = own
        if self._in_plane:
            here = orbit.azimuths[views, None]
            opposite = here + np.pi - 2 * fan
            for _ in range(8 * self._elliptical):  # the ray leaves an ellipse at another angle than it entered
                radius = np.interp(opposite, orbit.azimuths, self._radii, period=TURN)
                opposite = here + np.pi - fan - np.arcsin(np.clip(distance / radius, -1, 1))
            own, other = _arc_score(orbit, here), _arc_score(orbit, opposite)
        if self._offset:
            toward_far = distance * np.sign(distance[:, [-1 if self._before else 0]])
            overlap, width = self._overlap
            own, other = own * _fade(overlap + toward_far, width), other * _fade(overlap - toward_far, width)
        return np.asarray(own / np.maximum(own + other, 1e-30)) * (1 if self._in_plane else TURN / orbit.coverage)


class StackedRedundancy:
    """The same for stacked circles, each of which has the weights that it would have alone."""

    def __init__(self, geometry: Geometry, parts: Sequence[Indices]) -> None:
        circles = [geometry.select_views(part) for part in parts]
        margins = widening(geometry)
        self._circles = [Redundancy(circle, trace_orbit(circle)) for circle in circles]
        self._extra = [np.subtract(margins, widening(circle)) for circle in circles]
        self.varies = any(circle.varies for circle in self._circles)
        self.columns = geometry.detector_shape[1] + sum(margins) if self.varies else 1
        self._part, self._place = np.empty((2, geometry.views), dtype=np.int64)
        for number, part in enumerate(parts):
            self._part[part] = number
            self._place[part] = np.arange(len(part))

    def __call__(self, views: Indices) -> Float64:
        weights = np.empty((len(views), self.columns))
        for number in np.unique(self._part[views]):
            chosen = self._part[views] == number
            own = self._circles[number](self._place[views[(chosen)]])
            weights[chosen] = np.pad(own, [(0, 0), self._extra[number]], "edge") if own.shape[1] > 1 else own
        return weights
