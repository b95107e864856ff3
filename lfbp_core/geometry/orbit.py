"""The source's path, recovered from the vectors alone, so that any geometry gets a classical filter."""

from dataclasses import dataclass

import numpy as np

from lfbp_core.geometry.vectors import Geometry, central_rays, view_origins
from lfbp_core.support.arrays import Float64, dot, length, unit

TURN = 2 * np.pi
_SAME_STATION = 0.02  # of the usual angular step; a repeated angle comes back within this
_GAPS_IN_A_HOLE = 2.5  # usual steps; a single dropped view leaves 2, and its neighbours share its weight
_LEAST_COVERAGE = np.deg2rad(165)
_SMALLEST_HOLE = np.deg2rad(3)  # in a dense scan, neighbours can bridge this much too


@dataclass(frozen=True)
class Orbit:
    """Angles are radians about `axis`. For a parallel beam the source counts as one unit from the origin."""

    axis: Float64  # (3,)
    sources: Float64  # (views, 3)
    azimuths: Float64  # (views,)
    steps: Float64  # (views,): the angle that each view stands for; repeated views share theirs
    velocities: Float64  # (views, 3): the source's motion per radian
    holes: Float64  # (n, 2): start and width of each stretch with no views

    @property
    def coverage(self) -> float:
        return float(self.steps.sum())

    @property
    def misses_wedge(self) -> bool:
        """Whether this is a limited-angle scan, which leaves a wedge of frequencies unmeasured."""
        return self.coverage < _LEAST_COVERAGE

    @property
    def radii(self) -> Float64:
        return length(np.cross(self.sources, self.axis))

    @property
    def in_plane(self) -> bool:
        """Whether the source stays near the plane through the origin, where opposite views repeat rays."""
        return bool(np.abs(unit(self.sources) @ self.axis).max() < np.sin(np.deg2rad(5)))

    @property
    def ordinary(self) -> bool:
        """Whether this is ordinary CT: a source that circles the z axis, level with the origin."""
        return self.in_plane and bool(abs(self.axis[2]) > 0.99)

    @property
    def level(self) -> bool:
        """Whether the source keeps its height along the axis, as the textbook filter assumes."""
        return bool(np.ptp(self.sources @ self.axis) < 0.02 * length(self.sources).mean())


def _axis(sources: Float64) -> Float64:
    scale = length(sources).mean()
    if np.abs(sources[:, 2]).max() > 1e-9 * scale:
        # The normal of the path's own plane or, for a straight path, of its plane with the origin.
        for points in (sources - sources.mean(axis=0), sources):
            spreads, directions = np.linalg.eigh(points.T @ points)
            if spreads[1] > 1e-10 * max(spreads[2], 1e-6 * scale**2):
                return np.asarray(directions[:, 0])
        return unit(np.cross(sources[0], np.eye(3)[np.abs(sources[0]).argmin()]))
    return np.array([0.0, 0.0, 1.0])


def _azimuths(tangents: Float64, axis: Float64) -> Float64:
    """Each view's angle about the axis. 0 lies in the widest gap, so that no run of views wraps round."""
    first = unit(tangents[length(tangents).argmax()])
    azimuths = np.arctan2(tangents @ np.cross(axis, first), tangents @ first) % TURN
    ordered = np.sort(azimuths)
    gaps = _gaps_after(ordered)
    return np.asarray((azimuths - ordered[gaps.argmax()] - gaps.max() / 2) % TURN)


def _gaps_after(ordered: Float64) -> Float64:
    return np.diff(ordered, append=ordered[0] + TURN)


def _usual_gap(azimuths: Float64) -> float:
    gaps = _gaps_after(np.sort(azimuths))
    # A high quantile ignores both the near-zero gaps of repeated turns and the few real holes.
    return float(np.quantile(gaps[gaps > 1e-7], 0.9, method="lower"))


class _Stations:
    """Groups the views that share nearly one angle, as on repeated turns.

    Each group is a station, in order of angle.
    """

    def __init__(self, azimuths: Float64) -> None:
        self.usual_gap = _usual_gap(azimuths)
        order = np.argsort(azimuths)
        starts_anew = np.diff(azimuths[order], prepend=azimuths.min()) > _SAME_STATION * self.usual_gap
        self.of_view = np.empty(len(order), dtype=np.int64)
        self.of_view[order] = np.cumsum(starts_anew)
        self.counts = np.bincount(self.of_view)
        self.angles = self.mean(azimuths)
        self.gap_after = _gaps_after(self.angles)
        self.hole_after = self.gap_after > max(_GAPS_IN_A_HOLE * self.usual_gap, _SMALLEST_HOLE)

    def mean(self, values: Float64) -> Float64:
        return np.asarray(np.bincount(self.of_view, values) / self.counts)

    def reaches(self) -> tuple[Float64, Float64]:
        """The angular range that each station covers, before and after it: half the step to its neighbour, unless a
        hole lies between.
        """
        after = self.gap_after
        before = np.roll(self.gap_after, 1)
        hole_before = np.roll(self.hole_after, 1)
        return (
            np.where(hole_before, np.where(self.hole_after, self.usual_gap, after), before) / 2,
            np.where(self.hole_after, np.where(hole_before, self.usual_gap, before), after) / 2,
        )

    def steps(self) -> Float64:
        """The angle that each view stands for."""
        return np.asarray((np.add(*self.reaches()) / self.counts)[self.of_view])

    def holes(self) -> Float64:
        """`(n, 2)`: the start and the width of each range of angles that no station covers."""
        before, after = self.reaches()
        spans = np.stack([self.angles + after, self.gap_after - after - np.roll(before, -1)], axis=1)
        return np.asarray(spans[self.hole_after])

    def slope(self, values: Float64) -> Float64:
        """The change of each view's value per radian, by central differences that never span a hole."""
        means = self.mean(values)
        rise = np.where(self.hole_after, 0, np.roll(means, -1) - means)
        run = np.where(self.hole_after, 0, self.gap_after)
        return np.asarray(((rise + np.roll(rise, 1)) / np.maximum(run + np.roll(run, 1), 1e-12))[self.of_view])


def _velocities(sources: Float64, axis: Float64, stations: _Stations) -> Float64:
    """The source's motion per radian: round the axis, away from it, and along it."""
    tangents = np.cross(axis, sources)
    widening = stations.slope(length(tangents))
    rising = stations.slope(dot(sources, axis))
    return np.asarray(tangents + widening[:, None] * unit(np.cross(tangents, axis)) + rising[:, None] * axis)


def trace_orbit(geometry: Geometry) -> Orbit:
    """For a helical or a stacked scan, this is the circle that its views make when moved to one level."""
    is_cone = geometry.beam == "cone"
    sources = geometry.vectors[:, :3] - view_origins(geometry) if is_cone else -central_rays(geometry)
    axis = _axis(sources)
    azimuths = _azimuths(np.cross(axis, sources), axis)
    stations = _Stations(azimuths)
    return Orbit(axis, sources, azimuths, stations.steps(), _velocities(sources, axis, stations), stations.holes())
