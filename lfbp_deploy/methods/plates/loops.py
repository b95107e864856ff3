"""The compiled loops on images. Those on spectra are the backend's."""

import numpy as np

from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy.methods.iterative.jit import compiled, inlined

TAPS = 3  # that are added at a time
_TILE = 16  # of a transposition, a cache line
_F = np.float32


@compiled
def combine_rows(firsts: Array, weights: Float32, given: Float32, result: Float32) -> None:
    """Each row of `result` is a sum of the rows of `given` from its entry in `firsts` on, by its `weights`."""
    last = len(given) - 1
    for row in range(len(result)):
        target = result[row]
        for at in range(len(target)):
            target[at] = 0
        for tap in range(0, weights.shape[1], TAPS):
            first = firsts[row] + tap
            a, b, c = given[min(first, last)], given[min(first + 1, last)], given[min(first + 2, last)]
            u, v, w = weights[row, tap], weights[row, tap + 1], weights[row, tap + 2]
            if u != 0 or v != 0 or w != 0:
                for at in range(len(target)):
                    target[at] += u * a[at] + v * b[at] + w * c[at]


@compiled
def transpose(given: Float32, result: Float32) -> None:
    for top in range(0, len(given), _TILE):
        band = given[top : top + _TILE]
        for column in range(given.shape[1]):
            target = result[column, top:]
            for row in range(len(band)):
                target[row] = band[row, column]


@compiled
def apply_mask(plane: Float32, lines: Float32, inverted: bool, mask: Float32) -> None:
    """Multiply by M, or by 1 - M. M is the least of `lines` @ (i, j, 1), within 0 to 1."""
    base, sign = _F(inverted), _F(1 - 2 * inverted)
    for row in range(len(plane)):
        for at in range(len(mask)):
            mask[at] = 1
        for line in range(len(lines)):
            first, slope = lines[line, 0] * _F(row) + lines[line, 2], lines[line, 1]
            if min(first, first + slope * _F(len(mask))) < 1:
                for at in range(len(mask)):
                    mask[at] = max(min(mask[at], first + slope * _F(np.int32(at))), _F(0))
        values = plane[row]
        for at in range(len(values)):
            values[at] *= base + sign * mask[at]


@inlined
def _along_row(maps: Array, which: int, row: int) -> tuple[np.float32, np.float32]:
    return _F(maps[which, 0] * row + maps[which, 2]), _F(maps[which, 1])


@compiled
def add_samples(view: Float32, maps: Array, plane: Float32, work: Float32) -> None:
    """Add the view's bilinear samples, over the lengths of their rays. Its edges are continued.

    maps: (6, 3). Times (i, j, 1), they give the detector's column * w, row * w and w, and the ray's x, y and z.
    """
    height, width = view.shape
    columns, rows, shares = work[0], work[1], work[2]
    one = np.uint32(1)
    for row in range(len(plane)):
        (c, dc), (r, dr), (w, dw) = _along_row(maps, 0, row), _along_row(maps, 1, row), _along_row(maps, 2, row)
        (x, dx), (y, dy), (z, _) = _along_row(maps, 3, row), _along_row(maps, 4, row), _along_row(maps, 5, row)
        for at in range(len(columns)):
            place = _F(np.int32(at))
            scale = _F(1) / max(w + dw * place, _F(1e-6))
            columns[at] = min(max((c + dc * place) * scale, _F(0)), _F(width - 1))
            rows[at] = min(max((r + dr * place) * scale, _F(0)), _F(height - 1))
            shares[at] = _F(1) / np.sqrt((x + dx * place) ** 2 + (y + dy * place) ** 2 + z * z)
        values = plane[row]
        for at in range(len(values)):
            i, j = (
                min(np.uint32(rows[at]), np.uint32(height - 2)),
                min(np.uint32(columns[at]), np.uint32(width - 2)),
            )
            below, right = rows[at] - _F(i), columns[at] - _F(j)
            upper = view[i, j] + right * (view[i, j + one] - view[i, j])
            lower = view[i + one, j] + right * (view[i + one, j + one] - view[i + one, j])
            values[at] += shares[at] * (upper + below * (lower - upper))
