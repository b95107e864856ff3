"""Back-projection of one to three slices. The few pixels onto which a tile projects are held in registers.

`matrices` are `(2, 3, views)`. They take a voxel's index (x, y, 1) to (column * w, w) on a detector with more than
`WINDOW` zeros on each side. A sample weighs 1 / w^`falloff`: 0 for parallel rays.
"""

import numpy as np

from lfbp_core.support.arrays import Float32, Float64

from ._jit import inline, kernel
from ._layout import BAND
from ._simd import (
    LANES,
    WINDOW,
    Vector,
    clamp,
    floor,
    gather,
    inverse_depth,
    lane_numbers,
    load,
    lookup,
    splat,
    store,
    to_floats,
    truncate,
)

# On AVX2 a tile is 4 x 6 voxels. With voxels of a pixel, its shadow fits one vector, which halves the permutes.
TILE_X = 4
_STRIP = LANES // TILE_X  # the lines of voxels in one vector
TILE_Y = 3 * _STRIP
_UNSEEN, _TOO_WIDE = -1, -2
_SLACK = 0.01  # pixels; more than float32 can be off by
# What is noted of a tile for each view: its window's first pixel, where its shadow ends in the window, and its
# matrix relative to the window.
_START, _END, _COLUMN, _COLUMN_X, _COLUMN_Y, _DEPTH, _DEPTH_X, _DEPTH_Y = range(8)
Window = tuple[Vector, Vector, Vector, Vector]


@inline
def _start_of(first: float, end: float, width: int) -> float:
    seen = (first >= 0) & (first < width - WINDOW)
    return (first if seen else _UNSEEN) if end < WINDOW else _TOO_WIDE


@inline
def _place_parallel(matrices: Float64, x: int, y: int, width: int, notes: Float32) -> None:
    """`_place_windows` where w is 1, so that only a tile's place changes its notes."""
    u_x, u_y, u_1 = matrices[0, 0], matrices[0, 1], matrices[0, 2]
    starts, ends, columns = notes[_START], notes[_END], notes[_COLUMN]
    for view in range(len(starts)):
        u = u_x[view] * x + u_y[view] * y + u_1[view]
        middle = u + u_x[view] * ((TILE_X - 1) / 2) + u_y[view] * ((TILE_Y - 1) / 2)
        reach = abs(u_x[view]) * ((TILE_X - 1) / 2) + abs(u_y[view]) * ((TILE_Y - 1) / 2) + _SLACK
        first = np.floor(middle - reach)
        ends[view] = end = middle + reach - first
        starts[view], columns[view] = _start_of(first, end, width), u - (first if end < WINDOW else 0.0)


@inline
def _place_windows(matrices: Float64, x: int, y: int, width: int, notes: Float32) -> None:
    u_x, u_y, u_1 = matrices[0, 0], matrices[0, 1], matrices[0, 2]
    w_x, w_y, w_1 = matrices[1, 0], matrices[1, 1], matrices[1, 2]
    starts, ends, columns, depths = notes[_START], notes[_END], notes[_COLUMN], notes[_DEPTH]
    along_x, along_y = notes[_COLUMN_X], notes[_COLUMN_Y]
    for view in range(len(starts)):
        u, w = u_x[view] * x + u_y[view] * y + u_1[view], w_x[view] * x + w_y[view] * y + w_1[view]
        du_x, du_y = u_x[view] * (TILE_X - 1), u_y[view] * (TILE_Y - 1)
        dw_x, dw_y = w_x[view] * (TILE_X - 1), w_y[view] * (TILE_Y - 1)
        # The projection of the tile's middle, and a bound on how far any other voxel's lies from it.
        nearest, central = w + min(dw_x, 0.0) + min(dw_y, 0.0), w + 0.5 * (dw_x + dw_y)
        inverse = 1 / (nearest * central)
        middle = (u + 0.5 * (du_x + du_y)) * nearest * inverse
        reach = 0.5 * (abs(du_x - middle * dw_x) + abs(du_y - middle * dw_y)) * central * inverse + _SLACK
        first = np.floor(middle - reach)
        ends[view] = end = middle + reach - first if nearest > 1e-3 else WINDOW
        starts[view] = _start_of(first, end, width)
        first = first if end < WINDOW else 0.0
        columns[view], depths[view] = u - first * w, w
        along_x[view], along_y[view] = u_x[view] - first * w_x[view], u_y[view] - first * w_y[view]


