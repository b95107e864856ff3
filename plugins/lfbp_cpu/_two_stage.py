"""The second stage of two-stage back-projection, from a sector's planes to the voxels, and the loop over tiles.

A voxel column is a blend of four columns of the planes, stretched along z. Every index into the planes is clamped.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices

from ._jit import aligned, inline, kernel, runs_in
from ._planes import Heights, exchange_with_views, shifts_of, survey
from ._simd import (
    LANES,
    WINDOW,
    Vector,
    at_least,
    at_most,
    clamp,
    floor,
    lane_numbers,
    load,
    lookup,
    splat,
    store,
    to_floats,
    transpose_block,
    truncate,
)
from ._tiles import Triple, tile_bounds

TILE_SIDE, TILE_DEPTH = 64, 120
_END = 2 * WINDOW  # zeros at each end of a voxel column, in the transpose: more than a block reads
# The firsts of the sectors, and the rest as in `Sectors`.
Layout = tuple[Indices, Float64, Float64, Heights, float]


@inline
def locate(
    frame: Float64, heights: Heights, origin: Triple, voxel: Triple, shape: Triple, notes: Float32
) -> tuple[Vector, Vector, Vector]:
    """For `LANES` voxel columns along x: where their four columns start, their first row and pitch.

    The four columns' weights go into `notes`.
    """
    (x, y, z), (count, columns, rows) = voxel, shape
    lanes = lane_numbers()
    scale = 1.0 / (lanes * frame[2, 0] + (frame[2, 0] * x + frame[2, 1] * y + frame[2, 2]))
    u = (lanes * frame[0, 0] + (frame[0, 0] * x + frame[0, 1] * y + frame[0, 2])) * scale - origin[1]
    t = (lanes * frame[1, 0] + (frame[1, 0] * x + frame[1, 1] * y + frame[1, 2])) * scale - origin[0]
    column, plane = floor(clamp(u, columns - 2)), floor(clamp(t, count - 2))
    right, behind = u - column, t - plane
    store(notes, 0, (1 - right) * (1 - behind))
    store(notes, LANES, right * (1 - behind))
    store(notes, 2 * LANES, (1 - right) * behind)
    store(notes, 3 * LANES, right * behind)
    row = scale * (heights[0] + z * heights[1]) - (heights[2] + origin[2] * LANES)
    return (truncate(plane) * columns + truncate(column)) * rows, row, scale * heights[1]


@inline
def _weights(notes: Float32, lane: int) -> tuple[Vector, Vector, Vector, Vector]:
    return splat(notes[0, lane]), splat(notes[1, lane]), splat(notes[2, lane]), splat(notes[3, lane])


@inline
def _sample(
    planes: Float32,
    found: tuple[Vector, Vector, Vector],
    count: int,
    run: int,
    work: tuple[Float32, Array, Float32],
    sums: Float32,
    to: int,
) -> None:
    """Add to `count` voxel columns of `sums` `(voxel columns, runs, LANES)`, from `to` on.

    A vector holds `run` voxels.
    """
    (_, columns, rows), (starts, row, pitch), (notes, places, rests), runs = (
        planes.shape,
        found,
        work,
        sums.shape[1],
    )
    store(notes, 4 * LANES, pitch)
    for each in range(runs):
        first = clamp(row + pitch * (each * run), rows - LANES)
        store(places, each * LANES, starts + truncate(first))
        store(rests, each * LANES, first - floor(first))
    for lane in range(count):
        (a, b, c, d), along, total = (
            _weights(notes, lane),
            lane_numbers() * notes[4, lane],
            (to + lane) * runs * LANES,
        )
        for each in range(runs):
            at, place = int(places[np.uint64(each * LANES + lane)]), along + rests[np.uint64(each * LANES + lane)]
            blend = load(planes, at) * a + load(planes, at + rows) * b
            blend = blend + load(planes, at + columns * rows) * c + load(planes, at + (columns + 1) * rows) * d
            index = truncate(place)
            upper, lower = lookup(blend, blend, index), lookup(blend, blend, index + 1)
            value = load(sums, total + each * LANES) + upper
            store(sums, total + each * LANES, value + (place - to_floats(index)) * (lower - upper))


@inline
def _add(planes: Float32, at: int, value: Vector) -> None:
    store(planes, at, load(planes, at) + value)


@inline
def _spread(
    planes: Float32,
    found: tuple[Vector, Vector, Vector],
    count: int,
    slices: int,
    work: tuple[Float32, Array, Float32],
    voxels: Float32,
    to: int,
) -> None:
    """The transpose of `_sample`, from `voxels` `(voxel columns, slices with both ends)`.

    Each vector of rows gathers the voxels that lie within one row of it.
    """
    (_, columns, rows), (notes, places, _), length = planes.shape, work, voxels.shape[1]
    store(places, 0, found[0])
    store(notes, 4 * LANES, found[2])
    store(notes, 5 * LANES, found[1])
    for lane in range(count):
        (a, b, c, d), pitch, row = _weights(notes, lane), notes[4, lane], notes[5, lane]
        spacing, taps = np.float32(1) / pitch, min(4, int(1.9999 / pitch) + 1)
        along, column = lane_numbers() * spacing, (to + lane) * length
        begin, end = max(0, int(row) // LANES), min(rows // LANES, int(row + pitch * (slices - 1) + 1) // LANES + 1)
        for block in range(begin, end):
            reach = (np.float32(block * LANES - 1) - row) * spacing + np.float32(_END + 1)
            first = min(max(int(reach), 0), length - _END)
            place = along + (reach - np.float32(first))
            index = truncate(place)
            past, value = (to_floats(index) - place + 1) * pitch, splat(0)  # rows from the row before to the voxel
            for tap in range(taps):
                at = column + first + tap
                low = load(voxels, at)
                picked = lookup(low, low, index) if pitch >= 1 else lookup(low, load(voxels, at + LANES), index)
                value += picked * at_least(at_most(past, 2 - past), 0)
                past += pitch
            at = int(places[lane]) + block * LANES
            _add(planes, at, value * a)
            _add(planes, at + rows, value * b)
            _add(planes, at + columns * rows, value * c)
            _add(planes, at + (columns + 1) * rows, value * d)


@inline
def _exchange_with_volume(
    backward: bool,
    voxels: Float32,
    at: int,
    length: int,
    run: int,
    first: Triple,
    size: Triple,
    volume: Float32,
    block: Float32,
) -> None:
    """Add a tile's voxel columns to the volume, or else read them from it. They start at `at`, `length` apart."""
    (x, y, z), (width, height, slices), (_, lines, columns) = first, size, volume.shape
    for each in range(runs_in(slices, run)):
        levels = min(run, slices - each * run)
        for line in range(height):
            for step in range(0, width, LANES):
                place, count = at + (line * TILE_SIDE + step) * length + each * LANES, min(LANES, width - step)
                if backward:
                    transpose_block(voxels, place, length, block, 0, LANES)
                for level in range(LANES if not backward else levels):
                    target = ((z + each * run + level) * lines + y + line) * columns + x + step
                    if level >= levels:
                        store(block, level * LANES, splat(0))
                    elif count < LANES:
                        for lane in range(count):
                            if backward:
                                volume[z + each * run + level, y + line, x + step + lane] += block[level, lane]
                            else:
                                block[level, lane] = volume[z + each * run + level, y + line, x + step + lane]
                    elif backward:
                        _add(volume, target, load(block, level * LANES))
                    else:
                        store(block, level * LANES, load(volume, target))
                if not backward:
                    transpose_block(block, 0, LANES, voxels, place, length)


