"""Finds views that show no object: the beam was lost, the frame is empty, or the object was out.

Each view is reduced to a few block means, and judged against its neighbours in angle. What the object's turning
causes is gradual there. A fault of the source or the detector is sudden.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices

_NO_BEAM = 0.02  # of the usual brightness
_DIM = 0.7  # of the brightness of the views around; flicker and the object's turning change it by less
_SHOULDER = 0.9  # of the same; a plate that turns edge-on darkens the views on both sides too
_FADED = 0.3  # of the usual brightness
_AROUND = 2  # views on each side
_FEATURELESS = 0.05  # of the usual contrast
_MOST_EMPTY = 0.2  # of the views; with more, the object really leaves the view
_OPAQUE = 3  # a line integral


def _runs(flags: Array) -> list[tuple[int, int]]:
    return [
        (int(start), int(stop))
        for start, stop in np.flatnonzero(np.diff(flags, prepend=0, append=0)).reshape(-1, 2)
    ]


def _sudden(flags: Array, normal: Array) -> Array:
    """The runs of `flags` with a `normal` view on both sides."""
    kept = np.zeros_like(flags)
    for start, stop in _runs(flags):
        kept[start:stop] = normal[max(start - 1, 0) : start].all() and normal[stop : stop + 1].all()
    return kept


def _unless_gradual(flags: Array, fading: Array) -> Array:
    """The runs of `flags`, except those with a `fading` view on both sides.

    The scan's two ends count as neighbours.
    """
    kept = flags.copy()
    lit = np.flatnonzero(~flags)
    for start, stop in _runs(flags) if len(lit) else ():
        kept[start:stop] = not fading[lit[(np.searchsorted(lit, start) + np.array([-1, 0])) % len(lit)]].all()
    return kept


def _dim(levels: Float64, lost: Array) -> Array:
    """Views that are much darker than the lit ones on both sides, as when the source arcs or is coming back."""
    lit = levels[~lost]
    dim = np.zeros_like(lost)
    if len(lit) > 4 * _AROUND:
        padded = np.pad(lit, _AROUND, "wrap")
        around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _AROUND + 1)
        steady = around.max(axis=1) * _DIM < np.median(around, axis=1)
        steady &= around[:, [_AROUND - 1, _AROUND + 1]].max(axis=1) > _SHOULDER * around.max(axis=1)
        steady &= around.max(axis=1) > _DIM * np.quantile(lit, 0.75)
        dim[~lost] = steady & (lit < _DIM * np.median(around, axis=1))
    return dim


def blank_views(summaries: Float32, order: Indices, *, intensity: bool, own_air: bool) -> Array:
    """A flag for each view. `summaries` (views, blocks) are transmissions, or else line integrals.

    order: the views by their angle.
    own_air: each view is divided by its own air, so a dim one does no harm.
    """
    summaries = summaries[order]
    as_stored = np.argsort(order)
    lost = np.asarray(np.isnan(summaries).any(axis=1))
    if lost.all() or len(summaries) < 4:
        return np.zeros_like(lost)
    values = np.where(lost[:, None], np.median(summaries[~lost], axis=0), summaries)
    lows, highs = values.min(axis=1), values.max(axis=1)
    contrasts = highs - lows
    featureless = contrasts < _FEATURELESS * np.quantile(contrasts, 0.75)
    if intensity:
        usual = np.quantile(highs, 0.75)
        dark = (highs < _NO_BEAM * usual) | (featureless & (highs < _FADED * usual))
        lost |= _unless_gradual(dark, highs < _DIM * usual)
        if not own_air:  # in a golden-angle scan, a source that fades slowly makes jumps from angle to angle
            lost |= _dim(highs, lost) & _dim(highs[as_stored], lost[as_stored])[order]
    else:
        usual = np.median(highs)
        dark = lows > usual + max(_OPAQUE, usual)
        lost |= _unless_gradual(dark, lows > usual - np.log(_DIM))
    # A wide plate is featureless too when it is seen edge-on, but then it is darker than ever.
    is_open = highs > _SHOULDER * usual if intensity else lows < np.median(lows) - np.log(_SHOULDER)
    empty = featureless & ~lost & (is_open | (contrasts == 0))
    if empty.mean() <= _MOST_EMPTY:
        lost |= _sudden(empty, lost | (contrasts > 0.5 * np.median(contrasts)))
    return np.asarray(lost[as_stored])
