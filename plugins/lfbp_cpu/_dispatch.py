"""Picks the cheapest kernel for a geometry, lays out its data and shares the work between threads."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Array, Float32, Float64, Indices, ceil_div
from lfbp_core.support.threads import chunks, parallel_map, shares

from . import _general, _planar, _quarter_turns
from ._shadows import BORDER, SHEET
from ._simd import LANES

_NEGLIGIBLE = 1e-6  # pixels
_PACKED_BYTES = 64 * 2**20
_VIEW_SETS_AT_ONCE = 9  # a tile's shadows in this many stay in the second-level cache
_SINOGRAM_VIEWS = 256  # the windows of this many views stay in the first-level cache


def _index_matrices(geometry: Geometry, border: int) -> Float64:
    """From a voxel's index (x, y, z, 1) to a detector that has `border` more pixels before each axis."""
    to_world = np.diag([*geometry.volume.voxel_size[::-1], 1.0])
    to_world[:3, 3] = [axis[0] for axis in geometry.volume.coordinates()[::-1]]
    matrices = geometry.matrices @ to_world
    matrices[:, :2] += border * matrices[:, 2:]
    return matrices


def _slice_rows(geometry: Geometry) -> Float64 | None:
    """The detector row of each slice, if all slices share one 2D geometry and keep to their row."""
    matrices = _index_matrices(geometry, 0)
    depth, height, width = geometry.volume.shape
    first = matrices[0, 1, 3] / matrices[0, 2, 3] if matrices[0, 2, 3] else np.inf
    step = matrices[0, 1, 2] if depth > 1 else 0.0
    if not np.isfinite(first) or (depth > 1 and geometry.beam == "cone"):
        return None
    strays = matrices[:, 1] - first * matrices[:, 2] - (0, 0, step, 0)
    stray = (np.abs(strays) @ (width, height, depth - 1, 1)).max() + np.abs(matrices[:, 0, 2]).max() * (depth - 1)
    return first + step * np.arange(depth) if stray < _NEGLIGIBLE else None


def _row_shares(row: float, rows: int) -> list[tuple[int, float]]:
    """The detector rows that a slice at `row` samples, with their weights."""
    above = int(np.floor(row + _NEGLIGIBLE))
    below = float(row - above) if row - above > _NEGLIGIBLE else 0.0
    return [(at, share) for at, share in ((above, 1 - below), (above + 1, below)) if share and 0 <= at < rows]


def _planar_matrices(geometry: Geometry) -> Float64:
    return np.ascontiguousarray(
        _index_matrices(geometry, _planar.MARGIN)[:, ::2][:, :, [0, 1, 3]].transpose(1, 2, 0)
    )


def _writable(array: Float32) -> Float32:
    """numba would compile each kernel a second time for read-only input."""
    return array if array.flags.writeable else array.copy()


def _aligned(shape: tuple[int, ...], spare: int = 0) -> Float32:
    count = int(np.prod(shape))
    block = np.zeros(count + spare + 16, dtype=np.float32)
    skip = -block.ctypes.data % 64 // 4
    return block[skip : skip + count].reshape(shape)


