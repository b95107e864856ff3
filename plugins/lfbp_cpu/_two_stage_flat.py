"""Two-stage back-projection of one slice. With no rows to put in the lanes, neighbouring columns go there.

A sample weighs (L0 / L)^`falloff`.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices

from ._jit import aligned, inline, kernel
from ._planes import shifts_of, survey
from ._rectify import PHASES, TAPS, first_tap
from ._sectors import BORDER
from ._simd import LANES, store
from ._tiles import Triple, tile_bounds
from ._two_stage import Layout, locate

TILE = (96, 96, 1)


@kernel
def rectify_lines(
    backward: bool, sinogram: Float32, views: Indices, forms: Float64, taps: Float32, falloff: int, lines: Float32
) -> None:
    """Fill `lines` from those `views` of a sinogram. If not `backward`, add the transpose to it."""
    count = sinogram.shape[1]
    for number, view in enumerate(views):
        form, pixels, line = forms[view], sinogram[view], lines[number]
        for at in range(BORDER, len(line) - BORDER):
            inverse = 1 / (form[2, 0] * at + form[2, 2])
            place = (form[0, 0] * at + form[0, 2]) * inverse
            weight = max(0.0, min(place + 1, count - place, 1.0)) * (inverse * inverse if falloff == 2 else inverse)
            (first, phase), total, value = first_tap(place, count), np.float32(0), np.float32(line[at] * weight)
            offset, row = np.float32(place - (first + (TAPS // 2 - 1) + phase / PHASES)), np.uint64(phase % PHASES)
            for tap in range(TAPS):
                pixel = np.uint64(min(max(first + tap, 0), count - 1))
                share = taps[row, 0, tap] + offset * taps[row, 1, tap]
                if backward:
                    total += pixels[pixel] * share
                else:
                    pixels[pixel] += value * share
            if backward:
                line[at] = total * weight


@inline
def _add_shifted(target: Float32, source: Float32, first: float, second: float) -> None:
    for at in range(min(len(target), len(source) - 1)):
        target[at] += source[at] * first + source[at + 1] * second


@inline
def _exchange_with_lines(
    backward: bool, lines: Float32, shifts: tuple[Array, Float32], ranges: Array, planes: Float32
) -> None:
    """A plane's column 0 is spare, so that the transpose can read one before its range."""
    for plane in range(len(ranges)):
        for view in range(len(lines)):
            shift, near, far = shifts[0][plane, view], shifts[1][plane, view, 0], shifts[1][plane, view, 1]
            start, stop = max(ranges[plane, 0], -shift), min(ranges[plane, 1], lines.shape[1] - shift - 1)
            if start < stop and backward:
                _add_shifted(planes[plane, start + 1 : stop + 1], lines[view, start + shift :], near, far)
            elif start < stop:
                _add_shifted(lines[view, start + shift : stop + shift + 1], planes[plane, start:], far, near)


@inline
def _exchange_with_image(
    backward: bool,
    planes: Float32,
    frame: Float64,
    origin: Triple,
    first: Triple,
    size: Triple,
    work: tuple[Float32, Array],
    image: Float32,
) -> None:
    (notes, starts), width, cells = work, planes.shape[1], planes.reshape(-1)
    for y in range(first[1], first[1] + size[1]):
        for x in range(first[0], first[0] + size[0], LANES):
            store(starts, 0, locate(frame, (0.0, 0.0, 0.0), origin, (x, y, 0), (len(planes), width, 1), notes)[0])
            for lane in range(min(LANES, first[0] + size[0] - x)):
                at, voxel = np.uint64(starts[lane]), (np.uint64(y), np.uint64(x + lane))
                a, b, c, d = at, at + np.uint64(1), at + np.uint64(width), at + np.uint64(width + 1)
                if backward:
                    near = cells[a] * notes[0, lane] + cells[b] * notes[1, lane]
                    image[voxel] += near + (cells[c] * notes[2, lane] + cells[d] * notes[3, lane])
                else:
                    value = image[voxel]
                    cells[a] += value * notes[0, lane]
                    cells[b] += value * notes[1, lane]
                    cells[c] += value * notes[2, lane]
                    cells[d] += value * notes[3, lane]


@kernel
def exchange_tiles(
    backward: bool, lines: Float32, layout: Layout, falloff: int, image: Float32, start: int, stop: int
) -> None:
    """Add rectified `lines` (views, columns) to some tiles of `image`. If not `backward`, add the transpose."""
    firsts, frames, slants, heights, convergence = layout
    work = aligned(4 * LANES).reshape(4, LANES), aligned(LANES).view(np.int32)
    for number in range(start, stop):
        first, size = tile_bounds(number, (1, *image.shape), TILE)
        for sector in range(len(firsts) - 1):
            views, frame = slice(firsts[sector], firsts[sector + 1]), frames[firsts[sector]]
            origin, shape, ranges = survey(frame, heights, convergence, first, size)
            planes, shifts = (
                np.zeros(shape[:2], np.float32),
                shifts_of(slants[views], convergence, falloff, origin, ranges),
            )
            if backward:
                _exchange_with_lines(True, lines[views], shifts, ranges, planes)
            _exchange_with_image(backward, planes, frame, (origin[0], origin[1] - 1, 0), first, size, work, image)
            if not backward:
                _exchange_with_lines(False, lines[views], shifts, ranges, planes)
