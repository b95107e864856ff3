"""Kernels for views that come in sets of four, a quarter turn apart, as in most full turns.

Turn a voxel and its view by the same quarter turn, and the shadow stays put. So one shadow and one load
serve four voxels. Tiles cover one quadrant of the volume, and each of their voxels has four slots: itself
and its three turned twins.
"""

import numpy as np

from lfbp_core.support.arrays import Float32, Float64, Indices, ceil_div

from ._blocks import read_corner_blocks, write_corner_blocks
from ._jit import aligned, inline, kernel
from ._shadows import BORDER, SHEET, TILE_Y, corner_weights, find_shadows
from ._simd import LANES, Vector, load, lookup, splat, store, truncate
from ._tiles import Triple, tile_bounds

TILE_Z = 48
_NEGLIGIBLE = 1e-5  # pixels


def find(matrices: Float64, shape: tuple[int, ...]) -> Indices:
    """`(n, 4)`: the first 4n views as sets of four, in the order in which `_twin` turns voxels. Maybe none."""
    depth, height, width = shape
    turn = np.array([[0, 1, 0, 0], [-1, 0, 0, width - 1], [0, 0, 1, 0], [0, 0, 0, 1]])
    reach = np.array([width, height, depth, 1])
    for order, step in (([0, 1, 2, 3], turn), ([0, 3, 2, 1], np.linalg.inv(turn))):
        apart = int((np.abs(matrices @ step - matrices[0]) @ reach).max(axis=1).argmin())
        if height == width and 0 < 4 * apart <= len(matrices):
            stray = np.abs(matrices[apart : 4 * apart] @ step - matrices[: 3 * apart]) @ reach
            if stray.max() < _NEGLIGIBLE:
                return np.arange(apart)[:, None] + apart * np.array(order)
    return np.empty((0, 4), dtype=np.int64)


def tile_count(shape: tuple[int, ...]) -> int:
    half = (shape[2] + 1) // 2
    return ceil_div(half, LANES) * ceil_div(half, TILE_Y) * ceil_div(shape[0], TILE_Z)


@inline
def _tile_bounds(tile: int, shape: tuple[int, ...]) -> tuple[Triple, Triple]:
    """The first voxel and the size of a tile, as (x, y, z)."""
    half = (shape[2] + 1) // 2
    return tile_bounds(tile, (shape[0], half, half), (LANES, TILE_Y, TILE_Z))


@inline
def _slots(x: int, y: int, last: int) -> int:
    """In a volume of odd width, the quadrant's last line belongs to a twin, and the middle has no twins."""
    return 4 if 2 * y < last else 1 if 2 * x == last else 0


@inline
def _twin(x: int, y: int, last: int, slot: int) -> tuple[int, int]:
    for _ in range(slot):
        x, y = y, last - x
    return x, y


@inline
def _shift_slots(blocks: Float32, count: int, order: Vector) -> None:
    """Move on to the next quarter turn, in which each view of a set serves another twin."""
    for at in range(0, 16 * count, LANES):
        values = load(blocks, at)
        store(blocks, at, lookup(values, values, order))


@kernel
def _constants() -> tuple[Float32, Float32]:
    lanes = np.arange(LANES)
    return lanes.astype(np.float32), (lanes // 4 * 4 + (lanes + 3) % 4).astype(np.float32)


@kernel
def pack(views: Float32, view_set: Indices, packed: Float32) -> None:
    """Interleave four views into `packed` (rows + 3, columns + 3, 4), whose border is zero."""
    for row in range(views.shape[1]):
        target = packed[row + 1].reshape(-1)[4:]
        a, b = views[view_set[0], row], views[view_set[1], row]
        c, d = views[view_set[2], row], views[view_set[3], row]
        for column in range(views.shape[2]):
            target[4 * column], target[4 * column + 1] = a[column], b[column]
            target[4 * column + 2], target[4 * column + 3] = c[column], d[column]


@kernel
def backproject_tiles(packed: Float32, matrices: Float64, volume: Float32, start: int, stop: int) -> None:
    """Add `pack`ed sets of views to a run of tiles. `matrices` has each set's first view, then each second..."""
    indices, shifted = _constants()
    lanes, order, one = load(indices, 0), truncate(load(shifted, 0)), splat(1)
    places, shares, sums = aligned(SHEET).view(np.int32), aligned(3 * SHEET), aligned(16 * SHEET)
    _, rows, columns, _ = packed.shape
    count, last = len(matrices) // 4, volume.shape[2] - 1
    for tile in range(start, stop):
        (x, y, z), (width, lines, slices) = _tile_bounds(tile, volume.shape)
        for level in range(z, z + slices):
            sums[:] = 0
            for turn in range(4):
                for view_set in range(count):
                    view, offset = turn * count + view_set, view_set * rows * columns * 4
                    find_shadows(matrices, view, (x, y, level), lines, (rows, columns, 4), lanes, places, shares)
                    for at in range(0, lines * LANES, LANES):
                        read_corner_blocks(
                            sums, packed, offset, 4 * columns, places, at, corner_weights(shares, at, one)
                        )
                _shift_slots(sums, lines * LANES, order)
            for line in range(lines):
                for lane in range(width):
                    for slot in range(_slots(x + lane, y + line, last)):
                        entry = np.uint32(16 * (line * LANES + lane) + slot)
                        total = sums[entry] + sums[entry + 4] + sums[entry + 8] + sums[entry + 12]
                        column, row = _twin(x + lane, y + line, last, slot)
                        volume[level, np.uint32(row), np.uint32(column)] += total


@kernel
def fold(volume: Float32, folded: Float32, start: int, stop: int) -> None:
    """Copy a run of tiles into the zeros of `folded` (tiles, slices, 4 * SHEET), each voxel beside its twins."""
    last = volume.shape[2] - 1
    for tile in range(start, stop):
        (x, y, z), (width, lines, slices) = _tile_bounds(tile, volume.shape)
        for level in range(slices):
            for line in range(lines):
                for lane in range(width):
                    for slot in range(_slots(x + lane, y + line, last)):
                        column, row = _twin(x + lane, y + line, last, slot)
                        folded[tile, level, 4 * (line * LANES + lane) + slot] = volume[z + level, row, column]


@kernel
def transpose_view_sets(
    folded: Float32, shape: tuple[int, ...], matrices: Float64, view_sets: Indices, views: Float32
) -> None:
    """Fill the `view_sets` of `views` with the transpose of back-projection into a `fold`ed volume of `shape`."""
    lanes, one = load(_constants()[0], 0), splat(1)
    places, shares = aligned(SHEET).view(np.int32), aligned(3 * SHEET)
    rows, columns = views.shape[1] + BORDER, views.shape[2] + BORDER
    packed = aligned(rows * columns * 4)
    for view_set in view_sets:
        packed[:] = 0
        for tile in range(len(folded)):
            (x, y, z), (_, lines, slices) = _tile_bounds(tile, shape)
            for level in range(slices):
                values = folded[tile, level]
                for turn in range(4):
                    first = (x, y, z + level)
                    find_shadows(matrices, view_set[turn], first, lines, (rows, columns, 4), lanes, places, shares)
                    for at in range(0, lines * LANES, LANES):
                        write_corner_blocks(
                            values, turn, packed, 4 * columns, places, at, corner_weights(shares, at, one)
                        )
        for row in range(views.shape[1]):
            source = packed[4 * ((row + 1) * columns + 1) :]
            for slot in range(4):
                target = views[view_set[slot], row]
                for column in range(len(target)):
                    target[column] = source[4 * column + slot]
