"""Picks the cheapest 3D kernel for a geometry, lays out its data and shares the work between threads."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, Float64, ceil_div
from lfbp_core.support.threads import chunks, parallel_map, shares, thread_count

from . import _general, _upright
from ._layout import NEGLIGIBLE, aligned_zeros, bordered, index_matrices, writable
from ._simd import LANES
from ._tiles import Triple, tile_count, tile_shares
from ._upright import END_BORDER, SIDE_BORDER
from ._weights import Weights, of_views

_UPRIGHT_VIEWS = 64  # enough that reading the volume costs little
_MOST_SUMS = 2**26  # floats for each thread
_LEAST_DEPTH = 4 * LANES  # slices; shorter voxel columns are not worth setting up


@dataclass(frozen=True)
class _Upright:
    """How the upright kernels see a geometry. `order` is -1 where the rows must be reversed to rise with z."""

    matrices: Float64
    order: int
    least_pitch: float
    tile: Triple


def _as_upright(matrices: Float64, shape: tuple[int, ...], rows: int) -> _Upright | None:
    depth, height, width = shape
    distances = matrices[:, 2] @ np.array([(x, y, 0, 1) for x, y in product((0, width - 1), (0, height - 1))]).T
    leaning = np.abs(matrices[:, 2, 2]).max() * depth * max(rows, width)
    if depth < _LEAST_DEPTH or distances.min() < 0.01 or leaning > NEGLIGIBLE:
        return None
    order, matrices = 1 if matrices[0, 1, 2] > 0 else -1, bordered(matrices, SIDE_BORDER, 0)
    if order < 0:
        matrices[:, 1] = (rows - 1) * matrices[:, 2] - matrices[:, 1]
    matrices[np.abs(matrices[:, 0, 2]) * depth < NEGLIGIBLE, 0, 2] = 0
    slants, pitches = (matrices[:, axis, 2:3] / distances for axis in (0, 1))
    if pitches.min() <= 0 or pitches.max() > _upright.MOST_PITCH or np.abs(slants).max() > _upright.MOST_SLANT:
        return None
    tile = (_upright.TILE_X, _upright.TILE_Y, ceil_div(depth, ceil_div(depth, _upright.TILE_Z)))
    return _Upright(matrices, order, float(pitches.min()), tile)


def _backproject_upright(
    views: Float32, upright: _Upright, weights: Weights | None, runs: list[slice], volume: Float32
) -> None:
    count, rows, columns = views.shape
    # An odd number of cache lines, or neighbouring columns would compete for the same places in the cache.
    shape = (columns + 2 * SIDE_BORDER, 16 * (ceil_div(rows + 2 * END_BORDER, 16) | 1))
    lines = aligned_zeros((ceil_div(count, ceil_div(count, _UPRIGHT_VIEWS)), *shape))
    inner = lines[:, SIDE_BORDER:-SIDE_BORDER, END_BORDER:][..., :rows]

    def add(group: slice) -> None:
        part, matrices = views[group, :: upright.order], upright.matrices[group]
        parallel_map(lambda view: np.copyto(inner[view], part[view].T), range(len(part)))
        parallel_map(
            lambda tiles: _upright.backproject_tiles(
                lines, matrices, of_views(weights, group), upright.tile, volume, tiles.start, tiles.stop
            ),
            runs,
        )

    for group in chunks(count, len(lines)):
        add(group)


def _transpose_upright(volume: Float32, upright: _Upright, weights: Weights | None, views: Float32) -> None:
    (count, rows, columns), run = views.shape, _upright.run_length(1 / upright.least_pitch)
    tiles, shape = tile_count(volume.shape, upright.tile), (columns + 2 * SIDE_BORDER, ceil_div(rows, run), LANES)

    def fill(group: slice) -> None:
        sums = aligned_zeros((group.stop - group.start, *shape))
        _upright.transpose_views(
            volume, upright.matrices[group], of_views(weights, group), run, upright.tile, tiles, sums
        )
        for view, lines in zip(views[group, :: upright.order], sums, strict=True):
            view[...] = lines[SIDE_BORDER:-SIDE_BORDER, :, :run].reshape(columns, -1)[:, :rows].T

    # Together, the threads' sums take no more memory than a copy of the volume would.
    room = min(volume.size // thread_count(), _MOST_SUMS)
    most = int(np.clip(room // np.prod(shape), 1, _UPRIGHT_VIEWS // 2))
    parallel_map(fill, chunks(count, ceil_div(count, thread_count() * ceil_div(count, thread_count() * most))))


def _general_tile(geometry: Geometry) -> Triple:
    matrices = geometry.matrices
    # The origin may be far from the stretch of a long part that these views see.
    pixels = np.clip(matrices[:, :2, 3:], 0, np.array(geometry.detector_shape)[::-1, None])
    per_length = matrices[:, :2, :3] - pixels * matrices[:, 2:, :3]
    return _general.tile_size(float(np.abs(per_length * geometry.volume.voxel_size[::-1]).max()))


def add_backprojection(
    views: Float32, geometry: Geometry, volume: Float32, radius: float, weights: Weights | None = None
) -> None:
    """Voxels that are further than `radius` from the z axis may be left out."""
    views, matrices = writable(views), index_matrices(geometry)
    if upright := _as_upright(matrices, volume.shape, views.shape[1]):
        _backproject_upright(
            views, upright, weights, tile_shares(geometry.volume, upright.tile, radius, 16), volume
        )
        return
    tile = _general_tile(geometry)
    parallel_map(
        lambda run: _general.backproject_tiles(views, matrices, weights, tile, volume, run.start, run.stop),
        tile_shares(geometry.volume, tile, radius, 16),
    )


def fill_transpose(volume: Float32, geometry: Geometry, views: Float32, weights: Weights | None = None) -> None:
    """Add the transpose of back-projection to `views`, which start as zeros."""
    volume, matrices = writable(volume), index_matrices(geometry)
    upright = _as_upright(matrices, volume.shape, views.shape[1])
    if upright and upright.least_pitch > _upright.LEAST_PITCH:
        _transpose_upright(volume, upright, weights, views)
        return
    tile = _general_tile(geometry)
    tiles = tile_count(volume.shape, tile)
    parallel_map(
        lambda run: _general.transpose_views(
            volume, matrices[run], of_views(weights, run), tile, tiles, views[run]
        ),
        shares(len(views), 1),
    )
