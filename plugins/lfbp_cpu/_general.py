"""Kernels for any geometry.

A voxel needs four detector pixels. They are laid side by side beforehand, so that one load fetches them
all: several times cheaper than gathers, and at any ratio of voxel to pixel.
"""

import numpy as np

from lfbp_core.support.arrays import Float32, Float64, ceil_div

from ._jit import aligned, inline, kernel, runs_in
from ._pixel_loads import add_corners, load_corners
from ._shadows import BORDER, SHEET, TILE_Y, Triple, corner_weights, find_shadows
from ._simd import LANES, clamp, load, store

TILE_Z = 16


@inline
def _tile_bounds(tile: int, shape: tuple[int, ...]) -> tuple[Triple, Triple]:
    """The first voxel and the size of a tile, as (x, y, z)."""
    across, down = runs_in(shape[2], LANES), runs_in(shape[1], TILE_Y)
    x, y, z = tile % across * LANES, tile // across % down * TILE_Y, tile // (across * down) * TILE_Z
    return (x, y, z), (min(LANES, shape[2] - x), min(TILE_Y, shape[1] - y), min(TILE_Z, shape[0] - z))


def tile_count(shape: tuple[int, ...]) -> int:
    return ceil_div(shape[2], LANES) * ceil_div(shape[1], TILE_Y) * ceil_div(shape[0], TILE_Z)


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
    places, shares, sums = aligned(SHEET).view(np.int32), aligned(3 * SHEET), aligned(TILE_Z * SHEET)
    detector = (paired.shape[1], paired.shape[2], 2)
    for tile in range(start, stop):
        (x, y, z), (width, lines, slices) = _tile_bounds(tile, volume.shape)
        sums[:] = 0
        for view in range(len(matrices)):
            offset = view * detector[0] * detector[1] * 2
            for level in range(slices):
                find_shadows(matrices, view, (x, y, z + level), lines, detector, lanes, places, shares)
                for at in range(0, lines * LANES, LANES):
                    top_left, bottom_left, top_right, bottom_right = load_corners(paired, offset, places, at)
                    right, down = load(shares, at), load(shares, at + SHEET)
                    top = top_left + right * (top_right - top_left)
                    bottom = bottom_left + right * (bottom_right - bottom_left)
                    sample = top + down * (bottom - top)
                    total = level * SHEET + at
                    store(sums, total, load(sums, total) + sample * load(shares, at + 2 * SHEET))
        for level in range(slices):
            for line in range(lines):
                target = volume[z + level, y + line, x:]
                source = sums[level * SHEET + line * LANES :]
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
    places, shares = aligned(SHEET).view(np.int32), aligned(3 * SHEET)
    detector = (rows + BORDER, columns + BORDER, 4)
    # Four sums of its own for each pixel: overlapping stores would stall the processor.
    corner_sums = aligned(detector[0] * detector[1] * 4).reshape(detector)
    for view in range(len(matrices)):
        for tile in range(tiles):
            (x, y, z), (width, lines, slices) = _tile_bounds(tile, volume.shape)
            inside = clamp(np.float32(width) - lanes, 1)
            for level in range(slices):
                find_shadows(matrices, view, (x, y, z + level), lines, detector, lanes, places, shares)
                first = ((z + level) * volume.shape[1] + y) * volume.shape[2] + x
                for line in range(lines):
                    at = line * LANES
                    value = load(volume, first + line * volume.shape[2]) * inside
                    add_corners(corner_sums, places, at, corner_weights(shares, at, value))
        for row in range(rows):
            above, here, target = corner_sums[row].reshape(-1), corner_sums[row + 1].reshape(-1), views[view, row]
            for column in range(columns):
                at = 4 * column
                target[column] = here[at + 4] + here[at + 1] + above[at + 6] + above[at + 3]
            above[:] = 0
        corner_sums[rows:] = 0
