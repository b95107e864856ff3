"""Picks the 2D kernel, for slices that each have a sinogram of their own. One or two slices need no numba."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, Float64, ceil_div
from lfbp_core.support.threads import chunks, parallel_map, shares, thread_count

from ._layout import BAND, MARGIN, MOST_SLICES, bordered, index_matrices, writable
from ._machine_code import slice_kernel
from ._sinograms import Sinograms

_VIEWS_AT_ONCE = 256  # enough to make light of reading the slices, and their windows stay in the first-level cache
_LEAST_STACK = 4  # with fewer slices, most lanes would idle


def slice_matrices(geometry: Geometry) -> Float64:
    """`(2, 3, views)`, from a voxel's index (x, y, 1) to (column * w, w) on a detector with margins."""
    return bordered(index_matrices(geometry), MARGIN, 0)[:, ::2][:, :, [0, 1, 3]].transpose(1, 2, 0)


def _backproject_few(sinograms: Float32, matrices: Float64, falloff: int, slices: Float32) -> None:
    kernel, padded = slice_kernel(), np.pad(sinograms, [(0, 0), (0, 0), (MARGIN, MARGIN)])
    matrices = np.ascontiguousarray(matrices)

    def add(bands: slice) -> None:
        sizes = np.array([*padded.shape, *slices.shape[1:], falloff, bands.start, bands.stop], dtype=np.int64)
        work = np.empty(7 * padded.shape[1] + 64, dtype=np.float32)
        kernel(*(array.ctypes.data for array in (sizes, padded, matrices, slices, work)))

    parallel_map(add, shares(ceil_div(slices.shape[1], BAND), per_thread=2))


def add_backprojection(sinograms: Sinograms, geometry: Geometry, volumes: Float32, falloff: int) -> None:
    """A sample weighs (L0 / L)^`falloff`, which is 0 for parallel rays."""
    matrices, slices = slice_matrices(geometry), volumes.reshape(-1, *volumes.shape[2:])
    for levels in chunks(len(slices), MOST_SLICES):
        add = _backproject_few
        if len(slices[levels]) >= _LEAST_STACK:
            from ._by_stack import backproject as add
        for views in chunks(geometry.views, _VIEWS_AT_ONCE):
            add(sinograms.read(levels, views), matrices[:, :, views], falloff, slices[levels])


def add_transpose(volumes: Float32, geometry: Geometry, sinograms: Sinograms, falloff: int) -> None:
    from ._by_stack import transpose

    matrices, slices = slice_matrices(geometry), writable(volumes).reshape(-1, *volumes.shape[2:])
    columns = geometry.detector_shape[1]

    def add(views: slice) -> None:
        for levels in chunks(len(slices), MOST_SLICES):
            sinograms.add(levels, views, transpose(slices[levels], matrices[:, :, views], falloff, columns))

    # A view goes in each lane, so a thread takes whole vectors of them.
    rounds = thread_count() * ceil_div(geometry.views, thread_count() * _VIEWS_AT_ONCE // 2)
    parallel_map(add, chunks(geometry.views, 8 * ceil_div(geometry.views, 8 * rounds)))
