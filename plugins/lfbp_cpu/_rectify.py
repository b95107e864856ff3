"""Resamples a view on to its sector's plane, along the detector's columns and then along its rows.

A rectified view is `(blocks, columns, LANES)`: each vector holds consecutive rows. Every index into a view is
clamped, which also continues the view with its edge values, so that the filter does not ring there.
"""

from functools import lru_cache

import numpy as np

from lfbp_core.support.arrays import Float32, Float64

from ._jit import aligned, inline, kernel
from ._sectors import BORDER
from ._simd import LANES, Vector, at_most, clamp, lane_numbers, load, splat, store, transpose_block

TAPS, PHASES = 8, 64
_FITTED_BAND = 0.44  # cycles a pixel
_ALIAS_SHARE = 0.5  # of the alias that linear interpolation has; the later interpolations add their own
_MIDDLE = (LANES - 1) / 2


@lru_cache(16)
def matched_taps(oversampling: float, later: int, plane_shift: float = 0) -> Float32:
    """`(PHASES, 2, TAPS)`: a filter for each fraction of a pixel, and its change per pixel.

    Followed by `later` linear interpolations on the finer grid, and by one between planes, it passes each frequency
    as one linear interpolation of the view would. So the image is as sharp as the exact one. The filter is a sum of
    cosines, fitted to that response by weighted least squares.
    """
    frequencies, cosines = (np.arange(1000) + 0.5) / 200, (np.arange(4 * TAPS) + 0.5) / TAPS  # cycles a pixel
    passed = np.minimum(frequencies, min(oversampling / 2, 0.99))
    between_planes = np.square(np.sinc(np.outer(passed, plane_shift * (np.arange(8) + 0.5) / 8))).mean(axis=1)
    gains = np.sinc(passed) ** 2 / np.sinc(passed / oversampling) ** (2 * later) / between_planes
    gains *= np.select([frequencies < 0.5, frequencies == passed], [1, _ALIAS_SHARE], 0)
    # Low frequencies, and their aliases, set the grey value of small features.
    in_view = np.abs(frequencies - np.round(frequencies))
    weights = np.where(in_view < _FITTED_BAND, 1 / (in_view + 0.02), 0.05)
    # Any response at the finer grid's own frequency would put stripes into a projection.
    weights += 30 * (
        np.abs(frequencies / oversampling - np.maximum(1, np.round(frequencies / oversampling))) < 0.04
    )
    spectra = sum(np.sinc(TAPS * (frequencies[:, None] + way * cosines)) for way in (-1, 1))
    amplitudes = np.linalg.lstsq(spectra * weights[:, None], gains * weights)[0]

    def taps(nudge: float) -> Float64:
        places = np.arange(TAPS) - (TAPS // 2 - 1) - np.arange(PHASES)[:, None] / PHASES - nudge
        found = np.cos(2 * np.pi * places[..., None] * cosines) @ amplitudes
        return np.asarray(found / found.sum(axis=1, keepdims=True))

    return np.stack([taps(0), (taps(0.01) - taps(-0.01)) / 0.02], axis=1).astype(np.float32)


@inline
def first_tap(place: float, count: int) -> tuple[int, int]:
    """The first of `count` pixels that the filter at `place` reads, and its phase. NaN is before the first."""
    steps = int((min(place, count + 1.0) + 2 if place > -2 else 0.0) * PHASES + 0.5)
    return steps // PHASES - 1 - TAPS // 2, steps % PHASES


@inline
def _exchange(
    backward: bool, lines: Float32, at: int, places: Vector, middle: float, taps: Float32, value: Vector
) -> Vector:
    """Interpolate between `lines`, from their column `at` on, and multiply by `value`. Or add the transpose.

    All lanes have nearly the same of `places`. They share the filter for the `middle`, corrected to first order.
    """
    count, width = lines.shape
    (first, phase), total = first_tap(middle, count), splat(0)
    offsets = places - (first + (TAPS // 2 - 1) + phase / PHASES)
    value = value * clamp(at_most(places + 1, count - places), 1)  # past the edge, a view falls to 0
    for tap in range(TAPS):
        line = min(max(first + tap, 0), count - 1) * width + at
        weight = offsets * taps[np.uint64(phase), 1, tap] + taps[np.uint64(phase), 0, tap]
        if backward:
            total += load(lines, line) * weight
        else:
            store(lines, line, load(lines, line) + value * weight)
    return total * value


@inline
def _along_columns(backward: bool, view: Float32, inverse: Float64, top: int, taps: Float32, band: Float32) -> None:
    """Between `view` and a `band` of the rectified rows from `top` on, which still has the detector's columns."""
    lanes, width = lane_numbers(), view.shape[1]
    for line in range(LANES):
        level = top + line  # which is a straight line on the detector
        scale = 1 / (inverse[1, 1] - level * inverse[2, 1])
        start, slope = (
            (level * inverse[2, 2] - inverse[1, 2]) * scale,
            (level * inverse[2, 0] - inverse[1, 0]) * scale,
        )
        for column in range(0, width, LANES):
            rows, middle = lanes * slope + (start + column * slope), start + (column + _MIDDLE) * slope
            if backward:
                store(band, line * width + column, _exchange(True, view, column, rows, middle, taps, splat(1)))
            else:
                _exchange(False, view, column, rows, middle, taps, load(band, line * width + column))


@inline
def _along_rows(backward: bool, turned: Float32, form: Float64, top: int, taps: Float32, block: Float32) -> None:
    """Between the `turned` band `(detector's columns, LANES)` and a `block` of the rectified view."""
    levels, level = lane_numbers() + top, top + _MIDDLE
    for at in range(BORDER, len(block) - BORDER):
        along, depth = form[0, 0] * at + form[0, 2], form[2, 0] * at + form[2, 2]
        inverse = 1.0 / (levels * form[2, 1] + depth)
        columns = (levels * form[0, 1] + along) * inverse
        middle = (level * form[0, 1] + along) / (level * form[2, 1] + depth)
        if backward:
            store(block, at * LANES, _exchange(True, turned, 0, columns, middle, taps, inverse * inverse))
        else:
            _exchange(False, turned, 0, columns, middle, taps, inverse * inverse * load(block, at * LANES))


@kernel
def rectify(
    backward: bool,
    view: Float32,
    columns: int,
    forms: tuple[Float64, Float64],
    taps: tuple[Float32, Float32],
    rectified: Float32,
) -> None:
    """Fill `rectified` from `view`. If not `backward`, add the transpose to `view`.

    view: `columns` wide, and padded to whole vectors.
    forms: the homography and its inverse. taps: along z and across.
    """
    width = view.shape[1]
    band, turned = aligned(LANES * width), aligned(LANES * width).reshape(width, LANES)
    for number in range(len(rectified)):
        top = number * LANES
        if backward:
            _along_columns(True, view, forms[1], top, taps[0], band)
            for column in range(0, width, LANES):
                transpose_block(band, column, width, turned, column * LANES, LANES)
            _along_rows(True, turned[:columns], forms[0], top, taps[1], rectified[number])
        else:
            turned[:] = 0
            _along_rows(False, turned[:columns], forms[0], top, taps[1], rectified[number])
            for column in range(0, width, LANES):
                transpose_block(turned, column * LANES, LANES, band, column, width)
            _along_columns(False, view, forms[1], top, taps[0], band)
