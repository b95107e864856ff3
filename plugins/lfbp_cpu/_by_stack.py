"""Lays out data for the kernels of `_stacks`, and shares their work between threads.

Sinograms are (n, views, columns), slices (n, y, x), and matrices those of `slice_matrices`.
"""

import numpy as np

from lfbp_core.support.arrays import Float32, Float64, ceil_div
from lfbp_core.support.threads import parallel_map, shares

from . import _stacks
from ._layout import MARGIN, MOST_SLICES, aligned_zeros
from ._simd import LANES
from ._tiles import tile_count


def _in_lanes(matrices: Float64) -> Float32:
    """The matrices, padded to a multiple of `LANES` views with views that see nothing."""
    filled = np.zeros((2, 3, ceil_div(matrices.shape[2], LANES) * LANES), dtype=np.float32)
    filled[:, :, : matrices.shape[2]] = matrices
    return filled


def _stack(views: int, columns: int, slices: int) -> Float32:
    return aligned_zeros((views, columns + 2 * MARGIN, LANES if slices <= LANES else MOST_SLICES))


def backproject(sinograms: Float32, matrices: Float64, falloff: int, slices: Float32) -> None:
    (count, views, columns), forms = sinograms.shape, _in_lanes(matrices)
    stack = _stack(forms.shape[2], columns, count)
    parallel_map(
        lambda run: np.copyto(stack[run, MARGIN:-MARGIN, :count], sinograms[:, run].transpose(1, 2, 0)),
        shares(views, 1),
    )
    parallel_map(
        lambda tiles: _stacks.exchange(True, stack, forms, falloff, slices, tiles.start, tiles.stop),
        shares(tile_count(slices.shape, _stacks.TILE)),
    )


def transpose(slices: Float32, matrices: Float64, falloff: int, columns: int) -> Float32:
    """The transpose of back-projection, on one thread."""
    forms, (count, views) = _in_lanes(matrices), (len(slices), matrices.shape[2])
    if count > 2:
        stack = _stack(forms.shape[2], columns, count)
        _stacks.exchange(False, stack, forms, falloff, slices, 0, tile_count(slices.shape, _stacks.TILE))
        return stack[:views, MARGIN:-MARGIN, :count].transpose(2, 0, 1)
    cells = aligned_zeros((forms.shape[2], columns + 2 * MARGIN, 4))
    for first in range(0, len(cells), LANES):
        _stacks.transpose_pair(slices[0], slices[-1], forms, first, falloff, cells[first : first + LANES])
    own, from_before = cells[:views, MARGIN:-MARGIN, ::2], cells[:views, MARGIN - 1 : -MARGIN - 1, 1::2]
    return np.asarray(own + from_before).transpose(2, 0, 1)[:count]
