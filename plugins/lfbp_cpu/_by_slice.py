"""Picks the 2D kernel, for slices that each have a sinogram of their own."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, Float64, ceil_div
from lfbp_core.support.threads import chunks, parallel_map, shares, thread_count

from . import _by_stack
from ._layout import BAND, MARGIN, MOST_SLICES, bordered, index_matrices, writable
from ._sinograms import Sinograms
from ._windows import backproject_bands

_VIEWS_AT_ONCE = 256  # enough that reading the slices costs little, and few enough for the first-level cache
_LEAST_STACK = 4  # with fewer slices, most lanes would idle


def slice_matrices(geometry: Geometry) -> Float64:
    """`(2, 3, views)`, from a voxel's index (x, y, 1) to (column * w, w) on a detector with margins."""
    return bordered(index_matrices(geometry), MARGIN, 0)[:, ::2][:, :, [0, 1, 3]].transpose(1, 2, 0)


def _backproject_few(sinograms: Float32, matrices: Float64, falloff: int, slices: Float32) -> None:
    padded = np.pad(sinograms, [(0, 0), (0, 0), (MARGIN, MARGIN)])
    matrices = np.ascontiguousarray(matrices)
    parallel_map(
        lambda bands: backproject_bands(padded, matrices, falloff, slices, bands.start, bands.stop),
        shares(ceil_div(slices.shape[1], BAND), per_thread=2),
    )


def add_backprojection(sinograms: Sinograms, geometry: Geometry, volumes: Float32, falloff: int) -> None:
    """A sample weighs (L0 / L)^`falloff`, which is 0 for parallel rays."""
    matrices = slice_matrices(geometry)
    slices = volumes.reshape(-1, *volumes.shape[2:])
    for levels in chunks(len(slices), MOST_SLICES):
        add = _by_stack.backproject if len(slices[levels]) >= _LEAST_STACK else _backproject_few
        for views in chunks(geometry.views, _VIEWS_AT_ONCE):
            add(sinograms.read(levels, views), matrices[:, :, views], falloff, slices[levels])


def add_transpose(volumes: Float32, geometry: Geometry, sinograms: Sinograms, falloff: int) -> None:
    matrices = slice_matrices(geometry)
    slices = writable(volumes).reshape(-1, *volumes.shape[2:])
    columns = geometry.detector_shape[1]

    def add(views: slice) -> None:
        for levels in chunks(len(slices), MOST_SLICES):
            sinograms.add(
                levels, views, _by_stack.transpose(slices[levels], matrices[:, :, views], falloff, columns)
            )

    # Each SIMD lane takes a view, so a thread's share of views is a multiple of the lanes.
    rounds = thread_count() * ceil_div(geometry.views, thread_count() * _VIEWS_AT_ONCE // 2)
    parallel_map(add, chunks(geometry.views, 8 * ceil_div(geometry.views, 8 * rounds)))
