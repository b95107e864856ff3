"""Runs of flagged pixels, and how they are filled in from their neighbours."""

import numpy as np

from lfbp_core.support.arrays import Array, Float32

_LONG = 8  # pixels


class Runs:
    """The unbroken runs of `flags` (rows, columns) along each row. `row`, `first` and `length` are (runs,)."""

    def __init__(self, flags: Array) -> None:
        self._shape = flags.shape
        places = np.flatnonzero(flags)
        self.pixels = np.divmod(places, flags.shape[1])
        self._starts = np.flatnonzero((np.diff(places, prepend=-2) != 1) | (self.pixels[1] == 0))
        self.row, self.first = (index[self._starts] for index in self.pixels)
        self.length = np.diff(self._starts, append=len(places))

    def beside(self, values: Array, distance: int = 1) -> Array:
        """(2, runs): the values before and after each run. Past the detector's edge, they are NaN."""
        columns = np.stack([self.first - distance, self.first + self.length - 1 + distance])
        inside = (columns >= 0) & (columns < self._shape[1])
        return np.where(inside, values[self.row, columns * inside], np.float32(np.nan))

    def reach(self, column: float, margin: float) -> Array:
        """(runs,): whether each comes within `margin` of that column."""
        return np.asarray((self.first - margin <= column) & (column <= self.first + self.length - 1 + margin))

    def mean(self, values: Array) -> Array:
        """(runs,), from one value for each of `pixels`."""
        return np.asarray(np.add.reduceat(values.astype(np.float32), self._starts) / self.length)

    def flags(self, chosen: Array) -> Array:
        """(rows, columns): the pixels of the `chosen` runs."""
        result = np.zeros(self._shape, dtype=bool)
        result[self.pixels] = np.repeat(chosen, self.length)
        return result


def _interpolate(view: Float32, runs: Runs) -> None:
    ends = runs.beside(view)
    before, after = np.repeat(np.where(np.isnan(ends), ends[::-1], ends), runs.length, axis=1)
    share = (runs.pixels[1] - np.repeat(runs.first - 1, runs.length)) / np.repeat(runs.length + 1, runs.length)
    view[runs.pixels] = before + share * (after - before)


def _lengths(flags: Array) -> Array:
    """For each pixel, the length of its run along the row."""
    runs = Runs(flags)
    lengths = np.zeros(flags.shape, dtype=np.int32)
    lengths[runs.pixels] = np.repeat(runs.length, runs.length)
    return lengths


def fill_in(view: Float32, bad: Array) -> None:
    """Interpolate along each row. Long runs are bridged across the rows instead, where that is the shorter way."""
    runs = Runs(bad)
    _interpolate(view, runs)
    if runs.length.max(initial=0) > min(_LONG, bad.shape[1] - 1):
        along = _lengths(bad)
        across = _lengths(bad.T).T
        shorter = (along > _LONG) & (across < np.minimum(along, len(bad)))
        _interpolate(view.T, Runs(shorter.T))
        for lines in (view, view.T):  # where both ways ended on bad pixels
            _interpolate(lines, Runs(np.isnan(lines)))


def rows_bridged(bad: Array) -> int:
    """The most rows that lie between a flagged pixel and those from which `fill_in` takes its value."""
    along = _lengths(bad)
    across = _lengths(bad.T).T
    return int(np.minimum(along, across)[(along > _LONG) & (across < len(bad))].max(initial=0))