@inline
def _load_window(pixels: Float32, at: int, lanes: Vector, is_narrow: bool) -> Window:
    """`WINDOW` pixels, or half as many, as straight pieces: the sample at u is `offset[i] + u * slope[i]`."""
    low = load(pixels, at)
    low_slope = load(pixels, at + 1) - low
    low = low - lanes * low_slope
    if is_narrow:
        return low, low, low_slope, low_slope
    high = load(pixels, at + LANES)
    high_slope = load(pixels, at + LANES + 1) - high
    return low, high - (lanes + LANES) * high_slope, low_slope, high_slope


@inline
def _sample(window: Window, u: Vector) -> Vector:
    index = truncate(u)
    return lookup(window[0], window[1], index) + u * lookup(window[2], window[3], index)


@inline
def _weight(inverse: Vector, falloff: int) -> Vector:
    return inverse * inverse if falloff == 2 else inverse


@inline
def _weighted_sample(window: Window, column: Vector, depth: Vector, falloff: int) -> Vector:
    if not falloff:
        return _sample(window, column)
    inverse = 1.0 / depth
    return _sample(window, column * inverse) * _weight(inverse, falloff)


@inline
def _gathered_sample(pixels: Float32, at: int, width: int, column: Vector, depth: Vector, falloff: int) -> Vector:
    inverse = inverse_depth(depth)
    u = clamp(column * inverse, width - 2)
    index = truncate(u)
    left = gather(pixels, at, index)
    return (left + (u - to_floats(index)) * (gather(pixels, at + 1, index) - left)) * _weight(inverse, falloff)


@inline
def _tile_sums(sinogram: Float32, notes: Float32, falloff: int, sums: Float32) -> None:
    (views, width), lanes = sinogram.shape, lane_numbers()
    lane_y = floor(lanes / TILE_X)
    lane_x = lanes - lane_y * TILE_X
    a = b = c = splat(0)
    for view in range(views):
        first, line = np.int64(notes[_START, view]), view * width
        u = notes[_COLUMN, view] + lane_x * notes[_COLUMN_X, view] + lane_y * notes[_COLUMN_Y, view]
        w = notes[_DEPTH, view] + lane_x * notes[_DEPTH_X, view] + lane_y * notes[_DEPTH_Y, view]
        du, dw = splat(notes[_COLUMN_Y, view]) * _STRIP, splat(notes[_DEPTH_Y, view]) * _STRIP
        # The first two branches differ only in a constant, so that each is compiled for its own width.
        if first >= 0 and notes[_END, view] < LANES:
            window = _load_window(sinogram, line + first, lanes, True)
            a += _weighted_sample(window, u, w, falloff)
            b += _weighted_sample(window, u + du, w + dw, falloff)
            c += _weighted_sample(window, u + du * 2, w + dw * 2, falloff)
        elif first >= 0:
            window = _load_window(sinogram, line + first, lanes, False)
            a += _weighted_sample(window, u, w, falloff)
            b += _weighted_sample(window, u + du, w + dw, falloff)
            c += _weighted_sample(window, u + du * 2, w + dw * 2, falloff)
        elif first == _TOO_WIDE:
            a += _gathered_sample(sinogram, line, width, u, w, falloff)
            b += _gathered_sample(sinogram, line, width, u + du, w + dw, falloff)
            c += _gathered_sample(sinogram, line, width, u + du * 2, w + dw * 2, falloff)
    store(sums, 0, a)
    store(sums, LANES, b)
    store(sums, 2 * LANES, c)


@kernel
def backproject_bands(
    sinograms: Float32, matrices: Float64, falloff: int, slices: Float32, start: int, stop: int
) -> None:
    """Add `sinograms` (n, views, padded columns) to some bands of rows of `slices` (n, y, x)."""
    count, views, width = sinograms.shape
    sums, notes = np.empty((TILE_Y, TILE_X), np.float32), np.empty((_DEPTH_Y + 1, views), np.float32)
    for view in range(views):
        notes[_COLUMN_X, view], notes[_COLUMN_Y, view] = matrices[0, 0, view], matrices[0, 1, view]
        notes[_DEPTH, view], notes[_DEPTH_X, view] = matrices[1, 2, view], matrices[1, 0, view]
        notes[_DEPTH_Y, view] = matrices[1, 1, view]
    for y in range(start * BAND, min(stop * BAND, slices.shape[1]), TILE_Y):
        for x in range(0, slices.shape[2], TILE_X):
            if falloff:
                _place_windows(matrices, x, y, width, notes)
            else:
                _place_parallel(matrices, x, y, width, notes)
            for level in range(count):
                if falloff:
                    _tile_sums(sinograms[level], notes, falloff, sums)
                else:
                    _tile_sums(sinograms[level], notes, 0, sums)
                for row in range(min(TILE_Y, slices.shape[1] - y)):
                    for column in range(min(TILE_X, slices.shape[2] - x)):
                        slices[level, y + row, x + column] += sums[row, column]
