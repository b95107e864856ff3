"""The part of a scan that calibration works on: some views, reduced so that any scan fits in memory."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.arrays import Float32, Indices, binned, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import parallel_map

_MOST_VIEWS, _MOST_BANDS, _MOST_SIDE = 360, 48, 512
_LEAST_BANDS, _LEAST_SIDE, _COPIES = 16, 96, 6
_LARGE_VIEW = 2**18  # pixels; fewer such views hold as much evidence
_AT_EACH_END = 12  # views; in a half turn, only the first and the last ones have conjugate rays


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


@dataclass(frozen=True)
class CoarseScan:
    """views: the indices of those that were read.
    bands: (views, bands, columns), with `band_height` rows averaged in each and every column kept.
    small: (views, rows, columns), binned by `factor`.
    """

    views: Indices
    bands: Float32
    band_height: int
    small: Float32
    factor: int

    def transposed(self) -> Self:
        """The sample with rows and columns swapped. Its detector is the binned one of `small`."""
        small = np.ascontiguousarray(self.small.swapaxes(1, 2))
        height = ceil_div(small.shape[1], _MOST_BANDS)
        bands = np.stack([binned(view, height, 1) for view in small])
        return replace(self, bands=bands, band_height=height, small=small, factor=1)


def sampled_views(geometry: Geometry) -> Indices:
    orbit = trace_orbit(geometry)
    most = _MOST_VIEWS // (2 if math.prod(geometry.detector_shape) > _LARGE_VIEW else 1)
    order = np.argsort(orbit.azimuths, kind="stable")
    places = np.unique(np.arange(most) * len(order) // most)
    ends = np.r_[order[:_AT_EACH_END], order[-_AT_EACH_END:]] if len(orbit.holes) else order[:0]
    return np.union1d(order[places], ends)


def coarse_scan(read: Callable[[int], Float32], geometry: Geometry, budget: float = math.inf) -> CoarseScan:
    """A small `budget` of bytes makes the sample coarser, down to what still shows a roll."""
    rows, columns = geometry.detector_shape
    views = sampled_views(geometry)
    pixels = budget / (4 * _COPIES * len(views))
    height = ceil_div(rows, int(np.clip(pixels / columns, _LEAST_BANDS, _MOST_BANDS)))
    side = np.clip(math.sqrt(pixels * max(rows, columns) / min(rows, columns)), _LEAST_SIDE, _MOST_SIDE)
    factor = ceil_div(max(rows, columns), int(side))
    bands = np.empty((len(views), rows // height, columns), dtype=np.float32)
    small = np.empty((len(views), max(1, rows // factor), max(1, columns // factor)), dtype=np.float32)
    with progress("Sampling", len(views)) as advance:

        def reduce(at: int) -> None:
            view = read(int(views[at]))
            bands[at] = binned(view, height, 1)
            small[at] = reduced(view[None], factor)[0]
            advance(1)

        parallel_map(reduce, range(len(views)))
    return CoarseScan(views, bands, height, small, factor)