def _backproject_planar(filtered: Float32, geometry: Geometry, volumes: Float32, rows: Float64) -> None:
    matrices = _planar_matrices(geometry)
    slices = volumes.reshape(-1, *volumes.shape[2:])
    width = filtered.shape[3] + 2 * _planar.MARGIN

    def add(views: slice, levels: slice) -> None:
        sinograms = np.zeros((levels.stop - levels.start, views.stop - views.start, width), dtype=np.float32)
        for sinogram, level in zip(sinograms, range(levels.start, levels.stop), strict=True):
            for row, share in _row_shares(rows[level % len(rows)], filtered.shape[2]):
                sinogram[:, _planar.MARGIN : -_planar.MARGIN] += share * filtered[level // len(rows), views, row]
        arguments = (sinograms, matrices[:, :, views].copy(), geometry.beam == "parallel", slices[levels])
        bands = shares(ceil_div(slices.shape[1], _planar.TILE_Y), per_thread=2)
        parallel_map(lambda band: _planar.backproject_slices(*arguments, band.start, band.stop), bands)

    for levels in chunks(len(slices), 4):
        for views in chunks(geometry.views, _SINOGRAM_VIEWS if len(slices) == 1 else _SINOGRAM_VIEWS // 4):
            add(views, levels)


def _packing(views: Float32, count: int, depth: int) -> Float32:
    """Room for as many of `count` bordered detectors, each `depth` floats deep, as are worth doing at once."""
    shape = (*(side + BORDER for side in views.shape[1:]), depth)
    return _aligned((min(count, 8 * depth, max(2, _PACKED_BYTES // (4 * int(np.prod(shape))))), *shape))


def _backproject_quarter_turns(filtered: Float32, matrices: Float64, view_sets: Indices, volume: Float32) -> None:
    packed = _packing(filtered, min(len(view_sets), _VIEW_SETS_AT_ONCE), 4)
    views = _writable(filtered)

    def add(group: Indices) -> None:
        parallel_map(lambda at: _quarter_turns.pack(views, group[at], packed[at]), range(len(group)))
        turns = matrices[group.T.ravel()]
        parallel_map(
            lambda tiles: _quarter_turns.backproject_tiles(packed, turns, volume, tiles.start, tiles.stop),
            shares(_quarter_turns.tile_count(volume.shape)),
        )

    for group in np.array_split(view_sets, ceil_div(len(view_sets), len(packed))):
        add(group)


def _backproject_general(filtered: Float32, matrices: Float64, volume: Float32) -> None:
    paired = _packing(filtered, len(filtered), 2)

    def add(views: slice) -> None:
        part = filtered[views]
        parallel_map(lambda view: _general.pair_rows(_writable(part[view]), paired[view]), range(len(part)))
        parallel_map(
            lambda tiles: _general.backproject_tiles(paired, matrices[views], volume, tiles.start, tiles.stop),
            shares(_general.tile_count(volume.shape)),
        )

    for views in chunks(len(filtered), len(paired)):
        add(views)


def _split_views(geometry: Geometry) -> tuple[Float64, Indices, slice]:
    """All matrices, the sets of four views a quarter turn apart, and those left for the general kernels."""
    matrices = _index_matrices(geometry, 1)
    view_sets = _quarter_turns.find(matrices, geometry.volume.shape)
    return matrices, view_sets, slice(view_sets.size, None)


def _check(array: Array, shape: tuple[int, ...]) -> None:
    # The kernels check no bounds.
    if array.shape != shape or array.dtype != np.float32 or not array.flags.c_contiguous:
        raise ValueError(f"Expected C-contiguous float32 of shape {shape}, not {array.dtype} {array.shape}.")


def add_backprojection(filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
    _check(filtered, (len(volumes), *geometry.projection_shape))
    _check(volumes, (len(volumes), *geometry.volume.shape))
    rows = _slice_rows(geometry)
    if rows is not None:
        _backproject_planar(filtered, geometry, volumes, rows)
        return
    matrices, view_sets, rest = _split_views(geometry)
    for views, volume in zip(filtered, volumes, strict=True):
        if view_sets.size:
            _backproject_quarter_turns(views, matrices, view_sets, volume)
        if view_sets.size < len(views):
            _backproject_general(views[rest], matrices[rest], volume)


def _transpose_planar(volumes: Float32, geometry: Geometry, views: Float32, rows: Float64) -> None:
    matrices = _planar_matrices(geometry)
    slices = _writable(volumes).reshape(-1, *volumes.shape[2:])
    voxels = _aligned((*slices.shape[1:], LANES))

    def fill(levels: slice) -> None:
        part = slices[levels]
        sinograms = np.empty((len(part), geometry.views, views.shape[3]), dtype=np.float32)
        parallel_map(lambda band: _planar.interleave(part, voxels, band.start, band.stop), shares(len(voxels), 1))
        parallel_map(
            lambda run: _planar.transpose_slices(voxels, matrices, sinograms, run.start, run.stop),
            shares(geometry.views, 1),
        )
        for sinogram, level in zip(sinograms, range(levels.start, levels.stop), strict=True):
            for row, share in _row_shares(rows[level % len(rows)], views.shape[2]):
                views[level // len(rows), :, row] += share * sinogram

    for levels in chunks(len(slices), LANES):
        fill(levels)


def _transpose_quarter_turns(volume: Float32, matrices: Float64, view_sets: Indices, views: Float32) -> None:
    tiles, source = _quarter_turns.tile_count(volume.shape), _writable(volume)
    folded = _aligned((tiles, min(len(volume), _quarter_turns.TILE_Z), 4 * SHEET))
    parallel_map(lambda run: _quarter_turns.fold(source, folded, run.start, run.stop), shares(tiles, 1))
    parallel_map(
        lambda run: _quarter_turns.transpose_view_sets(folded, volume.shape, matrices, view_sets[run], views),
        shares(len(view_sets), 8),
    )


def _transpose_general(volume: Float32, matrices: Float64, views: Float32) -> None:
    readable = _aligned(volume.shape, spare=LANES)
    readable[...] = volume
    tiles = _general.tile_count(volume.shape)
    parallel_map(
        lambda run: _general.transpose_views(readable, matrices[run], views[run], tiles),
        shares(len(views), 2),
    )


def transpose(volumes: Float32, geometry: Geometry) -> Float32:
    _check(volumes, (len(volumes), *geometry.volume.shape))
    result = np.zeros((len(volumes), *geometry.projection_shape), dtype=np.float32)
    rows = _slice_rows(geometry)
    if rows is not None and len(volumes) * len(rows) >= 3:  # fewer would leave most lanes idle
        _transpose_planar(volumes, geometry, result, rows)
        return result
    matrices, view_sets, rest = _split_views(geometry)
    for volume, views in zip(volumes, result, strict=True):
        if view_sets.size:
            _transpose_quarter_turns(volume, matrices, view_sets, views)
        if view_sets.size < len(views):
            _transpose_general(volume, matrices[rest], views[rest])
    return result
