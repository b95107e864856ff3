"""Finds views that show no object: the beam was lost, the frame is empty, or the object was out.

Each view is reduced to a few block means, and judged against the others.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, binned, ceil_div, spread_evenly

_BLOCKS, _ROWS = (4, 16), 64
_NO_BEAM = 0.02  # of the usual brightness
_DIM = 0.7  # of the brightness of the views around; flicker and the object's turning change it by less
_AROUND = 2  # views on each side
_FEATURELESS = 0.05  # of the usual contrast
_MOST_EMPTY = 0.2  # of the views; with more, the object really leaves the view
_OPAQUE = 3  # a line integral


def glance(view: Array) -> Float32:
    """Block means of some rows, flattened. What is not finite counts as 0, unless all is."""
    rows = np.array(view[spread_evenly(len(view), _ROWS)], dtype=np.float32)
    if view.dtype.kind == "f" and not (finite := np.isfinite(rows)).all():
        rows[~finite] = 0 if finite.any() else np.nan
    return binned(rows, *(ceil_div(side, most) for side, most in zip(rows.shape, _BLOCKS, strict=True))).ravel()


def transmissions(glances: Float32, flat: Array | None, dark: Array | None) -> Float32:
    floor = 0 if dark is None else glance(dark)
    if flat is None:
        return glances - floor
    response = glance(flat) - floor
    lit = response > 0.1 * response.max()
    return (glances - floor)[:, lit] / response[lit] if lit.any() else glances


def _runs(flags: Array) -> list[tuple[int, int]]:
    return [
        (int(start), int(stop))
        for start, stop in np.flatnonzero(np.diff(flags, prepend=0, append=0)).reshape(-1, 2)
    ]


def _sudden(flags: Array, normal: Array) -> Array:
    """The runs of `flags` with a `normal` view on both sides. What the object's turning causes is gradual."""
    kept = np.zeros_like(flags)
    for start, stop in _runs(flags):
        kept[start:stop] = normal[max(start - 1, 0) : start].all() and normal[stop : stop + 1].all()
    return kept


def _dim(levels: Float64, lost: Array) -> Array:
    """Views that are much darker than the lit ones on both sides, as when the source arcs or is coming back."""
    lit, dim = levels[~lost], np.zeros_like(lost)
    if len(lit) > 4 * _AROUND:
        padded = np.pad(lit, _AROUND, "reflect")
        around = np.lib.stride_tricks.sliding_window_view(padded, 2 * _AROUND + 1)
        steady = around.max(axis=1) * _DIM < np.median(around, axis=1)
        dim[~lost] = steady & (lit < _DIM * np.median(around, axis=1))
    return dim


def blank_views(glances: Float32, *, intensity: bool, own_air: bool) -> Array:
    """A flag for each view. `glances` (views, blocks) are `transmissions`, or else line integrals.

    own_air: each view is divided by its own air, so a dim one does no harm.
    """
    lost = np.asarray(np.isnan(glances).any(axis=1))
    if lost.all() or len(glances) < 4:
        return np.zeros_like(lost)
    values = np.where(lost[:, None], np.median(glances[~lost], axis=0), glances)
    lows, highs = values.min(axis=1), values.max(axis=1)
    contrasts = highs - lows
    featureless = contrasts < _FEATURELESS * np.quantile(contrasts, 0.75)
    if intensity:
        usual = np.quantile(highs, 0.75)
        lost |= (highs < _NO_BEAM * usual) | (featureless & (highs < 0.3 * usual))
        lost |= False if own_air else _dim(highs, lost)
    else:
        usual = np.median(highs)
        lost |= lows > usual + max(_OPAQUE, usual)
    empty = featureless & ~lost
    if empty.mean() <= _MOST_EMPTY:
        lost |= _sudden(empty, lost | (contrasts > 0.5 * np.median(contrasts)))
    return np.asarray(lost)
