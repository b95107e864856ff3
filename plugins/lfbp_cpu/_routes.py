"""Picks the fastest way to back-project a geometry, from a model of what each way costs."""

from typing import Literal, NamedTuple

import numpy as np

from lfbp_core.support.arrays import ceil_div

from ._sectors import Division
from ._sinograms import slice_rows

Way = Literal["exact", "volume", "slices", "gridding"]  # the middle two are two-stage back-projection
_LEAST_GAIN = 1.3  # less is not worth an approximation
_LEAST_VIEWS = 3  # in a sector


class Route(NamedTuple):
    way: Way
    gain: float = 1.0  # over the exact kernels
    why_exact: str | None = None


def _costs(division: Division, sectors: int, *, gridding: bool) -> dict[Way, float]:
    """Nanoseconds, for each way that is open.

    The factors were fitted to 56 random geometries, on two threads of a Zen 3. Most are right to a third, and
    the worst to a factor of 2. That of `few` is scaled to its kernel's present speed.
    """
    geometry, (du, dt, dv) = division.geometry, division.pitches
    (depth, height, width), (dz, dy, dx) = geometry.volume.shape, geometry.volume.voxel_size
    views = geometry.views
    area = height * width
    rows = depth * dz / dv + 8
    cells = views * area * dx * dy / (du * dt)
    pixels = views * geometry.detector_shape[1]
    stages = (0.035 * cells + 3.2 * pixels) * rows + sectors * area * (0.4 * depth + 3.6)
    costs: dict[Way, float] = {"volume": stages + 9e3 * views + 1.4e6}
    if slice_rows(geometry) is None:
        upright = views * area * (0.21 * depth + 10)
        general = 0.32 * views * area * depth + 2.6 * pixels * rows
        return costs | {"exact": upright if depth >= 32 else general}
    stack = 0.46 * views * area * ceil_div(depth, 8)
    few = 0.18 * views * area * depth
    costs["exact"] = (stack + 3.2 * pixels * depth if depth >= 4 else few + 13 * pixels * depth) + 4e5
    if geometry.beam == "cone":  # only the kernels for slices can weight a fan by L0 / L, for its projector
        del costs["volume"]
    costs["slices"] = depth * (0.069 * cells + 2.5 * sectors * area + 27 * pixels) + 1.5e6
    if gridding:
        costs["gridding"] = (depth + depth % 2) * (4.4 * area + 28 * pixels) + 26 * (area + pixels) + 1.1e6
    return costs


def choose_route(division: Division, *, gridding: bool) -> Route:
    """gridding: whether that is open."""
    why = division.why_unsuited()
    if why:
        return Route("exact", why_exact=why)
    sectors = len(np.unique(division.numbers))
    costs = _costs(division, sectors, gridding=gridding)
    best = min(costs, key=costs.__getitem__)
    if (gain := costs["exact"] / costs[best]) < _LEAST_GAIN or division.geometry.views < _LEAST_VIEWS * sectors:
        return Route("exact", why_exact="nothing else is much faster with this many views and these voxels")
    return Route(best, gain)
