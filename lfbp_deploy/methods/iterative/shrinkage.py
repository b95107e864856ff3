"""The prior of `passes: auto`: wavelet shrinkage that keeps a gradient where its neighbours agree with it.

An undecimated Haar transform splits each cell of 2 x 2 x 2 voxels into its mean, its gradient g and its diagonal
details. The means are split again, with cells twice as wide. With the structure tensor S, which is the mean of g g'
around a cell, and the threshold t, the shrinkage is a Wiener filter in the directions of S:

    U = S / (S + t^2 + pull * t * sqrt(trace S))
    g <- ((1 - sharpness) U + sharpness * step(U)) g,    step(U) = 10 U^3 - 15 U^4 + 6 U^5

So an edge stays sharp across itself, and is smoothed along itself. `step` makes it nearer a hard threshold.
`pull` takes a fixed amount off strong edges too, as total variation does, which fills in what was not measured.

The loops run over padded volumes as one line of voxels. What wraps around a row's end lands in the padding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.methods.iterative.jit import compiled, inlined

_RUN = 384  # cells at a time; their rows of work then stay in the first cache
_MOMENTS, _ROWS = 8, 14  # the work holds a cell's 8 parts, and then the 6 moments of S
_F = np.float32
_STEADY = _F(1e-3)  # this share of the trace is added to t^2, so that single precision can invert S + t^2


class Level(NamedTuple):
    threshold: float  # in the units of the volume
    depth_weight: float  # how much more a gradient along z counts
    diagonal_weight: float
    sharpness: float
    pull: float


def reach_of(levels: int) -> int:
    """How many voxels away a value can still change the result."""
    return 2**levels - 1 + 2 ** (levels - 1)


@inlined
def _store_square(work: Float32, at: int, a: np.float32, b: np.float32, c: np.float32, d: np.float32) -> None:
    """The Haar transform of a square, and its inverse: from corners to mean, x and y gradients and diagonal."""
    a, b, c, d = _F(0.25) * (a + b), _F(0.25) * (a - b), _F(0.25) * (c + d), _F(0.25) * (c - d)
    work[at], work[at + _RUN], work[at + 2 * _RUN], work[at + 3 * _RUN] = a + c, b + d, a - c, b - d


@inlined
def _mix_squares(work: Float32) -> None:
    """The same along z, between a cube's two squares. Row 4 then holds the gradient along z."""
    for at in range(4 * _RUN):
        lower, upper = _F(0.5) * work[at], _F(0.5) * work[at + 4 * _RUN]
        work[at], work[at + 4 * _RUN] = lower + upper, lower - upper


@inlined
def _split(voxels: Float32, strides: Indices, work: Float32) -> None:
    for square in range(len(strides) - 1):
        a, rows = voxels[square * strides[-1] :], work[4 * square * _RUN :]
        b, c, d = a[strides[0] :], a[strides[1] :], a[strides[0] + strides[1] :]
        for at in range(_RUN):
            _store_square(rows, at, a[at], b[at], c[at], d[at])
    if len(strides) == 3:
        _mix_squares(work)


