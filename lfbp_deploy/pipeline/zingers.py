"""Zingers: bright spots where a stray photon hit the sensor in one view.

A hole seen end-on is a bright spot too. But the sum of the line integrals does not change as the object turns, so
the views beside it hold the same hole, moved or smeared. A zinger adds light that they lack.
"""

from collections.abc import Callable

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Indices, spread_evenly
from lfbp_core.support.threads import chunks
from lfbp_deploy.pipeline.bad_pixels import repair
from lfbp_deploy.pipeline.neighbours import Neighbours

_REACH = 2  # a zinger may light the next pixel too, so it is compared with a ring at this distance
_RING = np.array(
    [(row, column) for row in range(-2, 3) for column in range(-2, 3) if _REACH in (abs(row), abs(column))]
)
_NOISES = 5  # deviations
_ABOVE_AIR = 1.1  # no object is brighter than air, and the fringes of phase contrast are lines, not spots
_ABOVE_AIR_IN_A_ROW = 1.5  # with one row, a line looks like a spot
_ABOVE_MATTER = 2.0
_TRACE = 0.25  # of the spot's contrast, as a line integral
_LARGEST_WINDOW = 2048  # pixels; the sum of more is too noisy to tell
_PIXELS_AT_ONCE = 2**17


def bright_spots(view: Float32, air: Callable[[], float]) -> tuple[Indices, Indices, Array]:
    """The rows and columns of small bright spots, and whether each is brighter than air. `view` is finite."""
    rows, columns = view.shape
    nothing = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0, dtype=bool)
    if columns <= 2 * _REACH:
        return nothing
    steps = view[:, _REACH:] - view[:, :-_REACH]
    # Nine tenths of the differences between noisy pixels lie within 2.3 deviations.
    sizes = np.abs(steps[spread_evenly(rows, 8)]).ravel()
    sizes.partition(rank := round(0.9 * (len(sizes) - 1)))  # as np.quantile, which is slow to start
    noise = np.float32(_NOISES * sizes[rank] / 2.3)
    flags = np.zeros(view.shape, dtype=bool)
    np.greater(steps, noise, out=flags[:, _REACH:])
    flags[:, :-_REACH] |= steps < -noise
    row, column = np.divmod(np.flatnonzero(flags), columns)
    # Edges are flagged too. A spot stands out from one of these two, which are cheaper to test than the ring.
    beside = [
        np.where((at >= 0) & (at < columns), view[row, at % columns], 0)
        for at in (column - _REACH, column + _REACH)
    ]
    bright = view[row, column] - noise > _ABOVE_AIR * np.minimum(*beside)
    row, column = row[bright], column[bright]
    if not len(row):
        return nothing
    around = np.stack([row, column], axis=1)[:, None] + _RING
    inside = ((around >= 0) & (around < view.shape)).all(axis=2)
    ring = np.sort(np.where(inside, view[around[..., 0] % rows, around[..., 1] % columns], 0), axis=1)
    value, wide = view[row, column] - noise, rows > _REACH
    # Above air, the second brightest counts, since the brightest may be another zinger.
    if not (value > _ABOVE_AIR * ring[:, -2]).any():
        return nothing
    above_air = value > (_ABOVE_AIR if wide else _ABOVE_AIR_IN_A_ROW) * np.maximum(ring[:, -2], air())
    found = above_air | (wide & (value > _ABOVE_MATTER * ring[:, -1]))
    return row[found], column[found], above_air[found]


def _windows(image: Array, row: Indices, column: Indices, halves: tuple[int, int]) -> Array:
    """(spots, pixels): those around each spot. At the detector's edge the window moves inwards."""
    sides = [min(2 * half + 1, side) for half, side in zip(halves, image.shape, strict=True)]
    corners = (
        np.clip(at - half, 0, whole - side)
        for at, half, whole, side in zip((row, column), halves, image.shape, sides, strict=True)
    )
    return np.asarray(np.lib.stride_tricks.sliding_window_view(image, sides)[tuple(corners)].reshape(len(row), -1))


def _verdicts(near: list[Array], wide: list[Array], air: float | None) -> tuple[Array, Array]:
    """Two flags for each spot: it is surely a zinger, and it is surely a feature of the object.

    A zinger adds light that the neighbouring views lack, and a feature only moves its light.
    near, wide: `_windows` of the view, of the view with its spots filled in, and of each neighbour.
    """
    own, repaired, *others = near
    gain, around = (np.log(each[0]) - np.mean(np.log(each[2:]), axis=0) for each in (near, wide))
    flicker = np.median(around, axis=1, keepdims=True)
    light, new = np.log(own / repaired).sum(axis=1), (gain - flicker).sum(axis=1)
    noise = 1.5 * np.median(np.abs(around - flicker), axis=1) * np.sqrt(gain.shape[1])
    moves = (np.abs(new) < light / 3) & (light > 3 * noise)
    if air is not None:  # only refraction outshines air, and it does so in the next views too
        peaks = np.min([other.max(axis=1) for other in others], axis=0)
        moves &= (peaks - air > (own.max(axis=1) - air) / 2) & (len(others) > 1)
    # A hole as thin as a pixel is sampled too coarsely for its sum to hold, but leaves a peak in both neighbours.
    own_peak, *traces = ((each / repaired).max(axis=1) for each in (own, *others))
    is_alone = np.min(traces, axis=0) < own_peak**_TRACE
    return (new > np.maximum(light / 2, 2 * noise)) & is_alone, moves


def find_zingers(
    view: Float32, air: Callable[[], float], neighbours: Callable[[], Neighbours], *, air_is_known: bool
) -> Array | None:
    """Flags, or None. Where the neighbours leave it open, only a spot that is brighter than air is a zinger."""
    row, column, above_air = bright_spots(view, air)
    if not len(row):
        return None
    flags = np.zeros(view.shape, dtype=bool)
    flags[row, column] = True
    read, reach = neighbours()
    columns = reach[1] + _REACH
    area = min(2 * reach[0] + 1, len(view)) * (4 * columns + 1)
    is_zinger = above_air.copy()
    if area <= _LARGEST_WINDOW and (others := read()):
        repair(repaired := view.copy(), flags)
        for part in chunks(len(row), _PIXELS_AT_ONCE // area):
            near, wide = (
                [_windows(each, row[part], column[part], (reach[0], half)) for each in (view, repaired, *others)]
                for half in (columns, 2 * columns)
            )
            is_new, moves = _verdicts(near, wide, air() if air_is_known else None)
            is_zinger[part] = np.where(above_air[part], ~moves, is_new)
    flags[row, column] = is_zinger
    return flags if is_zinger.any() else None
