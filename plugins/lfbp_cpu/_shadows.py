"""Where the voxels of one slice of a tile fall on the detector, for the kernels of quarter turns.

`matrices` take a voxel's index (x, y, z, 1) to its place on a detector with a border of zeros: one pixel
before the first row and column, and two after the last.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64

from ._jit import inline
from ._simd import LANES, Vector, clamp, inverse_depth, load, splat, store, to_floats, truncate
from ._tiles import Triple, coordinate

BORDER = 3
TILE_Y = 16
SHEET = TILE_Y * LANES  # the voxels in one slice of a tile


@inline
def _line(matrices: Float64, view: int, axis: int, first: Triple, lanes: Vector) -> tuple[Vector, Vector]:
    """One homogeneous coordinate of `LANES` voxels along x, and its step along y."""
    return lanes * matrices[view, axis, 0] + coordinate(matrices, view, axis, first), splat(matrices[view, axis, 1])


@inline
def find_shadows(
    matrices: Float64,
    view: int,
    first: Triple,
    lines: int,
    detector: tuple[int, ...],
    lanes: Vector,
    places: Array,
    shares: Float32,
) -> None:
    """Fill `places` with each voxel's top left pixel, and `shares` with its (right, down, weight)."""
    rows, columns, depth = detector
    column, column_step = _line(matrices, view, 0, first, lanes)
    row, row_step = _line(matrices, view, 1, first, lanes)
    distance, distance_step = _line(matrices, view, 2, first, lanes)
    y = splat(np.float32(0))
    for at in range(0, lines * LANES, LANES):
        inverse = inverse_depth(distance + y * distance_step)
        u = clamp((column + y * column_step) * inverse, columns - 2)
        v = clamp((row + y * row_step) * inverse, rows - 2)
        left, top = truncate(u), truncate(v)
        store(places, at, (top * columns + left) * depth)
        store(shares, at, u - to_floats(left))
        store(shares, at + SHEET, v - to_floats(top))
        store(shares, at + 2 * SHEET, inverse * inverse)
        y += 1.0


@inline
def corner_weights(shares: Float32, at: int, value: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """How `value` divides between the top left, top right, bottom left and bottom right pixel."""
    whole, right = value * load(shares, at + 2 * SHEET), load(shares, at)
    bottom = whole * load(shares, at + SHEET)
    top = whole - bottom
    return top - top * right, top * right, bottom - bottom * right, bottom * right
