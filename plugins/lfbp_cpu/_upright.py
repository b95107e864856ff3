"""Kernels for a detector that stands upright, as in ordinary cone-beam CT. It may be rolled by a few degrees.

A line of voxels along z, called a voxel column here, is then at one distance from the source. It projects to evenly
spaced points that run down two or three detector columns. So a run of voxels needs only one load from each of
those, and a permute hands every SIMD lane its pixels. The views may lie at any angles.

`matrices` take a voxel's index (x, y, z, 1) to a detector whose rows rise with z, and that has `SIDE_BORDER`
columns of zeros on each side.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64

from ._jit import aligned, inline, kernel, runs_in
from ._simd import (
    LANES,
    Vector,
    at_least,
    at_most,
    clamp,
    lane_numbers,
    load,
    lookup,
    splat,
    store,
    to_floats,
    truncate,
)
from ._tiles import Triple, coordinate, tile_bounds
from ._weights import Weights, table_rows

SIDE_BORDER = 3
END_BORDER = LANES + 3  # zeros above and below a column or a voxel column: more than a run reads
TILE_X, TILE_Y, TILE_Z = 16, 8, 1024  # tall, since setting up a voxel column costs as much as 100 voxels
_VOXEL_COLUMNS = TILE_X * TILE_Y
LEAST_PITCH, MOST_PITCH = 2 / 3, 2  # rows from voxel to voxel; below it, a pixel would get more than three voxels
MOST_SLANT = 1 / (LANES + 2)  # columns from voxel to voxel; beyond it, a run could touch four
Shadow = tuple[float, float, float, float, float]  # see `_find_shadows`
Work = tuple[Array, Array, Float32, Float32]  # room for four values a run


def run_length(pitch: float) -> int:
    """How many points, `pitch` apart, always fall within one vector of values."""
    return min(LANES, int((LANES - 1.001) / pitch) + 1)


_run_length = inline(run_length)


@inline
def _most_pitch(matrices: Float64, first: Triple, size: Triple) -> float:
    """The largest spacing, in detector rows, between the projections of a tile's voxels along z, in any view."""
    most = 0.0
    for view in range(len(matrices)):
        nearest = coordinate(matrices, view, 2, first)
        for axis in range(2):
            nearest += min(0.0, matrices[view, 2, axis] * (size[axis] - 1))
        most = max(most, matrices[view, 1, 2] / nearest)
    return most


@inline
def _pick(values: Float32, at: int, indices: Vector) -> Vector:
    window = load(values, at)
    return lookup(window, window, indices)