@inline
def _run_for(layout: Layout, first: Triple, size: Triple) -> int:
    """How many of a tile's voxels, with the row after each, always lie within one vector of rows."""
    (firsts, frames, _, heights, _), least = layout, np.inf
    for sector in range(len(firsts) - 1):
        depths = frames[firsts[sector], 2]
        depth = depths[0] * first[0] + depths[1] * first[1] + depths[2]
        least = min(least, depth + min(0.0, depths[0] * (size[0] - 1)) + min(0.0, depths[1] * (size[1] - 1)))
    return max(1, min(LANES, int((LANES - 2.001) * least / heights[1]) + 1))


@kernel
def backproject_tiles(
    rectified: Float32, layout: Layout, tile: Triple, volume: Float32, start: int, stop: int
) -> None:
    """Add `rectified` views to some tiles of `volume`."""
    (firsts, frames, slants, heights, convergence), block = layout, aligned(LANES * LANES).reshape(LANES, LANES)
    work = aligned(6 * LANES).reshape(6, LANES), aligned(tile[2] * LANES).view(np.int32), aligned(tile[2] * LANES)
    room, spare = aligned(0), aligned(0)
    for number in range(start, stop):
        (x, y, z), size = tile_bounds(number, volume.shape, tile)
        run = _run_for(layout, (x, y, z), size)
        runs = runs_in(size[2], run)
        count = size[1] * TILE_SIDE * runs * LANES
        spare = spare if len(spare) >= count else aligned(count)
        sums = spare[:count].reshape(-1, runs, LANES)
        spare[:count] = 0
        for sector in range(len(firsts) - 1):
            views, frame = slice(firsts[sector], firsts[sector + 1]), frames[firsts[sector]]
            origin, shape, ranges = survey(frame, heights, convergence, (x, y, z), size)
            count = shape[0] * shape[1] * shape[2]
            room = room if len(room) >= count else aligned(2 * count)
            planes, shifts = room[:count].reshape(shape), shifts_of(slants[views], convergence, 2, origin, ranges)
            exchange_with_views(True, rectified[views], shifts, origin[2], ranges, planes)
            for line in range(size[1]):
                for step in range(0, size[0], LANES):
                    found = locate(frame, heights, origin, (x + step, y + line, z), shape, work[0])
                    _sample(planes, found, min(LANES, size[0] - step), run, work, sums, line * TILE_SIDE + step)
        _exchange_with_volume(True, sums, 0, runs * LANES, run, (x, y, z), size, volume, block)


