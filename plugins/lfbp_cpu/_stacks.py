"""Kernels for slices that share one 2D geometry: parallel-beam stacks, and batches of 2D scans.

With a slice in each lane, all lanes share a place on the detector, and nothing is gathered or scattered.

`matrices` are `(2, 3, views)`, with a multiple of `LANES` views. They take a voxel's index (x, y, 1) to
(column * w, w) on a detector that has zeros on each side. A sample weighs 1 / w^`falloff`: 0 for parallel rays.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32

from ._cells import add_to_cells
from ._jit import aligned, inline, kernel
from ._layout import MOST_SLICES
from ._simd import LANES, Vector, clamp, floor, inverse_depth, lane_numbers, load, splat, store, truncate
from ._tiles import tile_bounds

LINE = 32  # the side of a tile
TILE = (LINE, LINE, MOST_SLICES)
Forms = tuple[Vector, Vector, Vector, Vector, Vector, Vector]


@inline
def _view_forms(matrices: Float32, first: int) -> Forms:
    """The matrices' six entries, with a view in each lane."""
    views = matrices.shape[2]
    u_x, u_y, u_1 = load(matrices, first), load(matrices, views + first), load(matrices, 2 * views + first)
    w_x, w_y = load(matrices, 3 * views + first), load(matrices, 4 * views + first)
    return u_x, u_y, u_1, w_x, w_y, load(matrices, 5 * views + first)


@inline
def _note_line(
    forms: Forms,
    first: tuple[int, int],
    count: int,
    falloff: int,
    sinogram: tuple[int, int],
    places: Array,
    shares: Float32,
) -> None:
    """Project `count` voxels along x into each view.

    Stores the pixel to the left of each, and the weights of that pixel and the next.

    sinogram: its number of columns, and the floats in each.
    """
    (u_x, u_y, u_1, w_x, w_y, w_1), (width, depth) = forms, sinogram
    column, distance = u_y * first[1] + u_1, w_y * first[1] + w_1
    x, starts = splat(first[0]), lane_numbers() * width
    for at in range(0, count * LANES, LANES):
        u, weight = u_x * x + column, splat(1)
        if falloff:
            inverse = inverse_depth(w_x * x + distance)
            u, weight = u * inverse, inverse * inverse if falloff == 2 else inverse
        u = clamp(u, width - 2)
        left = floor(u)
        far = (u - left) * weight
        store(places, at, truncate((left + starts) * depth))
        store(shares, 2 * at, weight - far)
        store(shares, 2 * at + LANES, far)
        x += 1.0


@inline
def _read(pixels: Float32, depth: int, places: Array, shares: Float32, step: int, voxels: Float32, to: int) -> None:
    first = load(voxels, to)
    third = fourth = second = splat(0)
    for view in range(LANES):
        at, share = places[np.uint64(step * LANES + view)], 2 * step * LANES + view
        near, far = shares[np.uint64(share)], shares[np.uint64(share + LANES)]
        first += load(pixels, at) * near
        second += load(pixels, at + depth) * far
        if depth > LANES:
            third += load(pixels, at + LANES) * near
            fourth += load(pixels, at + depth + LANES) * far
    store(voxels, to, first + second)
    if depth > LANES:
        store(voxels, to + LANES, load(voxels, to + LANES) + third + fourth)


@inline
def _write(
    pixels: Float32, depth: int, places: Array, shares: Float32, step: int, voxels: Float32, to: int
) -> None:
    first, second = load(voxels, to), load(voxels, to + depth - LANES)
    for view in range(LANES):
        at, share = places[np.uint64(step * LANES + view)], 2 * step * LANES + view
        near, far = shares[np.uint64(share)], shares[np.uint64(share + LANES)]
        store(pixels, at, load(pixels, at) + first * near)
        store(pixels, at + depth, load(pixels, at + depth) + first * far)
        if depth > LANES:
            store(pixels, at + LANES, load(pixels, at + LANES) + second * near)
            store(pixels, at + depth + LANES, load(pixels, at + depth + LANES) + second * far)


@kernel
def exchange(
    backward: bool, sinograms: Float32, matrices: Float32, falloff: int, slices: Float32, start: int, stop: int
) -> None:
    """Add `sinograms` (views, padded columns, depth) to a run of tiles of `slices` (n, y, x).

    If not `backward`, add the transpose to them. The depth is `LANES` or `MOST_SLICES`.
    """
    views, width, depth = sinograms.shape
    voxels = aligned(LINE * LINE * depth)
    places, shares = aligned(LINE * LANES).view(np.int32), aligned(2 * LINE * LANES)
    for tile in range(start, stop):
        (x, y, _), (count, lines, levels) = tile_bounds(tile, slices.shape, TILE)
        voxels[:] = 0
        for level in range(0 if backward else levels):
            for line in range(lines):
                for step in range(count):
                    voxels[np.uint64((line * LINE + step) * depth + level)] = slices[level, y + line, x + step]
        for first in range(0, views, LANES):
            forms, pixels = _view_forms(matrices, first), sinograms[first : first + LANES]
            for line in range(lines):
                _note_line(forms, (x, y + line), count, falloff, (width, depth), places, shares)
                for step in range(count):
                    at = line * LINE + step
                    # With a constant depth, each of these compiles to straight code.
                    if backward and depth == LANES:
                        _read(pixels, LANES, places, shares, step, voxels, at * LANES)
                    elif backward:
                        _read(pixels, MOST_SLICES, places, shares, step, voxels, at * MOST_SLICES)
                    elif depth == LANES:
                        _write(pixels, LANES, places, shares, step, voxels, at * LANES)
                    else:
                        _write(pixels, MOST_SLICES, places, shares, step, voxels, at * MOST_SLICES)
        for level in range(levels if backward else 0):
            for line in range(lines):
                for step in range(count):
                    slices[level, y + line, x + step] += voxels[np.uint64((line * LINE + step) * depth + level)]


@kernel
def transpose_pair(
    upper: Float32, lower: Float32, matrices: Float32, first: int, falloff: int, cells: Float32
) -> None:
    """Add the transposes of two slices (y, x) to `cells` (LANES, padded columns, 4), for the views from `first` on.

    A cell has each slice's share for its own pixel and for the next. With a view in each lane, no two share a cell.
    """
    width = cells.shape[1]
    places, shares = aligned(LINE * LANES).view(np.int32), aligned(2 * LINE * LANES)
    forms = _view_forms(matrices, first)
    for y in range(upper.shape[0]):
        for x in range(0, upper.shape[1], LINE):
            count = min(LINE, upper.shape[1] - x)
            _note_line(forms, (x, y), count, falloff, (width, 4), places, shares)
            for step in range(count):
                near, far = load(shares, 2 * step * LANES), load(shares, (2 * step + 1) * LANES)
                a, b = upper[y, np.uint64(x + step)], lower[y, np.uint64(x + step)]
                add_to_cells(cells, places, step * LANES, 0, (near * a, far * a, near * b, far * b))