@inline
def _find_shadows(matrices: Float64, view: int, first: Triple, table: Float32) -> None:
    """For each voxel column: the column and row of its first voxel, the step of each along z, and its weight."""
    (x, y, z), lanes = first, lane_numbers()
    for at in range(0, _VOXEL_COLUMNS, LANES):
        voxel = (x + at % TILE_X, y + at // TILE_X, z)
        inverse = 1.0 / (lanes * matrices[view, 2, 0] + coordinate(matrices, view, 2, voxel))
        for axis in range(2):
            place = lanes * matrices[view, axis, 0] + coordinate(matrices, view, axis, voxel)
            store(table, axis * _VOXEL_COLUMNS + at, place * inverse)
            store(table, (2 + axis) * _VOXEL_COLUMNS + at, inverse * matrices[view, axis, 2])
        store(table, 4 * _VOXEL_COLUMNS + at, inverse * inverse)


@inline
def _find_rows(weights: Weights, view: int, first: Triple, rows: Array) -> None:
    """For each voxel column: its row in the table of weights."""
    x, y, z = first
    for at in range(0, _VOXEL_COLUMNS, LANES):
        store(rows, at, table_rows(weights, view, (x + at % TILE_X, y + at // TILE_X, z)))


@inline
def _shadow(table: Float32, voxel_column: int) -> Shadow:
    return (
        table[0, voxel_column],
        table[1, voxel_column],
        table[2, voxel_column],
        table[3, voxel_column],
        table[4, voxel_column],
    )


@inline
def _single(value: float) -> float:
    return np.float32(value)  # type: ignore[return-value]


@inline
def _misses(shadow: Shadow, slices: int, columns: int) -> bool:
    u, _, slant, _, _ = shadow
    end = u + slant * slices
    return max(u, end) < SIDE_BORDER - 1 or min(u, end) > columns - SIDE_BORDER


@inline
def _add(sums: Float32, at: int, value: Vector) -> None:
    store(sums, at, load(sums, at) + value)


@inline
def _weighted(value: Vector, factors: Float32 | None, at: int) -> Vector:
    return value if factors is None else value * load(factors, at)


@inline
def _between_rows(lines: Float32, at: int, top: Vector, down: Vector) -> Vector:
    upper = _pick(lines, at, top)
    return upper + down * (_pick(lines, at + 1, top) - upper)


@inline
def _sample_voxel_column(
    lines: Float32,
    view: int,
    shadow: Shadow,
    run: int,
    runs: int,
    work: Work,
    sums: Float32,
    total: int,
    factors: Float32 | None,
    factor: int,
) -> None:
    """Add a voxel column's samples of one view to `runs` vectors of `sums`, from `total` on.

    With `factors`, each sample is multiplied by one of them, from `factor` on.
    """
    (_, columns, rows), (u, v, slant, pitch, weight), (places, _, rights, downs) = lines.shape, shadow, work
    lanes = lane_numbers()
    back = min(np.float32(0), slant * np.float32(run - 1))  # from a run's first voxel to its leftmost
    for at in range(0, runs, LANES):
        levels = (lanes + at) * run
        leftmost = clamp(levels * slant + (u + back), columns - SIDE_BORDER)
        first = clamp(levels * pitch + v + END_BORDER, rows - END_BORDER)
        left, top = truncate(leftmost), truncate(first)
        store(places, at, (left + view * columns) * rows + top)
        store(rights, at, leftmost - to_floats(left))
        store(downs, at, first - to_floats(top))
    along = lanes * pitch
    if slant == 0:  # the columns can be blended first, which halves the permutes
        far = splat(weight * rights[0])
        near = weight - far
        for each in range(runs):
            at, place = int(places[each]), along + downs[each]
            upper = load(lines, at) * near + load(lines, at + rows) * far
            lower = load(lines, at + 1) * near + load(lines, at + rows + 1) * far
            top = truncate(place)
            upper, lower = lookup(upper, upper, top), lookup(lower, lower, top)
            sample = upper + (place - to_floats(top)) * (lower - upper)
            _add(sums, total + each * LANES, _weighted(sample, factors, factor + each * run))
        return
    across, crossing = lanes * slant - back, np.float32(1 - abs(slant) * (run - 1))
    for each in range(runs):
        at, place, right = int(places[each]), along + downs[each], across + rights[each]
        top = truncate(place)
        down = place - to_floats(top)
        near, far = _between_rows(lines, at, top, down), _between_rows(lines, at + rows, top, down)
        sample = near + right * (far - near)
        if rights[each] > crossing:
            sample += at_least(right - 1, 0) * (_between_rows(lines, at + 2 * rows, top, down) - far - (far - near))
        _add(sums, total + each * LANES, _weighted(sample * weight, factors, factor + each * run))


@inline
def _sample_weighted(
    lines: Float32,
    view: int,
    shadow: Shadow,
    run: int,
    runs: int,
    work: Work,
    sums: Float32,
    total: int,
    weights: Weights,
    row: int,
    z: int,
) -> None:
    """The same with a `row` of the weights, from slice `z` on. Only the runs that have any weight are sampled."""
    factors, spans, per_run = weights[0], weights[1], 1 / run
    begin = int(max(spans[row, 0] - z, 0) * per_run)
    count = min(int((spans[row, 1] - z) * per_run + 1), runs) - begin
    if count > 0:
        (u, v, slant, pitch, weight), skipped = shadow, begin * run
        later = (_single(u + slant * skipped), _single(v + pitch * skipped), slant, pitch, weight)
        factor = row * factors.shape[1] + z + skipped
        _sample_voxel_column(lines, view, later, run, count, work, sums, total + begin * LANES, factors, factor)


@inline
def _shares(
    voxel_columns: Float32, first: int, index: Vector, rest: Vector, pitch: float
) -> tuple[Vector, Vector, Vector]:
    """The shares that three consecutive voxels give to each pixel.

    The first voxel lies `1 - rest` voxels past the previous row.
    """
    before, two = rest * pitch, np.float32(2)
    a, b = _pick(voxel_columns, first, index), _pick(voxel_columns, first + 1, index)
    falling = before + (two - two * pitch)
    if pitch >= 1:
        return a * at_most(pitch - before, falling + pitch), b * at_least(falling, 0), splat(-0.0)
    c = _pick(voxel_columns, first + 2, index)
    return a * (pitch - before), b * at_most(two * pitch - before, falling), c * at_least(falling - pitch, 0)


@inline
def _drop_voxel_column(
    voxel_columns: Float32,
    voxel_column: int,
    slices: int,
    shadow: Shadow,
    run: int,
    work: Work,
    sums: Float32,
    view: int,
) -> None:
    """The transpose of `_sample_voxel_column`. A run is of pixels, and each gathers the voxels that reach it."""
    (_, columns, runs, _), length = sums.shape, voxel_columns.shape[1]
    (u, v, slant, pitch, weight), (places, firsts, rights, rests), lanes = shadow, work, lane_numbers()
    begin = int(min(max(v / run, 0.0), runs))
    count = int(min(max((v + pitch * (slices - 1) + 1) / run + 1, 0.0), runs)) - begin
    stride, spacing, back = runs * LANES, 1 / pitch, min(0.0, slant * (LANES + 1))
    for at in range(0, count, LANES):
        reach = (lanes + at) * (run * spacing) + ((begin * run - 1 - v) * spacing + END_BORDER + 1)
        reach = clamp(reach, length - END_BORDER)
        first = truncate(reach)
        leftmost = clamp(to_floats(first) * slant + (u + back - slant * END_BORDER), columns - SIDE_BORDER)
        left = truncate(leftmost)
        store(firsts, at, first + voxel_column * length)
        store(places, at, (left + view * columns) * stride + (truncate(lanes) + (at + begin)) * LANES)
        store(rights, at, leftmost - to_floats(left))
        store(rests, at, reach - to_floats(first))
    along, crossing = lanes * spacing, np.float32(1 - abs(slant) * (LANES + 1))
    far = splat(weight * rights[0])
    near = weight - far
    for each in range(count):
        at, place = int(places[each]), along + rests[each]
        index = truncate(place)
        offset = to_floats(index)
        a, b, c = _shares(voxel_columns, int(firsts[each]), index, place - offset, pitch)
        whole = a + b + c
        if slant == 0:
            _add(sums, at, whole * near)
            _add(sums, at + stride, whole * far)
            continue
        right = offset * slant - back + rights[each]
        second = whole * right + (b + c + c) * slant
        if rights[each] > crossing:
            third = a * at_least(right - 1, 0) + b * at_least(right + (slant - 1), 0)
            third += c * at_least(right + (2 * slant - 1), 0)
            _add(sums, at + 2 * stride, third * weight)
            whole, second = whole - third, second - third - third
        _add(sums, at, (whole - second) * weight)
        _add(sums, at + stride, second * weight)


@kernel
def _workspace(runs: int) -> Work:
    room = runs + LANES
    return aligned(room).view(np.int32), aligned(room).view(np.int32), aligned(room), aligned(room)


@kernel
def backproject_tiles(
    lines: Float32, matrices: Float64, weights: Weights | None, size: Triple, volume: Float32, start: int, stop: int
) -> None:
    """Add `lines` (views, columns, rows), with both borders, to some tiles."""
    work, most_runs = _workspace(size[2]), runs_in(size[2], _run_length(MOST_PITCH + 0.01))
    table, sums = (
        aligned(5 * _VOXEL_COLUMNS).reshape(5, _VOXEL_COLUMNS),
        aligned(_VOXEL_COLUMNS * most_runs * LANES),
    )
    rows = aligned(_VOXEL_COLUMNS).view(np.int32)
    for tile in range(start, stop):
        (x, y, z), (width, height, slices) = tile_bounds(tile, volume.shape, size)
        run = _run_length(_most_pitch(matrices, (x, y, z), (width, height, slices)))  # voxels in a vector
        runs = runs_in(slices, run)
        sums[: _VOXEL_COLUMNS * runs * LANES] = 0
        for view in range(len(matrices)):
            _find_shadows(matrices, view, (x, y, z), table)
            if weights is not None:
                _find_rows(weights, view, (x, y, z), rows)
            for voxel_column in range(height * TILE_X):
                shadow, total = _shadow(table, voxel_column), voxel_column * runs * LANES
                if voxel_column % TILE_X >= width or _misses(shadow, slices, lines.shape[1]):
                    continue
                if weights is None:
                    _sample_voxel_column(lines, view, shadow, run, runs, work, sums, total, None, 0)
                else:
                    _sample_weighted(
                        lines, view, shadow, run, runs, work, sums, total, weights, rows[voxel_column], z
                    )
        for level in range(slices):
            entry = level // run * LANES + level % run
            for line in range(height):
                for step in range(width):
                    at = np.uint64((line * TILE_X + step) * runs * LANES + entry)
                    volume[z + level, y + line, np.uint64(x + step)] += sums[at]


@kernel
def transpose_views(
    volume: Float32, matrices: Float64, weights: Weights | None, run: int, size: Triple, tiles: int, sums: Float32
) -> None:
    """Add the transpose to `sums` (views, bordered columns, runs, LANES). A vector holds `run` rows."""
    work, length = _workspace(sums.shape[2]), size[2] + 2 * END_BORDER + 1
    table, voxel_columns = (
        aligned(5 * _VOXEL_COLUMNS).reshape(5, _VOXEL_COLUMNS),
        aligned(_VOXEL_COLUMNS * length).reshape(_VOXEL_COLUMNS, length),
    )
    rows, weighted = aligned(_VOXEL_COLUMNS).view(np.int32), aligned(length).reshape(1, length)
    for tile in range(tiles):
        (x, y, z), (width, height, slices) = tile_bounds(tile, volume.shape, size)
        if slices < size[2]:
            voxel_columns[:] = weighted[:] = 0
        for level in range(slices):
            for line in range(height):
                for step in range(width):
                    value = volume[z + level, y + line, np.uint64(x + step)]
                    voxel_columns[line * TILE_X + step, END_BORDER + level] = value
        for view in range(len(matrices)):
            _find_shadows(matrices, view, (x, y, z), table)
            if weights is not None:
                _find_rows(weights, view, (x, y, z), rows)
            for voxel_column in range(height * TILE_X):
                shadow = _shadow(table, voxel_column)
                if voxel_column % TILE_X >= width or _misses(shadow, slices, sums.shape[1]):
                    continue
                if weights is None:
                    _drop_voxel_column(voxel_columns, voxel_column, slices, shadow, run, work, sums, view)
                    continue
                factors, row = weights[0], rows[voxel_column]
                for level in range(0, slices, LANES):
                    values = load(voxel_columns, voxel_column * length + END_BORDER + level)
                    store(weighted, END_BORDER + level, values * load(factors, row * factors.shape[1] + z + level))
                _drop_voxel_column(weighted, 0, slices, shadow, run, work, sums, view)
