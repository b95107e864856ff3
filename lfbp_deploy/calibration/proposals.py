"""First guesses at the centre of rotation and the arc, however far the stated ones are off.

Half a turn after any view, the scan shows about that view's mirror image. So its sinograms are correlated with
their own mirror images, at every lag and every centre.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.ndimage import minimum_filter

from lfbp_core.support.arrays import Float64, fast_length, interpolation, unbinned_place
from lfbp_deploy.calibration.scales import Scale

_MOST_VIEWS, _MOST_TURNS = 120, 2.2
_CHANCE = 12  # over the root of the rays: the correlation that the best of some thousand chance ones may reach
_LEAST_OVERLAP = 6  # pixels
_INSIDE = 0.2  # of the width; short of a full turn, a scan with its axis nearer the edge is of no use
_FAINT = 0.02  # of the power; an overlap of nothing but air is no match
_GUESSES = 2
_CLEAR = 0.25  # a gain in correlation
_BETTER = 0.2  # of the views, which may match by chance or by symmetry


def _misfits(sinograms: Float64) -> Float64:
    """`(views, 2 * columns - 1)`: for each lag in views and twice each centre, 0 for a match and 1 by chance."""
    _, views, columns = sinograms.shape
    padded = fast_length(2 * views), fast_length(2 * columns)

    def paired(first: Float64, second: Float64) -> Float64:
        spectrum = (np.fft.rfft2(first[:, ::-1], padded) * np.fft.rfft2(second, padded)).sum(axis=0)
        return np.fft.irfft2(spectrum, padded)[views - 1 : 2 * views - 1, : 2 * columns - 1]

    squares = np.square(sinograms).sum(axis=0, keepdims=True)
    ones = np.ones_like(squares)
    overlaps = columns - np.abs(np.arange(1 - columns, columns))
    rays = np.outer(np.arange(views, 0, -1), overlaps)
    powers = paired(squares, ones) + paired(ones, squares) + _FAINT * squares.mean() * rays + 1e-300
    misfits = 1 + 2 * paired(sinograms, sinograms) / powers  # mirroring turns a slope's sign
    return np.where(overlaps >= _LEAST_OVERLAP, (misfits + _FAINT) * (1 + _CHANCE / np.sqrt(rays)), np.inf)


def _lowest(misfits: Float64) -> list[list[int]]:
    places = np.argwhere((misfits == minimum_filter(misfits, 7)) & np.isfinite(misfits))
    return list(places[np.argsort(misfits[tuple(places.T)])[:_GUESSES]].tolist())


class MirrorImages:
    """A factor is the true angles over the stated ones."""

    def __init__(self, scale: Scale, bands: int) -> None:
        turned = scale.turned
        span = min(turned[-1] - turned[0], 2 * np.pi * _MOST_TURNS)
        even, self._step = np.linspace(turned[0], turned[0] + span, min(len(turned), _MOST_VIEWS), retstep=True)
        means = [
            rows.mean(axis=1, dtype=np.float64) for rows in np.array_split(scale.values, bands, axis=1) if rows.size
        ]
        self._slopes = interpolation(np.interp(even, turned, np.arange(len(turned))), len(turned)) @ np.gradient(
            means, axis=2
        )
        self._binning = scale.binning[1]

    @cached_property
    def _of_all(self) -> Float64:
        return _misfits(self._slopes)

    @cached_property
    def _of_moving(self) -> Float64:
        return _misfits(self._slopes - self._slopes.mean(axis=1, keepdims=True))

    def _lag(self, factor: float) -> int:
        return min(self._slopes.shape[1] - 1, round(np.pi / factor / self._step))

    def _within_reach(self, misfits: Float64) -> Float64:
        views, columns = misfits.shape
        lags = np.arange(views)[:, None]
        is_offset = np.abs(np.linspace(-0.5, 0.5, columns)) > 0.5 - _INSIDE
        return np.where(is_offset & (lags > 0.6 * views), np.inf, misfits)

    def centers(self, factor: float) -> list[float]:
        lowest = _lowest(self._within_reach(self._of_all)[self._lag(factor)])
        return [unbinned_place(twice / 2, self._binning) for (twice,) in lowest]

    def centers_and_factors(self) -> Iterator[tuple[float, float]]:
        for table in (self._of_moving, self._of_all):
            misfits = self._within_reach(table)
            misfits[: int(len(misfits) / (2 * _MOST_TURNS))] = np.inf
            for lag, twice in _lowest(misfits):
                yield unbinned_place(twice / 2, self._binning), float(np.pi / (lag * self._step))

    def singles_out(self, factor: float) -> bool:
        """Whether views match there, and not each its own mirror image too, as those of a square do."""
        matches = self._of_moving[self._lag(factor)]
        own = self._of_moving[0, matches.argmin()]
        return bool(own - matches.min() > min(own / 2, _CLEAR))

    def ends_stand_out(self, factor: float) -> bool:
        """Whether the first and the last view match best those half a turn away, wherever each may lie.

        With so few pairs, a centre can be found at which any two views of a roundish part match.
        """
        lag = self._lag(factor)
        for slopes in (self._slopes, self._slopes[:, ::-1]):
            spectra = np.fft.rfft(slopes, 2 * slopes.shape[2])
            matches = -np.fft.irfft((spectra[:, :1] * spectra).sum(axis=0)).min(axis=1)
            matches /= np.sqrt(np.square(slopes).sum(axis=(0, 2))) + 1e-300
            if np.mean(matches > matches[max(0, lag - 1) : lag + 2].max()) > _BETTER:
                return False
        return True
