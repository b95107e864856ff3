"""The first stage of two-stage back-projection: from a sector's rectified views to its planes, behind one tile.

`_sectors` explains the coordinates. A tile's `planes` are `(planes, columns, rows)`, with whole vectors of rows.
Rectified views are `(views, blocks, columns, LANES)`, and every index into them is clamped.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64

from ._jit import inline, kernel
from ._sectors import BORDER
from ._simd import LANES, Vector, load, prefetch, splat, store
from ._tiles import Triple

_CHUNK = BORDER - 1  # columns whose sums stay in registers
_SLACK = 0.02  # more than float32 can be off by
Four = tuple[Vector, Vector, Vector, Vector]
Heights = tuple[float, float, float]


@inline
def _crossing(us: Float64, ts: Float64, plane: int) -> tuple[float, float]:
    """The range of U in which a convex outline lies within one step of a plane."""
    low, high = np.inf, -np.inf
    for corner in range(4):
        u, t, du, dt = us[corner], ts[corner], us[corner - 1] - us[corner], ts[corner - 1] - ts[corner]
        start, stop = max(min(t, t + dt), plane - 1 - _SLACK), min(max(t, t + dt), plane + 1 + _SLACK)
        if start <= stop:
            a, b = (u + du * (start - t) / dt, u + du * (stop - t) / dt) if abs(dt) > 1e-9 else (u, u + du)
            low, high = min(low, a, b), max(high, a, b)
    return low, high


@kernel
def survey(
    frame: Float64, heights: Heights, convergence: float, first: Triple, size: Triple
) -> tuple[Triple, Triple, Array]:
    """The part of the planes that a tile needs: its first plane, column and block, and its shape.

    Also `(planes, 4)`, counted from there: the start and the stop of each plane's columns, and of its blocks.
    """
    us, ts = np.empty(4), np.empty(4)
    for corner in range(4):
        x, y = first[0] + (size[0] - 1) * ((corner + 1) // 2 % 2), first[1] + (size[1] - 1) * (corner // 2)
        scale = 1 / (frame[2, 0] * x + frame[2, 1] * y + frame[2, 2])
        us[corner] = (frame[0, 0] * x + frame[0, 1] * y + frame[0, 2]) * scale
        ts[corner] = (frame[1, 0] * x + frame[1, 1] * y + frame[1, 2]) * scale
    nearest, bottom = int(np.floor(ts.min() - _SLACK)), heights[0] + first[2] * heights[1]
    top = bottom + (size[2] - 1) * heights[1]
    ranges = np.empty((int(np.floor(ts.max() + _SLACK)) + 2 - nearest, 4), np.int64)
    for plane in range(nearest, nearest + len(ranges)):
        left, right = _crossing(us, ts, plane)
        left, right = min(left, us.max()), max(right, us.min())
        a, b = 1 - convergence * max(plane - 1, ts.min()), 1 - convergence * min(plane + 1, ts.max())
        low, high = min(a * bottom, b * bottom) - heights[2], max(a * top, b * top) - heights[2]
        ranges[plane - nearest, 0], ranges[plane - nearest, 1] = (
            np.floor(left - _SLACK),
            np.floor(right + _SLACK) + 2,
        )
        ranges[plane - nearest, 2] = np.floor((low - _SLACK) / LANES)
        ranges[plane - nearest, 3] = np.floor((high + 1 + _SLACK) / LANES) + 1
    column, block = ranges[:, 0].min(), ranges[:, 2].min()
    ranges[:, :2] -= column
    ranges[:, 2:] -= block
    # A spare block, since voxels read whole vectors from any row. An odd count spreads the columns over the cache.
    shape = len(ranges), ranges[:, 1].max() + _CHUNK, ((ranges[:, 3].max() + 1) | 1) * LANES
    return (nearest, column, block), shape, ranges


@kernel
def shifts_of(
    slants: Float64, convergence: float, falloff: int, origin: Triple, ranges: Array
) -> tuple[Array, Float32]:
    """For each plane and view: the view's column at the planes' first one, and the weights of it and the next."""
    columns, weights = (
        np.empty((len(ranges), len(slants)), np.int64),
        np.empty((len(ranges), len(slants), 2), np.float32),
    )
    for plane in range(len(ranges)):
        t, middle = origin[0] + plane, (ranges[plane, 0] + ranges[plane, 1]) / 2
        for view in range(len(slants)):
            inverse, first = 1 / (1 + slants[view, 1] * t), slants[view, 2]
            place = (origin[1] + middle + first - slants[view, 0] * t) * inverse - first - middle
            whole, weight = np.floor(place), ((1 - convergence * t) * inverse) ** falloff
            columns[plane, view] = whole
            weights[plane, view, 0], weights[plane, view, 1] = (
                (1 - place + whole) * weight,
                (place - whole) * weight,
            )
    return columns, weights


@inline
def _gathered(sums: Four, views: Float32, at: int, near: Vector, far: Vector) -> Four:
    a, b, c = load(views, at), load(views, at + LANES), load(views, at + 2 * LANES)
    d, e = load(views, at + 3 * LANES), load(views, at + 4 * LANES)
    return (
        sums[0] + a * near + b * far,
        sums[1] + b * near + c * far,
        sums[2] + c * near + d * far,
        sums[3] + d * near + e * far,
    )


@inline
def _scatter(before: Vector, values: Four, views: Float32, at: int, near: Vector, far: Vector) -> None:
    a, b, c, d = values
    store(views, at, load(views, at) + a * near + before * far)
    store(views, at + LANES, load(views, at + LANES) + b * near + a * far)
    store(views, at + 2 * LANES, load(views, at + 2 * LANES) + c * near + b * far)
    store(views, at + 3 * LANES, load(views, at + 3 * LANES) + d * near + c * far)


@inline
def _load_four(planes: Float32, at: int, step: int) -> Four:
    return load(planes, at), load(planes, at + step), load(planes, at + 2 * step), load(planes, at + 3 * step)


@inline
def _store_four(planes: Float32, at: int, step: int, values: Four) -> None:
    store(planes, at, values[0])
    store(planes, at + step, values[1])
    store(planes, at + 2 * step, values[2])
    store(planes, at + 3 * step, values[3])


@inline
def _shift_and_add(
    backward: bool,
    views: Float32,
    block: int,
    shifts: tuple[Array, Float32],
    plane: int,
    column: int,
    planes: Float32,
    to: int,
) -> None:
    """`_CHUNK` columns of one block of a plane, which are at `to`. The transpose leaves zeros there."""
    (count, blocks, width, _), step, (columns, weights) = views.shape, planes.shape[2], shifts
    zeros = left = right = (splat(0), splat(0), splat(0), splat(0))
    if not backward:
        left, right = _load_four(planes, to, step), _load_four(planes, to + 4 * step, step)
    line, row = block * width, np.uint64(plane)
    for view in range(np.uint64(count if 0 <= block < blocks else 0)):
        at = (line + min(max(columns[row, view] + column, 0), width - BORDER)) * LANES
        near, far = splat(weights[row, view, 0]), splat(weights[row, view, 1])
        if backward:
            left, right = _gathered(left, views, at, near, far), _gathered(right, views, at + 4 * LANES, near, far)
        else:
            _scatter(splat(0), left, views, at, near, far)
            _scatter(left[3], right, views, at + 4 * LANES, near, far)
            store(views, at + _CHUNK * LANES, load(views, at + _CHUNK * LANES) + right[3] * far)
        line += blocks * width
    _store_four(planes, to, step, left if backward else zeros)
    _store_four(planes, to + 4 * step, step, right if backward else zeros)


@inline
def exchange_with_views(
    backward: bool, views: Float32, shifts: tuple[Array, Float32], first_block: int, ranges: Array, planes: Float32
) -> None:
    """Fill the `ranges` of `planes` from a sector's `views`. If not `backward`, move the transpose into those."""
    (count, blocks, width, _), (_, columns, rows) = views.shape, planes.shape
    for block in range(rows // LANES):
        # All planes read nearly the same columns of a view, so those stay in the first-level cache.
        for start in range(0, columns, _CHUNK):
            for view in range(count):
                ahead = (
                    (view * blocks + first_block + block + 1) * width + shifts[0][len(ranges) // 2, view] + start
                )
                for at in range(0, _CHUNK * LANES, 16):
                    prefetch(views, ahead * LANES + at)
            for plane in range(len(ranges)):
                column = start + (ranges[plane, 0] - start) % _CHUNK
                if ranges[plane, 0] <= column < ranges[plane, 1] and ranges[plane, 2] <= block < ranges[plane, 3]:
                    to = (plane * columns + column) * rows + block * LANES
                    _shift_and_add(backward, views, first_block + block, shifts, plane, column, planes, to)
