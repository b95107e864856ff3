"""Kernels for any geometry.

The patch of pixels onto which a tile of voxels projects is laid out in cache, with a cell of four floats for each
square between pixels. Within the square, the bilinear sample is `a + b * right + (c + d * right) * down`. So one
load fetches all that a voxel needs, which is several times cheaper than gathers. Coarse voxels would use too few of
those cells, so they read the image itself.

`matrices` take a voxel's index (x, y, z, 1) to (column * w, row * w, w).
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64

from ._cells import add_to_cells, load_cells, pick_cells, store_cells
from ._jit import aligned, inline, kernel, runs_in
from ._simd import LANES, Vector, floor, gather, lane_numbers, load, splat, store, truncate
from ._tiles import Triple, coordinate, tile_bounds
from ._weights import Weights, table_rows

_SIDE, _DEPTH = 32, 16  # of the largest tile
_STRIP = _SIDE * LANES  # the voxels of one slice that share their lanes
_SHEET = _SIDE * _SIDE
_MOST_CELLS = 2**15  # a larger patch is mostly pixels that no voxel samples
_SPARSE = 1.0  # cells a voxel, from which laying them out costs more than it saves
_NEAR_SOURCE = 0.01  # of its distance from the origin
_SLACK = 0.01  # pixels; more than float32 can be off by
_UNSEEN, _TOO_LARGE = 0, -1
Patch = tuple[int, int, int, int]  # its first column and row, and its width and height in cells
Form = tuple[np.float32, ...]  # a linear function of (x, y, z, 1)


def tile_size(pitch: float) -> Triple:
    """For voxels that are `pitch` pixels wide. Coarse ones get smaller tiles, so that a patch stays in cache."""
    side = _SIDE if pitch < 1.5 else _SIDE // 2 if pitch < 3 else _SIDE // 4
    return max(side, LANES), side, min(side, _DEPTH)


@inline
def _find_patch(matrices: Float64, view: int, first: Triple, size: Triple, shape: tuple[int, ...]) -> Patch:
    """The patch onto which a tile projects, which may reach past the detector.

    Its height is `_UNSEEN` or `_TOO_LARGE` if it is of no use.
    """
    left, right, top, bottom = np.inf, -np.inf, np.inf, -np.inf
    for corner in range(8):
        x = first[0] + corner % 2 * (runs_in(size[0], LANES) * LANES - 1)
        voxel = (x, first[1] + corner // 2 % 2 * (size[1] - 1), first[2] + corner // 4 * (size[2] - 1))
        depth = coordinate(matrices, view, 2, voxel)
        if depth < _NEAR_SOURCE:
            return 0, 0, 0, _TOO_LARGE
        inverse = 1 / depth
        u, v = coordinate(matrices, view, 0, voxel) * inverse, coordinate(matrices, view, 1, voxel) * inverse
        left, right, top, bottom = min(left, u), max(right, u), min(top, v), max(bottom, v)
    if right <= -1 or bottom <= -1 or left >= shape[2] or top >= shape[1]:
        return 0, 0, 0, _UNSEEN
    if not (right - left + LANES + 2) * (bottom - top + 4) < _MOST_CELLS:
        return 0, 0, 0, _TOO_LARGE
    column, row = int(np.floor(left - _SLACK)), int(np.floor(top - _SLACK))
    return column, row, runs_in(int(right + _SLACK - column) + 1, LANES) * LANES, int(bottom + _SLACK - row) + 1


@inline
def _is_sparse(patch: Patch, size: Triple, image: Float32) -> bool:
    """Whether the voxels are so coarse that the image is read in place. Its offsets must be exact in float32."""
    (column, row, width, height), (rows, columns) = patch, image.shape
    inside = column >= 0 and row >= 0 and column + width + 3 <= columns and row + height < rows
    return inside and 0 < height * columns < 2**24 and width * height > _SPARSE * size[0] * size[1] * size[2]


@inline
def _form(matrices: Float64, view: int, axis: int, first: Triple, origin: int) -> Form:
    """One homogeneous coordinate, from a place in the tile to one in the patch. Small numbers suit float32."""
    row, depth = matrices[view, axis], matrices[view, 2]
    return (
        np.float32(row[0] - origin * depth[0]),
        np.float32(row[1] - origin * depth[1]),
        np.float32(row[2] - origin * depth[2]),
        np.float32(coordinate(matrices, view, axis, first) - origin * coordinate(matrices, view, 2, first)),
    )


@inline
def _note_shadows(
    u: Vector, v: Vector, w: Vector, width: int, floats: int, places: Array, shares: Float32, at: int
) -> None:
    """Project a strip of voxels.

    `places` gets each one's offset into the cells, and `shares` its (right, down, weight).
    """
    inverse = 1.0 / w
    column, row = u * inverse, v * inverse
    left, top = floor(column), floor(row)
    store(places, at, truncate(top * width + left) * floats)
    store(shares, 3 * at, column - left)
    store(shares, 3 * at + LANES, row - top)
    store(shares, 3 * at + 2 * LANES, inverse * inverse)


@inline
def _exchange(
    backward: bool, cells: Float32, stride: int, work: tuple[Array, Float32], at: int, voxels: Float32, to: int
) -> None:
    """Back-project the cells into a strip of voxels, or the transpose.

    With a `stride`, `cells` are the image itself.
    """
    places, shares = work
    right, down, weight = load(shares, 3 * at), load(shares, 3 * at + LANES), load(shares, 3 * at + 2 * LANES)
    if backward:
        a, b, c, d = pick_cells(cells, places, at, 0)
        if stride:
            c, d, _, _ = pick_cells(cells, places, at, stride)
            b, c, d = b - a, c - a, d - c - (b - a)
        store(voxels, to, load(voxels, to) + (a + b * right + (c + d * right) * down) * weight)
        return
    value = load(voxels, to) * weight
    a, b, c, d = value, value * right, value * down, value * right * down
    if stride:
        add_to_cells(cells, places, at, 0, (a - b - (c - d), b - d))
        add_to_cells(cells, places, at, stride, (c - d, d))
    else:
        add_to_cells(cells, places, at, 0, (a, b, c, d))


@inline
def _sweep(
    backward: bool,
    matrices: Float64,
    view: int,
    tile: tuple[Triple, Triple],
    patch: Patch,
    cells: Float32,
    stride: int,
    voxels: Float32,
    work: tuple[Array, Float32],
) -> None:
    """Add the cells to a tile's voxels or, if not `backward`, the transpose of that."""
    (first, (width, lines, slices)), (places, shares) = tile, work
    column, row = _form(matrices, view, 0, first, patch[0]), _form(matrices, view, 1, first, patch[1])
    depth, waiting = _form(matrices, view, 2, first, 0), -1
    # Each strip is projected while the one before is sampled, so that neither waits for the other.
    for level in range(slices):
        for start in range(0, width, LANES):
            x, z = lane_numbers() + start, np.float32(level)
            u, v = x * column[0] + (column[2] * z + column[3]), x * row[0] + (row[2] * z + row[3])
            w = x * depth[0] + (depth[2] * z + depth[3])
            for at in range(0, lines * LANES, LANES):
                if waiting >= 0:
                    _exchange(backward, cells, stride, work, at, voxels, waiting + at)
                _note_shadows(u, v, w, stride or patch[2], 1 if stride else 4, places, shares, at)
                u, v, w = u + column[1], v + row[1], w + depth[1]
            waiting = level * _SHEET + start * _SIDE
    for at in range(0, lines * LANES, LANES):
        _exchange(backward, cells, stride, work, at, voxels, waiting + at)


