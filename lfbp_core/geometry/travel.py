"""Scans of long parts, whose views travel along the z axis: a helix, or circles stacked above each other.

Both are recognised from the vectors alone. Moved to one level, their views are an ordinary circular scan.
"""

from dataclasses import dataclass, replace

import numpy as np

from lfbp_core.support.arrays import Float64, Indices, dot, length, unit

LEAST_RISE = 0.25  # of the detector's height; with less, the middle slices still get a whole circular scan
LEAST_TAPER = np.deg2rad(15)  # of a helix's window; a steeper edge would fall between views
_RAYS = 17  # that are tried across a slice
_LEAST_STEP = 0.05  # of the detector's height, between stacked circles
_LEAST_ROWS = 4  # a smaller move is drift or dithering, however few rows the detector has
_UPRIGHT = 0.05  # the sine of the angle by which the detector may lean
_LEAST_TURN, _LEAST_ARC = np.pi / 2, np.deg2rad(150)  # of a helix, and of each stacked circle
_STEADY = 0.98  # the correlation of angle and height; a saddle or a wobble has far less


def rays_across(half_fan: float) -> tuple[Float64, Float64]:
    """Fan angles across the field of view, and `(2, rays)` the depths at which those rays enter and leave it.

    Depths are from the source, over that of the axis.
    """
    fans = half_fan * np.linspace(-1, 1, _RAYS)
    half_chords = np.sqrt(np.maximum(np.sin(half_fan) ** 2 - np.sin(fans) ** 2, 0))
    return fans, np.array([np.cos(fans) * (np.cos(fans) + way * half_chords) for way in (-1, 1)])


@dataclass(frozen=True)
class AxialTravel:
    """Arrays are `(views,)`. Heights are z, in the geometry's unit, and angles are radians.

    levels: the height of the source. In a parallel beam, that of the view's middle.
    bottoms, tops: the heights on the axis between which every column of the view has pixels.
    angles: the source's azimuth. Along a helix it does not wrap round.
    parts: the views of each stacked circle, from the lowest up. A helix has none.
    passes: the views of each way up or down, for a helix that turns back or stops rising. Their angles lie apart.
    """

    levels: Float64
    bottoms: Float64
    tops: Float64
    angles: Float64
    view_height: float  # of the whole detector, at the axis
    parts: tuple[Indices, ...] = ()
    passes: tuple[Indices, ...] = ()

    def one_way(self) -> list["AxialTravel"]:
        """A helix for each of the `passes`, or just this one."""
        return [
            AxialTravel(
                self.levels[views], self.bottoms[views], self.tops[views], self.angles[views], self.view_height
            )
            for views in self.passes
        ] or [self]

    @property
    def middles(self) -> Float64:
        return (self.bottoms + self.tops) / 2

    @property
    def rise(self) -> float:
        return float(np.ptp(self.middles))

    @property
    def turns(self) -> float:
        """Of a helix."""
        return sum(float(np.ptp(each.angles)) for each in self.one_way()) / (2 * np.pi)

    @property
    def feed(self) -> float:
        """How far a helix rises in a turn. It is never negative."""
        return sum(each.rise for each in self.one_way()) / self.turns

    @property
    def pitch(self) -> float:
        """The same, in detector heights."""
        return self.feed / self.view_height

    def largest_feed(self, half_fan: float, period: float) -> float:
        """At which a steady helix just keeps each slice in view for `period` radians. It is 0 if none would do."""
        fans, depths = rays_across(half_fan)
        floors, ceilings = (np.median(edge - self.levels) * depths.ravel() for edge in (self.bottoms, self.tops))
        turns = (period + LEAST_TAPER + np.subtract.outer(np.tile(fans, 2), np.tile(fans, 2))) / (2 * np.pi)
        return max(0.0, float((np.subtract.outer(ceilings, floors) / turns).min()))


def winds_steadily(angles: Float64, heights: Float64) -> bool:
    """Whether views in this order, with these unwrapped angles, follow a helix."""
    turn = np.ptp(angles)
    if turn < _LEAST_TURN or np.abs(np.diff(angles)).sum() > 2 * turn:
        return False
    return bool(abs(np.corrcoef(angles, heights)[0, 1]) > _STEADY)


def _heights_on_axis(beam: str, sources: Float64, points: Float64) -> Float64:
    """Where the rays to these points of the detector pass the axis."""
    rays = sources if beam == "parallel" else points - sources
    ahead = unit(sources[:, :2])
    return np.asarray(points[:, 2] - rays[:, 2] * dot(points[:, :2], ahead) / dot(rays[:, :2], ahead))


