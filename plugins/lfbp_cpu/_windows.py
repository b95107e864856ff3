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

TILE_X = 8
_STRIP = LANES // TILE_X  # the lines of voxels in one vector
TILE_Y = 4 * _STRIP
_UNSEEN, _TOO_WIDE = -1, -2
_SLACK = 0.01  # pixels; more than float32 can be off by
Window = tuple[Vector, Vector, Vector, Vector]


@inline
def _place_windows(matrices: Float64, x: int, y: int, width: int, starts: Float32, local: Float32) -> None:
    """For each view, where a tile's window of pixels starts, and the tile's matrix relative to it."""
    u_x, u_y, u_1 = matrices[0, 0], matrices[0, 1], matrices[0, 2]
    w_x, w_y, w_1 = matrices[1, 0], matrices[1, 1], matrices[1, 2]
    views = len(starts)
    first, along_x, along_y, depths = local[:views], local[views:], local[2 * views :], local[3 * views :]
    for view in range(views):
        u, w = u_x[view] * x + u_y[view] * y + u_1[view], w_x[view] * x + w_y[view] * y + w_1[view]
        du_x, du_y = u_x[view] * (TILE_X - 1), u_y[view] * (TILE_Y - 1)
        dw_x, dw_y = w_x[view] * (TILE_X - 1), w_y[view] * (TILE_Y - 1)
        # The projection of the tile's middle, and a bound on how far any other voxel's lies from it.
        nearest = w + min(dw_x, 0.0) + min(dw_y, 0.0)
        middle = (u + 0.5 * (du_x + du_y)) / (w + 0.5 * (dw_x + dw_y))
        reach = 0.5 * (abs(du_x - middle * dw_x) + abs(du_y - middle * dw_y)) / nearest + _SLACK
        start = np.floor(middle - reach)
        fits = (nearest > 1e-3) & (middle + reach < start + WINDOW)
        seen = (start >= 0) & (start < width - WINDOW)
        starts[view] = (start if seen else _UNSEEN) if fits else _TOO_WIDE
        start = start if fits else 0.0
        first[view], depths[view] = u - start * w, w
        along_x[view], along_y[view] = u_x[view] - start * w_x[view], u_y[view] - start * w_y[view]


@inline
def load_window(pixels: Float32, at: int, lanes: Vector) -> Window:
    """`WINDOW` pixels as straight pieces, so that the sample at u is `offset[i] + u * slope[i]`."""
    low, high = load(pixels, at), load(pixels, at + LANES)
    low_slope, high_slope = load(pixels, at + 1) - low, load(pixels, at + LANES + 1) - high
    return low - lanes * low_slope, high - (lanes + LANES) * high_slope, low_slope, high_slope


@inline
def _sample(window: Window, u: Vector) -> Vector:
    index = truncate(u)
    return lookup(window[0], window[1], index) + u * lookup(window[2], window[3], index)


@inline
def _weight(inverse: Vector, falloff: int) -> Vector:
    return inverse * inverse if falloff == 2 else inverse


@inline
def _weighted_sample(window: Window, column: Vector, depth: Vector, falloff: int) -> Vector:
    inverse = 1.0 / depth
    return _sample(window, column * inverse) * _weight(inverse, falloff)


@inline
def _gathered_sample(pixels: Float32, at: int, width: int, column: Vector, depth: Vector, falloff: int) -> Vector:
    inverse = inverse_depth(depth)
    u = clamp(column * inverse, width - 2)
    index = truncate(u)
    left = gather(pixels, at, index)
    return (left + (u - to_floats(index)) * (gather(pixels, at + 1, index) - left)) * _weight(inverse, falloff)


@kernel
def backproject_bands(
    sinograms: Float32, matrices: Float64, falloff: int, slices: Float32, start: int, stop: int
) -> None:
    """Add `sinograms` (n, views, padded columns) to some bands of rows of `slices` (n, y, x)."""
    count, views, width = sinograms.shape
    work = np.empty(7 * views + 64, dtype=np.float32)
    lanes = lane_numbers()
    lane_y = floor(lanes / TILE_X)
    lane_x = lanes - lane_y * TILE_X
    sums, starts, local = work[: 4 * LANES], work[4 * LANES :][:views], work[4 * LANES + views :]
    depth_x, depth_y = local[4 * views :], local[5 * views :]
    for view in range(views):
        depth_x[view], depth_y[view] = matrices[1, 0, view], matrices[1, 1, view]
    for y in range(start * BAND, stop * BAND, TILE_Y):
        for x in range(0, slices.shape[2], TILE_X):
            _place_windows(matrices, x, y, width, starts, local)
            for level in range(count):
                a = b = c = d = splat(0)
                for view in range(views):
                    first, line = np.int64(starts[view]), (level * views + view) * width
                    if first == _UNSEEN:
                        continue
                    u = local[view] + lane_x * local[views + view] + lane_y * local[2 * views + view]
                    du = splat(local[2 * views + view]) * _STRIP
                    if not falloff and first >= 0:
                        window = load_window(sinograms, line + first, lanes)
                        a += _sample(window, u)
                        b += _sample(window, u + du)
                        c += _sample(window, u + du * 2)
                        d += _sample(window, u + du * 3)
                        continue
                    w = local[3 * views + view] + lane_x * depth_x[view] + lane_y * depth_y[view]
                    dw = splat(depth_y[view]) * _STRIP
                    if first >= 0:
                        window = load_window(sinograms, line + first, lanes)
                        a += _weighted_sample(window, u, w, falloff)
                        b += _weighted_sample(window, u + du, w + dw, falloff)
                        c += _weighted_sample(window, u + du * 2, w + dw * 2, falloff)
                        d += _weighted_sample(window, u + du * 3, w + dw * 3, falloff)
                    else:
                        a += _gathered_sample(sinograms, line, width, u, w, falloff)
                        b += _gathered_sample(sinograms, line, width, u + du, w + dw, falloff)
                        c += _gathered_sample(sinograms, line, width, u + du * 2, w + dw * 2, falloff)
                        d += _gathered_sample(sinograms, line, width, u + du * 3, w + dw * 3, falloff)
                for strip, total in enumerate((a, b, c, d)):
                    store(sums, strip * LANES, total)
                for row in range(min(TILE_Y, slices.shape[1] - y)):
                    for column in range(min(TILE_X, slices.shape[2] - x)):
                        slices[level, y + row, x + column] += sums[row * TILE_X + column]
