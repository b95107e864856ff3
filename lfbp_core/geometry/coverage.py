"""Whether the scan measures all of its volume: each voxel needs rays from every direction of half a turn."""

import numpy as np

from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.selecting import spread_views
from lfbp_core.geometry.vectors import Geometry, central_rays
from lfbp_core.support.arrays import Array, Float64

_SIDE, _HEIGHTS, _VIEWS = 12, 20, 720
_MOST_UNSEEN, _MOST_INCOMPLETE = 0.1, 0.15  # of the cylinder; a slightly misaligned detector leaves less
_NOTICEABLE = np.deg2rad(15)


def _points(geometry: Geometry) -> Float64:
    """Test points (heights, points, 3) as (x, y, z), in the volume's inscribed cylinder.

    The corners are not tested.
    """
    grid = geometry.volume
    halves = (np.array(grid.shape) - 1) * grid.voxel_size / 2
    z, y, x = ((np.arange(count) + 0.5) * 2 / count - 1 for count in (min(grid.shape[0], _HEIGHTS), _SIDE, _SIDE))
    points = np.stack(np.meshgrid(z, y, x, indexing="ij"), axis=-1)[:, np.hypot(y[:, None], x) < 1]
    return np.asarray((points * halves + grid.center)[..., ::-1])


def _seen(geometry: Geometry, points: Float64) -> Array:
    """(views, points): whether each point projects onto the detector."""
    shadows = geometry.matrices @ np.c_[points, np.ones(len(points))].T
    offsets = (
        shadows[:, 1::-1] / np.maximum(shadows[:, 2:], 1e-9) - (np.array(geometry.detector_shape)[:, None] - 1) / 2
    )
    return np.asarray((np.abs(offsets) <= np.array(geometry.detector_shape)[:, None] / 2).all(axis=1))


def _widest_gaps(geometry: Geometry, points: Float64, seen: Array) -> Float64:
    """(points,): for each point, the widest range of directions in which no ray was measured, in radians."""
    rays = points - geometry.vectors[:, None, :3] if geometry.beam == "cone" else central_rays(geometry)[:, None]
    directions = np.broadcast_to(np.arctan2(rays[..., 1], rays[..., 0]) % np.pi, seen.shape)
    ordered = (np.sort(each[flags]) for each, flags in zip(directions.T, seen.T, strict=True))
    return np.array([np.diff(each, append=each[0] + np.pi).max() if len(each) else np.pi for each in ordered])


def why_incomplete(geometry: Geometry) -> str | None:
    """A warning, if the detector misses much of the volume. Angles that the orbit itself lacks do not count."""
    geometry = geometry.select_views(spread_views(geometry, _VIEWS))
    points = _points(geometry)
    views = np.array([_seen(geometry, level).sum(axis=0) for level in points])
    if (unseen := np.mean(views == 0)) > _MOST_UNSEEN:
        return (
            f"No ray passes through {unseen:.0%} of the volume, so nothing is known of it there. Check "
            "detector.center and the volume, which `lfbp inspect --draw` shows."
        )
    if not trace_orbit(geometry).ordinary:
        return None
    level = points[views.sum(axis=1).argmax()]
    seen = _seen(geometry, level)
    lost = _widest_gaps(geometry, level, seen) - _widest_gaps(geometry, level, np.ones_like(seen))
    if (share := float(np.mean(lost > _NOTICEABLE))) > _MOST_INCOMPLETE:
        return (
            f"{share:.0%} of each slice is off the detector for some directions, so grey values and edges are "
            "wrong there. An offset detector needs a full turn, and the volume should be no wider than the view."
        )
    return None