@inline
def _entry(x: int, y: int, z: int) -> int:
    """Where a tile's voxel is kept."""
    return np.uint64(z * _SHEET + x // LANES * _STRIP + y * LANES + x % LANES)  # type: ignore[return-value]


@inline
def _one_by_one(
    backward: bool, matrices: Float64, view: int, tile: tuple[Triple, Triple], image: Float32, voxels: Float32
) -> None:
    """What `_sweep` does, voxel by voxel, for a tile with no patch."""
    (x, y, z), (width, lines, slices) = tile
    rows, columns = image.shape
    for level in range(slices):
        for line in range(lines):
            for step in range(width):
                voxel, entry = (x + step, y + line, z + level), _entry(step, line, level)
                inverse = 1 / coordinate(matrices, view, 2, voxel)
                u, v = (
                    coordinate(matrices, view, 0, voxel) * inverse,
                    coordinate(matrices, view, 1, voxel) * inverse,
                )
                if not (0 < inverse < 1e6 and -1 < u < columns and -1 < v < rows):
                    continue
                left, top = int(u + 1) - 1, int(v + 1) - 1
                for corner in range(4):
                    column, row = left + corner % 2, top + corner // 2
                    if 0 <= column < columns and 0 <= row < rows:
                        share = (1 - abs(u - column)) * (1 - abs(v - row)) * inverse * inverse
                        if backward:
                            voxels[entry] += share * image[row, column]
                        else:
                            image[row, column] += share * voxels[entry]


@inline
def _move_pixels(backward: bool, image: Float32, patch: Patch, pixels: Float32) -> None:
    """Copy a patch of the image to `pixels` or, if not `backward`, add them to it."""
    left, top, width, height = patch
    first, stop = max(left, 0), min(left + width + 1, image.shape[1])
    if backward and (first > left or stop <= left + width or top < 0 or top + height >= len(image)):
        for at in range(0, (height + 1) * (width + 1), LANES):
            store(pixels, at, splat(0))
    for row in range(max(top, 0), min(top + height + 1, len(image))):
        there, here = row * image.shape[1], (row - top) * (width + 1) - left
        whole = first + (stop - first) // LANES * LANES
        for column in range(first, whole, LANES):
            if backward:
                store(pixels, here + column, load(image, there + column))
            else:
                store(image, there + column, load(image, there + column) + load(pixels, here + column))
        for column in range(whole, stop):
            if backward:
                pixels[here + column] = image[row, column]
            else:
                image[row, column] += pixels[here + column]


@inline
def _fill_cells(pixels: Float32, width: int, height: int, cells: Float32) -> None:
    for column in range(0, width, LANES):
        upper = load(pixels, column)
        upper_slope = load(pixels, column + 1) - upper
        for row in range(height):
            lower = load(pixels, (row + 1) * (width + 1) + column)
            slope = load(pixels, (row + 1) * (width + 1) + column + 1) - lower
            store_cells(cells, 4 * (row * width + column), (upper, upper_slope, lower - upper, slope - upper_slope))
            upper, upper_slope = lower, slope


@inline
def _empty_cells(cells: Float32, width: int, height: int, pixels: Float32, rights: Float32) -> None:
    """The transpose of `_fill_cells`. It leaves the cells zero."""
    zero = splat(0)
    for row in range(height + 1):
        pixels[row * (width + 1) + width] = rights[row * (width + 1)] = 0
    for column in range(0, width, LANES):
        from_above = slope_from_above = zero
        for row in range(height + 1):
            at, to = 4 * (row * width + column), row * (width + 1) + column
            a, b, c, d = load_cells(cells, at)
            for part in range(4):
                store(cells, at + part * LANES, zero)
            slope = b - d + slope_from_above
            store(pixels, to, a - c + from_above - slope)
            store(rights, to + 1, slope)
            from_above, slope_from_above = c, d
    for at in range(0, (height + 1) * (width + 1), LANES):
        store(pixels, at, load(pixels, at) + load(rights, at))


@inline
def _weigh(
    adding: bool, weights: Weights, view: int, tile: tuple[Triple, Triple], given: Float32, result: Float32
) -> None:
    """A tile's voxels times their weights. `adding` adds that to `result`, and leaves `given` zero."""
    ((x, y, z), (width, lines, slices)), table = tile, weights[0]
    for start in range(0, width, LANES):
        for line in range(lines):
            rows = table_rows(weights, view, (x + start, y + line, z)) * table.shape[1]
            for level in range(slices):
                at = level * _SHEET + start * _SIDE + line * LANES
                product = load(given, at) * gather(table, z + level, rows)
                store(result, at, load(result, at) + product if adding else product)
                if adding:
                    store(given, at, splat(0))


@kernel
def backproject_tiles(
    views: Float32, matrices: Float64, weights: Weights | None, size: Triple, volume: Float32, start: int, stop: int
) -> None:
    """Add `views` (n, rows, columns) to a run of the volume's tiles."""
    work = aligned(_STRIP).view(np.int32), aligned(3 * _STRIP)
    sums, pixels, cells = aligned(_DEPTH * _SHEET), aligned(_MOST_CELLS + LANES), aligned(4 * _MOST_CELLS)
    samples = sums if weights is None else aligned(_DEPTH * _SHEET)
    for index in range(start, stop):
        tile = tile_bounds(index, volume.shape, size)
        (x, y, z), (width, lines, slices) = tile
        sums[: slices * _SHEET] = 0
        for view in range(len(views)):
            patch = _find_patch(matrices, view, tile[0], tile[1], views.shape)
            if patch[3] == _UNSEEN:
                continue
            if patch[3] == _TOO_LARGE:
                _one_by_one(True, matrices, view, tile, views[view], samples)
            elif _is_sparse(patch, tile[1], views[view]):
                corner = views[view, patch[1], patch[0] :]
                _sweep(True, matrices, view, tile, patch, corner, views.shape[2], samples, work)
            else:
                _move_pixels(True, views[view], patch, pixels)
                _fill_cells(pixels, patch[2], patch[3], cells)
                _sweep(True, matrices, view, tile, patch, cells, 0, samples, work)
            if weights is not None:
                _weigh(True, weights, view, tile, samples, sums)
        for level in range(slices):
            for line in range(lines):
                for step in range(width):
                    volume[z + level, y + line, np.uint64(x + step)] += sums[_entry(step, line, level)]


@kernel
def transpose_views(
    volume: Float32, matrices: Float64, weights: Weights | None, size: Triple, tiles: int, views: Float32
) -> None:
    """Add the transpose of back-projection to `views` (n, rows, columns)."""
    work = aligned(_STRIP).view(np.int32), aligned(3 * _STRIP)
    voxels, cells = aligned(_DEPTH * _SHEET), aligned(4 * _MOST_CELLS)
    values = voxels if weights is None else aligned(_DEPTH * _SHEET)
    pixels, rights = aligned(_MOST_CELLS + LANES), aligned(_MOST_CELLS + LANES)
    for index in range(tiles):
        tile = tile_bounds(index, volume.shape, size)
        (x, y, z), (width, lines, slices) = tile
        voxels[: slices * _SHEET] = 0
        for level in range(slices):
            for line in range(lines):
                for step in range(width):
                    voxels[_entry(step, line, level)] = volume[z + level, y + line, np.uint64(x + step)]
        for view in range(len(views)):
            patch = _find_patch(matrices, view, tile[0], tile[1], views.shape)
            if patch[3] == _UNSEEN:
                continue
            if weights is not None:
                _weigh(False, weights, view, tile, voxels, values)
            if patch[3] == _TOO_LARGE:
                _one_by_one(False, matrices, view, tile, views[view], values)
            elif _is_sparse(patch, tile[1], views[view]):
                corner = views[view, patch[1], patch[0] :]
                _sweep(False, matrices, view, tile, patch, corner, views.shape[2], values, work)
            else:
                _sweep(False, matrices, view, tile, patch, cells, 0, values, work)
                _empty_cells(cells, patch[2], patch[3], pixels, rights)
                _move_pixels(False, views[view], patch, pixels)
