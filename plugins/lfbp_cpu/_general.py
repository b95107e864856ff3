"""Kernels for any geometry.

A voxel needs four detector pixels. They are laid side by side beforehand, so that one load fetches them
all: several times cheaper than gathers, and at any ratio of voxel to pixel.

`matrices` take a voxel's index (x, y, z, 1) to its place on a detector with a border of zeros: one pixel
before the first row and column, and two after the last.
"""

import numpy as np

from lfbp_core._types import Array, Float32, Float64

from ._jit import inline, kernel
from ._simd import LANES, Vector, add_quads, clamp, inverse_depth, load, load_quads, store, to_floats, truncate

BORDER = 3
TILE_Y, TILE_Z = 16, 8
_SHEET = TILE_Y * LANES  # the voxels in one slice of a tile
Triple = tuple[int, int, int]


@inline
def _tile_bounds(tile: int, shape: tuple[int, ...]) -> tuple[Triple, Triple]:
    """The first voxel and the size of a tile, as (x, y, z)."""
    across, down = -(-shape[2] // LANES), -(-shape[1] // TILE_Y)
    x, y, z = tile % across * LANES, tile // across % down * TILE_Y, tile // (across * down) * TILE_Z
    return (x, y, z), (min(LANES, shape[2] - x), min(TILE_Y, shape[1] - y), min(TILE_Z, shape[0] - z))


def tile_count(shape: tuple[int, ...]) -> int:
    return -(-shape[2] // LANES) * -(-shape[1] // TILE_Y) * -(-shape[0] // TILE_Z)


@inline
def _line(matrices: Float64, view: int, axis: int, first: Triple, lanes: Vector) -> Vector:
    """One homogeneous coordinate of `LANES` voxels along x."""
    x, y, z = first
    start = matrices[view, axis, 1] * y + matrices[view, axis, 2] * z + matrices[view, axis, 3]
    return lanes * matrices[view, axis, 0] + (matrices[view, axis, 0] * x + start)


@inline
def _find_shadows(
    matrices: Float64,
    view: int,
    first: Triple,
    lines: int,
    detector: tuple[int, ...],
    lanes: Vector,
    places: Array,
    shares: Float32,
) -> None:
    """Fill `places` and `shares` (right, down, weight) for one slice of a tile."""
    rows, columns, depth = detector
    column, row = _line(matrices, view, 0, first, lanes), _line(matrices, view, 1, first, lanes)
    distance = _line(matrices, view, 2, first, lanes)
    column_step, row_step, distance_step = matrices[view, 0, 1], matrices[view, 1, 1], matrices[view, 2, 1]
    for line in range(lines):
        y = np.float32(line)
        inverse = inverse_depth(distance + y * np.float32(distance_step))
        u = clamp((column + y * np.float32(column_step)) * inverse, columns - 2)
        v = clamp((row + y * np.float32(row_step)) * inverse, rows - 2)
        left, top = truncate(u), truncate(v)
        at = line * LANES
        store(places, at, (top * columns + left) * depth)
        store(shares, at, u - to_floats(left))
        store(shares, at + _SHEET, v - to_floats(top))
        store(shares, at + 2 * _SHEET, inverse * inverse)


@inline
def aligned(count: int) -> Float32:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + 16, np.float32)
    skip = (64 - spare.ctypes.data % 64) % 64 // 4
    return spare[np.int64(skip) : np.int64(skip) + count]


@kernel
def pair_rows(view: Float32, paired: Float32) -> None:
    """Store each pixel beside the one below it. `paired` is (rows + 3, columns + 3, 2), its border zero."""
    rows, columns = view.shape
    blank = np.zeros(columns, np.float32)
    for row in range(rows + 1):
        upper = view[row - 1] if row > 0 else blank
        lower = view[row] if row < rows else blank
        target = paired[row].reshape(-1)[2:]
        for column in range(columns):
            target[2 * column] = upper[column]
            target[2 * column + 1] = lower[column]


@kernel
def backproject_tiles(paired: Float32, matrices: Float64, volume: Float32, start: int, stop: int) -> None:
    """Add views from `pair_rows` to a run of the volume's tiles."""
    lanes = load(np.arange(LANES).astype(np.float32), 0)
    places, shares, sums = aligned(_SHEET).view(np.int32), aligned(3 * _SHEET), aligned(TILE_Z * _SHEET)
    detector = (paired.shape[1], paired.shape[2], 2)
    for tile in range(start, stop):
        (x, y, z), (width, lines, slices) = _tile_bounds(tile, volume.shape)
        sums[:] = 0
        for view in range(len(matrices)):
            offset = view * detector[0] * detector[1] * 2
            for level in range(slices):
                _find_shadows(matrices, view, (x, y, z + level), lines, detector, lanes, places, shares)
                for at in range(0, lines * LANES, LANES):
                    top_left, bottom_left, top_right, bottom_right = load_quads(paired, offset, places, at)
                    right, down = load(shares, at), load(shares, at + _SHEET)
                    top = top_left + right * (top_right - top_left)
                    bottom = bottom_left + right * (bottom_right - bottom_left)
                    sample = top + down * (bottom - top)
                    total = level * _SHEET + at
                    store(sums, total, load(sums, total) + sample * load(shares, at + 2 * _SHEET))
        for level in range(slices):
            for line in range(lines):
                target = volume[z + level, y + line, x:]
                source = sums[level * _SHEET + line * LANES :]
                for lane in range(width):
                    target[lane] += source[lane]


@kernel
def transpose_views(volume: Float32, matrices: Float64, views: Float32, tiles: int) -> None:
    """Fill `views` (n, rows, columns) with the transpose of back-projection.

    `volume` must be readable for `LANES` values past its end.
    """
    _, rows, columns = views.shape
    indices = np.arange(LANES).astype(np.float32)
    lanes = load(indices, 0)
    places, shares = aligned(_SHEET).view(np.int32), aligned(3 * _SHEET)
    detector = (rows + BORDER, columns + BORDER, 4)
    # A quad of its own for each pixel: overlapping stores would stall the processor.
    quads = aligned(detector[0] * detector[1] * 4).reshape(detector)
    for view in range(len(matrices)):
        for tile in range(tiles):
            (x, y, z), (width, lines, slices) = _tile_bounds(tile, volume.shape)
            inside = clamp(np.float32(width) - lanes, 1)
            for level in range(slices):
                _find_shadows(matrices, view, (x, y, z + level), lines, detector, lanes, places, shares)
                first = ((z + level) * volume.shape[1] + y) * volume.shape[2] + x
                for line in range(lines):
                    at = line * LANES
                    value = load(volume, first + line * volume.shape[2]) * inside * load(shares, at + 2 * _SHEET)
                    bottom = value * load(shares, at + _SHEET)
                    top = value - bottom
                    top_right, bottom_right = top * load(shares, at), bottom * load(shares, at)
                    add_quads(quads, places, at, (top - top_right, bottom - bottom_right, top_right, bottom_right))
        for row in range(rows):
            above, here, target = quads[row].reshape(-1), quads[row + 1].reshape(-1), views[view, row]
            for column in range(columns):
                at = 4 * column
                target[column] = here[at + 4] + above[at + 5] + here[at + 2] + above[at + 3]
            above[:] = 0
        quads[rows:] = 0
