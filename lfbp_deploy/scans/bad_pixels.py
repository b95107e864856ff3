"""Finds pixels that say nothing about the object, and fills them in from their neighbours."""

from collections.abc import Callable

import numpy as np

from lfbp_core.support.arrays import Array, Float32, spread_evenly

_OPEN_BEAM_RUN = 4  # saturated pixels in a row; defects come in smaller clusters
_REACH = 2  # a zinger may light the next pixel too, so it is compared with a ring at this distance
_RING = np.array(
    [(row, column) for row in range(-2, 3) for column in range(-2, 3) if _REACH in (abs(row), abs(column))]
)
_NOISES = 5  # deviations
_ABOVE_AIR = 1.1  # no object is brighter than air, and the fringes of phase contrast are lines, not spots
_ABOVE_AIR_IN_A_ROW = 1.5  # with one row, a line looks like a spot
_ABOVE_MATTER = 2.0  # a pore that small cannot let so much more through


def repair(view: Float32, bad: Array) -> None:
    """Interpolate along each row, and then across rows that are bad throughout."""
    for lines, flags in ((view, bad), (view.T, np.broadcast_to(bad.all(axis=1), view.T.shape))):
        places = np.arange(lines.shape[1])
        for index in np.flatnonzero(flags.any(axis=1) & ~flags.all(axis=1)):
            lost = flags[index]
            lines[index, lost] = np.interp(places[lost], places[~lost], lines[index, ~lost])


def isolated(flags: Array) -> Array:
    """Flags outside long runs. A wide saturated patch is open beam, and is best left alone."""
    starts = max(0, flags.shape[1] - _OPEN_BEAM_RUN + 1)
    runs = np.logical_and.reduce([flags[:, shift : shift + starts] for shift in range(_OPEN_BEAM_RUN)])
    result = flags.copy()
    for shift in range(_OPEN_BEAM_RUN):
        result[:, shift : shift + starts] &= ~runs
    return result


def find_zingers(view: Float32, air: Callable[[], float]) -> Array | None:
    """Flags for spots where a stray photon hit the sensor, or None. `view` is finite, and `air` gives its level."""
    rows, columns = view.shape
    if columns <= 2 * _REACH:
        return None
    steps = view[:, _REACH:] - view[:, :-_REACH]
    # Nine tenths of the differences between noisy pixels lie within 2.3 deviations.
    noise = np.float32(_NOISES * np.quantile(np.abs(steps[spread_evenly(rows, 8)]), 0.9) / 2.3)
    flags = np.zeros(view.shape, dtype=bool)
    np.greater(steps, noise, out=flags[:, _REACH:])
    flags[:, :-_REACH] |= steps < -noise
    row, column = np.divmod(np.flatnonzero(flags), columns)
    # Edges are flagged too. A spot stands out from one of these two, which are cheaper to test than the ring.
    beside = [
        np.where((at >= 0) & (at < columns), view[row, at % columns], 0)
        for at in (column - _REACH, column + _REACH)
    ]
    flags[row, column] = bright = view[row, column] - noise > _ABOVE_AIR * np.minimum(*beside)
    row, column = row[bright], column[bright]
    if not len(row):
        return None
    around = np.stack([row, column], axis=1)[:, None] + _RING
    inside = ((around >= 0) & (around < view.shape)).all(axis=2)
    ring = np.sort(np.where(inside, view[around[..., 0] % rows, around[..., 1] % columns], 0), axis=1)
    value, wide = view[row, column] - noise, rows > _REACH
    # Above air, the second brightest counts, since the brightest may be another zinger.
    suspect = value > _ABOVE_AIR * ring[:, -2]
    if not suspect.any():
        return None
    found = value > (_ABOVE_AIR if wide else _ABOVE_AIR_IN_A_ROW) * np.maximum(ring[:, -2], air())
    found |= wide & (value > _ABOVE_MATTER * ring[:, -1])
    flags[row, column] = found
    return flags if found.any() else None
