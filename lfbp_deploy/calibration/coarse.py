"""Fewer views and larger pixels, for fits that would be slow on the whole scan."""

import math

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.arrays import Float32, Indices, binned

_MOST_VIEWS = 360
_LARGE_VIEW = 2**18  # pixels; fewer such views hold as much evidence


def coarsened(geometry: Geometry, factor: int) -> Geometry:
    """The geometry of views that are `binned` by `factor`, with voxels to match."""
    sides, grid = geometry.detector_shape, geometry.volume
    factors = (min(factor, sides[0]), min(factor, sides[1]))
    rows, columns = (side // each for side, each in zip(sides, factors, strict=True))
    kept = reframe(geometry, slice(0, rows * factors[0]), slice(0, columns * factors[1]))
    shape = [max(1, side // factor) for side in grid.shape]
    sizes = [size * min(factor, side) for size, side in zip(grid.voxel_size, grid.shape, strict=True)]
    return with_pixels(kept, (rows, columns), factors).with_volume(VolumeGrid(shape, sizes, grid.center))  # type: ignore[arg-type]


def reduced(views: Float32, factor: int) -> Float32:
    return np.stack([binned(view, *(min(factor, side) for side in view.shape)) for view in views])


def sampled_views(geometry: Geometry) -> Indices:
    """Views that are spread evenly over the angles."""
    most = _MOST_VIEWS // (2 if math.prod(geometry.detector_shape) > _LARGE_VIEW else 1)
    order = np.argsort(trace_orbit(geometry).azimuths, kind="stable")
    return np.unique(order[np.arange(most) * len(order) // most])
