"""The part of a scan that calibration works on: some views, reduced so that any scan fits in memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.arrays import Float32, Indices, binned, ceil_div
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.messages import progress

_MOST_VIEWS, _MOST_BANDS, _MOST_SIDE = 360, 48, 512
_LARGE_VIEW = 2**18  # pixels; fewer such views hold as much evidence
_AT_EACH_END = 12  # in a half turn, only the first and the last views have opposites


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
class Sample:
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
        """For a detector that has been made as small as `small`."""
        small = np.ascontiguousarray(self.small.swapaxes(1, 2))
        height = ceil_div(small.shape[1], _MOST_BANDS)
        bands = np.stack([binned(view, height, 1) for view in small])
        return replace(self, bands=bands, band_height=height, small=small, factor=1)


def take_sample(read: Callable[[int], Float32], geometry: Geometry) -> Sample:
    rows, columns = geometry.detector_shape
    orbit, most = trace_orbit(geometry), _MOST_VIEWS // (2 if rows * columns > _LARGE_VIEW else 1)
    order = np.argsort(orbit.azimuths, kind="stable")
    places = np.unique(np.arange(most) * len(order) // most)
    ends = np.r_[order[:_AT_EACH_END], order[-_AT_EACH_END:]] if len(orbit.holes) else order[:0]
    views = np.union1d(order[places], ends)
    height, factor = ceil_div(rows, _MOST_BANDS), ceil_div(max(rows, columns), _MOST_SIDE)
    with progress("Sampling", len(views)) as advance:

        def reduce(index: int) -> tuple[Float32, Float32]:
            view = read(index)
            advance(1)
            return binned(view, height, 1), reduced(view[None], factor)[0]

        bands, small = map(np.stack, zip(*parallel_map(reduce, views.tolist()), strict=True))
    return Sample(views, bands, height, small, factor)