@inlined
def _add_corners(work: Float32, strides: Indices, sums: Float32) -> None:
    if len(strides) == 3:
        _mix_squares(work)
    for square in range(len(strides) - 1):
        rows = work[4 * square * _RUN :]
        for at in range(_RUN):
            _store_square(rows, at, rows[at], rows[at + _RUN], rows[at + 2 * _RUN], rows[at + 3 * _RUN])
        for corner in range(4):
            row = rows[corner * _RUN :]
            target = sums[square * strides[-1] + corner // 2 * strides[1] + corner % 2 * strides[0] :]
            for at in range(_RUN):
                target[at] += row[at]


@compiled
def _analyse(voxels: Float32, strides: Indices, cells: int, parts: Float32, work: Float32) -> None:
    """`parts` (1 + axes, n) gets each cell's mean and gradients."""
    for start in range(0, cells, _RUN):
        _split(voxels[start:], strides, work)
        for part in range(len(parts)):
            row, target = work[(1 << part >> 1) * _RUN :], parts[part, start:]
            for at in range(_RUN):
                target[at] = row[at]


@inlined
def _add_moments(parts: Float32, start: int, weight: np.float32, work: Float32) -> None:
    x, y, z, moments = parts[1, start:], parts[2, start:], parts[-1, start:], work[_MOMENTS * _RUN :]
    for at in range(_RUN):
        across, down = x[at], y[at]
        moments[at] += weight * across * across
        moments[at + _RUN] += weight * across * down
        moments[at + 2 * _RUN] += weight * down * down
    if len(parts) > 3:
        for at in range(_RUN):
            across, down, deep = x[at], y[at], z[at]
            moments[at + 3 * _RUN] += weight * across * deep
            moments[at + 4 * _RUN] += weight * down * deep
            moments[at + 5 * _RUN] += weight * deep * deep


@inlined
def _weights(sharpness: np.float32) -> tuple[np.float32, np.float32, np.float32, np.float32]:
    """The coefficients of U, U^3, U^4 and U^5 in the shrinkage polynomial."""
    return _F(1) - sharpness, _F(10) * sharpness, _F(-15) * sharpness, _F(6) * sharpness


@inlined
def _shrink_in_2d(work: Float32, numbers: Float32) -> None:
    diagonal_weight, pull, (first, third, fourth, fifth) = numbers[2], numbers[4], _weights(numbers[3])
    for at in range(_RUN):  # short loops let the processor overlap their iterations
        trace, diagonal = work[at + 8 * _RUN] + work[at + 10 * _RUN], work[at + 3 * _RUN]
        work[at] = floor = _F(1) + pull * np.sqrt(trace) + _STEADY * trace
        strength = diagonal_weight * (trace + diagonal * diagonal)
        work[at + 3 * _RUN] = diagonal * strength / (strength + floor)
    for at in range(_RUN):
        floor = work[at]
        xx, xy, yy = work[at + 8 * _RUN] + floor, work[at + 9 * _RUN], work[at + 10 * _RUN] + floor
        share = floor / (xx * yy - xy * xy)
        work[at + 8 * _RUN], work[at + 9 * _RUN] = _F(1) - share * yy, share * xy
        work[at + 10 * _RUN] = _F(1) - share * xx
    for at in range(_RUN):
        x, y = work[at + _RUN], work[at + 2 * _RUN]
        xx, xy, yy = work[at + 8 * _RUN], work[at + 9 * _RUN], work[at + 10 * _RUN]
        u, v = fifth * x, fifth * y
        for weight in (fourth, third, _F(0), first, _F(0)):
            u, v = xx * u + xy * v + weight * x, xy * u + yy * v + weight * y
        work[at + _RUN], work[at + 2 * _RUN] = u, v


@inlined
def _shrink_in_3d(work: Float32, numbers: Float32) -> None:
    depth_weight, diagonal_weight, pull = numbers[1], numbers[2], numbers[4]
    first, third, fourth, fifth = _weights(numbers[3])
    for at in range(_RUN):
        xx, xy, yy = work[at + 8 * _RUN], work[at + 9 * _RUN], work[at + 10 * _RUN]
        xz, yz = depth_weight * work[at + 11 * _RUN], depth_weight * work[at + 12 * _RUN]
        zz = depth_weight * depth_weight * work[at + 13 * _RUN]
        trace = xx + yy + zz
        floor = _F(1) + pull * np.sqrt(trace) + _STEADY * trace
        p, q, r, s = work[at + 3 * _RUN], work[at + 5 * _RUN], work[at + 6 * _RUN], work[at + 7 * _RUN]
        strength = diagonal_weight * (trace + p * p + q * q + r * r + s * s)
        kept = strength / (strength + floor)
        work[at + 3 * _RUN], work[at + 5 * _RUN] = kept * p, kept * q
        work[at + 6 * _RUN], work[at + 7 * _RUN] = kept * r, kept * s
        xx, yy, zz = xx + floor, yy + floor, zz + floor
        a, b, d = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        share = -floor / (xx * a + xy * b + xz * d)
        work[at + 8 * _RUN], work[at + 9 * _RUN], work[at + 11 * _RUN] = _F(1) + share * a, share * b, share * d
        work[at + 10 * _RUN] = _F(1) + share * (xx * zz - xz * xz)
        work[at + 12 * _RUN] = share * (xy * xz - xx * yz)
        work[at + 13 * _RUN] = _F(1) + share * (xx * yy - xy * xy)
    for at in range(_RUN):
        xx, xy, yy = work[at + 8 * _RUN], work[at + 9 * _RUN], work[at + 10 * _RUN]
        xz, yz, zz = work[at + 11 * _RUN], work[at + 12 * _RUN], work[at + 13 * _RUN]
        x, y, z = work[at + _RUN], work[at + 2 * _RUN], depth_weight * work[at + 4 * _RUN]
        u, v, w = fifth * x, fifth * y, fifth * z
        for weight in (fourth, third, _F(0), first, _F(0)):
            u, v, w = (
                xx * u + xy * v + xz * w + weight * x,
                xy * u + yy * v + yz * w + weight * y,
                xz * u + yz * v + zz * w + weight * z,
            )
        work[at + _RUN], work[at + 2 * _RUN], work[at + 4 * _RUN] = u, v, w / depth_weight


@compiled
def _rebuild(
    voxels: Float32, strides: Indices, span: Indices, parts: Float32, numbers: Float32, sums: Float32, work: Float32
) -> None:
    """Add to `sums` the corners of the cells in `span`, from the means in `parts` and the shrunken rest."""
    axes = len(strides)
    weight = _F(1 / (2 * axes + 2))
    for start in range(span[0], span[1], _RUN):
        _split(voxels[start:], strides, work)
        for at in range(3 * (axes - 1) * _RUN):
            work[_MOMENTS * _RUN + at] = 0
        _add_moments(parts, start, _F(2) * weight, work)
        for stride in strides:
            _add_moments(parts, start - stride, weight, work)
            _add_moments(parts, start + stride, weight, work)
        if axes == 2:
            _shrink_in_2d(work, numbers)
        else:
            _shrink_in_3d(work, numbers)
        means = parts[0, start:]
        for at in range(_RUN):
            work[at] = means[at]
        _add_corners(work, strides, sums[start:])


def _padded(image: Float32, width: int, factor: float) -> tuple[Float32, Float32]:
    """`factor` times `image` with its edges continued: as a line with room past its end, and in its own shape."""
    shape = tuple(side + 2 * width for side in image.shape)
    line = np.empty(int(np.prod(shape)) + 2 * _RUN, dtype=np.float32)
    line[-2 * _RUN :] = 0
    padded = line[: -2 * _RUN].reshape(shape)
    np.multiply(image, _F(factor), out=padded[(slice(width, -width),) * image.ndim])
    for axis in reversed(range(image.ndim)):
        lines = padded.swapaxes(0, axis)
        lines[:width], lines[-width:] = lines[width], lines[-width - 1]
    return line, padded


def shrink(image: Float32, levels: Sequence[Level], spacing: int = 1) -> Float32:
    """A new image, in 2D or 3D. `levels` come finest first, and the first has cells `spacing` wide."""
    level = levels[0]
    line, padded = _padded(image, 2 * spacing, 1 / level.threshold)
    strides = np.array(padded.strides[::-1]) // padded.itemsize * spacing
    corner = int(strides.sum())
    parts, work = np.empty((1 + image.ndim, len(line)), dtype=np.float32), np.empty(_ROWS * _RUN, dtype=np.float32)
    parts[:, padded.size - corner :] = 0
    _analyse(line, strides, padded.size - corner, parts, work)
    if len(levels) > 1:
        means = parts[0, : padded.size].reshape(padded.shape)[(slice(spacing, -2 * spacing),) * image.ndim]
        coarser = [each._replace(threshold=each.threshold / level.threshold) for each in levels[1:]]
        means[...] = shrink(means, coarser, 2 * spacing)
    sums = np.zeros_like(line)
    _rebuild(line, strides, np.array([corner, padded.size - 2 * corner]), parts, np.array(level, _F), sums, work)
    inside = sums[: padded.size].reshape(padded.shape)[(slice(2 * spacing, -2 * spacing),) * image.ndim]
    return inside * _F(level.threshold)
