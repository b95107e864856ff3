"""The source's path, recovered from the vectors alone, so that any geometry gets a classical filter."""

from dataclasses import dataclass

import numpy as np

from ._geometry import Geometry, central_rays, dot, length, unit
from ._types import Float64

TURN = 2 * np.pi
_SMALLEST_HOLE = np.deg2rad(3)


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


def _usual_gap(gaps: Float64) -> float:
    # A high quantile ignores both the near-zero gaps of repeated turns and the few real holes.
    return float(np.quantile(gaps[gaps > 1e-7], 0.9, method="lower"))


def trace_orbit(geometry: Geometry) -> Orbit:
    sources = geometry.vectors[:, :3] if geometry.beam == "cone" else -central_rays(geometry)
    axis = _axis(sources)
    tangents = np.cross(axis, sources)
    first = unit(tangents[length(tangents).argmax()])
    azimuths = np.arctan2(tangents @ np.cross(axis, first), tangents @ first) % TURN

    # Views at nearly the same angle form one station. Start after the widest gap, so that none wraps round.
    ordered = np.sort(azimuths)
    gaps = np.diff(ordered, append=ordered[0] + TURN)
    usual = _usual_gap(gaps)
    azimuths = (azimuths - ordered[gaps.argmax()] - gaps.max() / 2) % TURN
    order = np.argsort(azimuths)
    station = np.empty(len(order), dtype=np.int64)
    station[order] = np.cumsum(np.diff(azimuths[order], prepend=azimuths.min()) > 0.02 * usual)
    counts = np.bincount(station)
    angles = np.bincount(station, azimuths) / counts

    after = np.diff(angles, append=angles[0] + TURN)
    is_hole = after > max(2.5 * usual, _SMALLEST_HOLE)
    before, follows_hole = np.roll(after, 1), np.roll(is_hole, 1)
    reach_after = np.where(is_hole, np.where(follows_hole, usual, before), after) / 2
    reach_before = np.where(follows_hole, np.where(is_hole, usual, after), before) / 2
    holes = np.stack([angles + reach_after, after - reach_after - np.roll(reach_before, -1)], axis=1)[is_hole]

    def slope(values: Float64) -> Float64:
        means = np.bincount(station, values) / counts
        ahead = np.where(is_hole, 0, np.roll(means, -1) - means)
        span = np.where(is_hole, 0, after)
        return np.asarray(((ahead + np.roll(ahead, 1)) / np.maximum(span + np.roll(span, 1), 1e-12))[station])

    outward = unit(np.cross(tangents, axis))
    velocities = tangents + slope(length(tangents))[:, None] * outward + slope(dot(sources, axis))[:, None] * axis
    steps = ((reach_after + reach_before) / counts)[station]
    return Orbit(axis, sources, azimuths, steps, velocities, holes)
