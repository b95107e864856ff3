"""Small spots that are much brighter than the pixels around them: zingers, hot pixels, or holes seen end-on."""

from collections.abc import Callable

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Indices, spread_evenly

RING_RADIUS = 2  # a zinger may light the next pixel too, so it is compared with a ring at this distance
_RING = np.array(
    [(row, column) for row in range(-2, 3) for column in range(-2, 3) if RING_RADIUS in (abs(row), abs(column))]
)
_NOISES = 5  # deviations
_ABOVE_AIR = 1.1  # no object is brighter than air, and the fringes of phase contrast are lines, not spots
_ABOVE_AIR_IN_A_ROW = 1.5  # with one row, a line looks like a spot
_ABOVE_MATTER = 2.0
NOISE_ROWS = 8  # show a view's noise well enough


def bright_spots(
    view: Float32, air: Callable[[], float], for_noise: Float32 | None = None
) -> tuple[Indices, Indices, Array]:
    """The rows and columns of small bright spots, and whether each is brighter than air. `view` is finite.

    for_noise: the rows on which the noise is measured, if not some of the view's own.
    """
    rows, columns = view.shape
    nothing = np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64), np.zeros(0, dtype=bool)
    if columns <= 2 * RING_RADIUS:
        return nothing
    steps = view[:, RING_RADIUS:] - view[:, :-RING_RADIUS]
    # Nine tenths of the differences between noisy pixels lie within 2.3 deviations.
    some = view[spread_evenly(rows, NOISE_ROWS)] if for_noise is None else for_noise
    sizes = np.abs(some[:, RING_RADIUS:] - some[:, :-RING_RADIUS]).ravel()
    rank = round(0.9 * (len(sizes) - 1))
    sizes.partition(rank)  # as np.quantile, which is slow to start
    noise = np.float32(_NOISES * sizes[rank] / 2.3)
    flags = np.zeros(view.shape, dtype=bool)
    np.greater(steps, noise, out=flags[:, RING_RADIUS:])
    flags[:, :-RING_RADIUS] |= steps < -noise
    row, column = np.divmod(np.flatnonzero(flags), columns)
    # Edges are flagged too. A spot stands out from one of these two, which are cheaper to test than the ring.
    beside = [
        np.where((at >= 0) & (at < columns), view[row, at % columns], 0)
        for at in (column - RING_RADIUS, column + RING_RADIUS)
    ]
    bright = view[row, column] - noise > _ABOVE_AIR * np.minimum(*beside)
    row, column = row[bright], column[bright]
    if not len(row):
        return nothing
    around = np.stack([row, column], axis=1)[:, None] + _RING
    inside = ((around >= 0) & (around < view.shape)).all(axis=2)
    ring = np.sort(np.where(inside, view[around[..., 0] % rows, around[..., 1] % columns], 0), axis=1)
    value = view[row, column] - noise
    wide = rows > RING_RADIUS
    # Above air, the second brightest counts, since the brightest may be another zinger.
    if not (value > _ABOVE_AIR * ring[:, -2]).any():
        return nothing
    above_air = value > (_ABOVE_AIR if wide else _ABOVE_AIR_IN_A_ROW) * np.maximum(ring[:, -2], air())
    found = above_air | (wide & (value > _ABOVE_MATTER * ring[:, -1]))
    return row[found], column[found], above_air[found]