def _arc(angles: Float64) -> float:
    ordered = np.sort(angles % (2 * np.pi))
    return float(2 * np.pi - np.diff(ordered, append=ordered[0] + 2 * np.pi).max())


def _as_stack(travel: AxialTravel, least_move: float) -> AxialTravel | None:
    middles, height = travel.middles, travel.view_height
    order = np.argsort(middles, kind="stable")
    steps = np.flatnonzero(np.diff(middles[order]) > max(_LEAST_STEP * height, least_move))
    parts = tuple(np.sort(part) for part in np.split(order, steps + 1))
    circles = all(_arc(travel.angles[part]) > _LEAST_ARC and np.ptp(middles[part]) < height / 4 for part in parts)
    in_turn = all(np.ptp(part) < len(part) for part in parts)
    if len(parts) > 1 and circles and (in_turn or travel.rise >= LEAST_RISE * height):
        return replace(travel, parts=parts)
    return None


def _as_helix(travel: AxialTravel, least_move: float) -> AxialTravel | None:
    middles = travel.middles
    source_follows = np.ptp(travel.levels - middles) < travel.rise / 4
    if travel.rise < max(LEAST_RISE * travel.view_height, least_move) or not source_follows:
        return None
    for order, most_step in ((np.arange(len(middles)), np.pi), (np.argsort(middles, kind="stable"), np.pi / 4)):
        angles = np.unwrap(travel.angles[order])
        # Sorted by height, the views of a saddle can leap round the axis as steadily as a helix turns.
        if winds_steadily(angles, middles[order]) and np.quantile(np.abs(np.diff(angles)), 0.9) < most_step:
            return replace(travel, angles=angles[np.argsort(order)])
    return None


def _as_passes(travel: AxialTravel, least_move: float) -> AxialTravel | None:
    """A helix that is not steady. Each pass makes a turn or more, which those of a saddle or a wobble do not."""
    middles = travel.middles
    moving = np.flatnonzero(np.abs(np.diff(middles)) > 1e-3 * least_move)
    ways = np.sign(np.diff(middles)[moving])
    passes = np.split(np.arange(len(middles)), moving[1:][ways[1:] != ways[:-1]])
    angles = np.empty(len(middles))
    start = 0.0
    for views in passes:
        own = np.unwrap(travel.angles[views])
        rises = np.ptp(middles[views]) >= max(LEAST_RISE * travel.view_height, least_move)
        if not rises or np.ptp(own) < 1.9 * np.pi or np.abs(np.diff(own)).sum() > 1.01 * np.ptp(own):
            return None
        angles[views] = own + 2 * np.pi * np.ceil((start - own.min()) / (2 * np.pi))
        start = angles[views].max() + np.pi
    source_follows = np.ptp(travel.levels - middles) < travel.rise / 4
    return replace(travel, angles=angles, passes=tuple(passes)) if source_follows else None


def find_travel(beam: str, vectors: Float64, detector_shape: tuple[int, int]) -> AxialTravel | None:
    """The helix or the stack that an upright detector follows about the z axis, if any."""
    rows, columns = detector_shape
    sources, middles, across, down = np.split(vectors, 4, axis=1)
    if rows < 2 or len(vectors) < 4 or np.ptp(middles[:, 2]) == 0:
        return None
    upright = np.abs(unit(np.cross(across, down))[:, 2]).max() < _UPRIGHT and np.abs(unit(down)[:, 2]).min() > 0.9
    if not upright or length(sources[:, :2]).min() == 0:
        return None
    up = down * np.sign(down[:, 2:])
    corners = [middles + across * way * (columns - 1) / 2 for way in (-1, 1)]
    bottoms, tops, above = (
        np.array(
            [_heights_on_axis(beam, sources, corner + up * (way * (rows - 1) / 2 + more)) for corner in corners]
        )
        for way, more in ((-1, 0), (1, 0), (1, 1))
    )
    row = float(np.median(above - tops))
    outward = sources if beam == "cone" else -sources
    levels = sources[:, 2] if beam == "cone" else _heights_on_axis(beam, sources, middles)
    angles = np.arctan2(outward[:, 1], outward[:, 0])
    travel = AxialTravel(levels, bottoms.max(axis=0), tops.min(axis=0), angles, rows * row)
    if travel.rise < _LEAST_ROWS * row:
        return None
    least_move = _LEAST_ROWS * row
    return _as_stack(travel, least_move) or _as_helix(travel, least_move) or _as_passes(travel, least_move)