@kernel
def transpose_tiles(rectified: Float32, layout: Layout, tile: Triple, volume: Float32, tiles: int) -> None:
    """Add the transpose of all `tiles` to `rectified`."""
    (firsts, frames, slants, heights, convergence), block = layout, aligned(LANES * LANES).reshape(LANES, LANES)
    work = aligned(6 * LANES).reshape(6, LANES), aligned(LANES).view(np.int32), aligned(0)
    room, length = aligned(0), runs_in(tile[2], LANES) * LANES + 2 * _END
    voxels = aligned(tile[1] * TILE_SIDE * length).reshape(-1, length)
    for number in range(tiles):
        (x, y, z), size = tile_bounds(number, volume.shape, tile)
        if size[2] < tile[2]:
            voxels[:] = 0
        _exchange_with_volume(False, voxels, _END, length, LANES, (x, y, z), size, volume, block)
        for sector in range(len(firsts) - 1):
            views, frame = slice(firsts[sector], firsts[sector + 1]), frames[firsts[sector]]
            origin, shape, ranges = survey(frame, heights, convergence, (x, y, z), size)
            count = shape[0] * shape[1] * shape[2]
            room = room if len(room) >= count else aligned(2 * count)
            planes, shifts = room[:count].reshape(shape), shifts_of(slants[views], convergence, 2, origin, ranges)
            for line in range(size[1]):
                for step in range(0, size[0], LANES):
                    found = locate(frame, heights, origin, (x + step, y + line, z), shape, work[0])
                    _spread(
                        planes, found, min(LANES, size[0] - step), size[2], work, voxels, line * TILE_SIDE + step
                    )
            exchange_with_views(False, rectified[views], shifts, origin[2], ranges, planes)
