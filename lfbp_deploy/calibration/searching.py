"""A first guess at the centre of rotation: where conjugate rays correlate best, on a coarse detector."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d

from lfbp_core.support.arrays import Float64, Indices, binned_place, ceil_div, spread_evenly, unbinned_place
from lfbp_deploy.calibration.conjugates import Turn

_COLUMNS, _FEW_COLUMNS, _PAIRS = 128, 32, 96
_LAG = 2  # differences across this many columns are compared, which ignores slow drifts of the beam
_EDGE, _LEAST_OVERLAP = 8, 0.02  # of the width, the outer eighth is searched more finely
_INSIDE = 0.2  # of the width; short of a full turn, a scan with its axis nearer the edge is of no use
_CHANCE = 4  # deviations that the best of some hundred chance correlations may reach
_WEAK = 0.3
_MEAN_COLUMNS, _PLAINLY = 64, 0.1  # the second bounds 1 - correlation between the mean view and its mirror image
_SLOPES = np.tan(np.deg2rad(np.arange(-5, 5.1, 1)))
_ARCS = 12


class Guess(NamedTuple):
    """`evidence` is the correlation that is left after allowing for chance."""

    center: float
    evidence: float


def _blurred(turn: Turn) -> Turn:
    """A slight blur, without which interpolation would favour half pixels, where it averages noise."""
    return replace(turn, values=correlate1d(turn.values, (0.25, 0.5, 0.25), mode="nearest"))


def _products(turn: Turn, views: Indices, center: float, slope: float) -> tuple[Float64, int]:
    """The sums (4, views) that give each view's correlation with its conjugate rays, and the number of rays.

    They are the product of the two and their mean square, and then both again with the mean view taken off.
    """
    sums = np.zeros((4, len(views)))
    count = 0
    for band, height in enumerate(turn.heights):
        if len(columns := turn.overlap(center + slope * height)) > _LAG + 1:
            theirs, known = turn.opposite(band, views, columns, center + slope * height)
            known = known[:, _LAG:] & known[:, :-_LAG]
            pair = [
                (part[:, _LAG:] - part[:, :-_LAG]) * known
                for part in (turn.values[band][views][:, columns], theirs)
            ]
            moving = [part - part.mean(axis=0) for part in pair] if turn.is_closed else pair
            sums += [each.sum(axis=1) for a, b in (pair, moving) for each in (a * b, (a * a + b * b) / 2)]
            count += int(known.sum())
    return sums, count


def _evidence(turn: Turn, views: Indices, center: float, slope: float, floor: float) -> float:
    """The correlation of conjugate rays, less what chance allows. `floor` keeps bare air from being a match."""
    sums, count = _products(turn, views, center, slope)
    totals = sums.sum(axis=1)
    correlations = np.clip(totals[::2] / (totals[1::2] + floor * count + 1e-30), -0.999, 0.999)
    # The rays are not independent. Each pair is met from both sides, and the blur ties neighbouring columns. What
    # all views of a turn share, rings included, counts as only one piece of evidence.
    independent = np.maximum([count / len(views) if turn.is_closed else count, count], 1) / 5
    return float(np.tanh(np.arctanh(correlations) - _CHANCE / np.sqrt(independent)).max())


def _some_views(turn: Turn) -> Indices:
    views = turn.paired_views()
    return views[spread_evenly(len(views), max(16, _PAIRS // len(turn.heights)))]


def _floor(turn: Turn) -> float:
    moving = turn.values - turn.values.mean(axis=1, keepdims=True) * turn.is_closed
    return 0.01 * float(np.mean((moving[..., _LAG:] - moving[..., :-_LAG]) ** 2))


def _search(turn: Turn, columns: range, most: int, margin: float) -> Guess:
    factor = ceil_div(len(columns), most)
    coarse = _blurred(turn.binned(factor, slice(columns.start, columns.stop)))
    places = np.arange(np.ceil(margin / factor), coarse.values.shape[2] - 0.9 - margin / factor, 0.5)
    views, floor = _some_views(coarse), _floor(coarse)
    evidence = [_evidence(coarse, views, place, 0, floor) for place in places]
    if len(places) < 3 or (best := int(np.argmax(evidence))) in (0, len(places) - 1):
        return Guess((columns[0] + columns[-1]) / 2, -1.0)
    return Guess(columns.start + unbinned_place(places[best], factor), evidence[best])


def _symmetry_of_mean(turn: Turn) -> Guess:
    """The mean of a full turn is symmetric about the axis, and far less noisy than any pair of views."""
    factor = ceil_div(turn.values.shape[2], _MEAN_COLUMNS)
    profile = turn.binned(factor).values.mean(axis=(0, 1), dtype=np.float64)
    misfits = np.full(2 * len(profile) - 1, np.inf)
    for doubled in range(len(profile) // 4, len(misfits) - len(profile) // 4):
        overlap = profile[max(0, doubled - len(profile) + 1) : doubled + 1]
        misfits[doubled] = np.var(overlap - overlap[::-1]) / (2 * np.var(overlap)) if np.ptp(overlap) else np.inf
    best = int(misfits.argmin())
    is_minimum = np.isfinite(misfits[max(best - 1, 0) : best + 2]).all()
    return Guess(unbinned_place(best / 2, factor), _PLAINLY - misfits[best] if is_minimum else -1.0)


def guess_axis(turn: Turn) -> Guess:
    """The best centre to half a coarse pixel. `turn` has been reduced to a few slices by `Turn.sliced`."""
    if len(turn.heights) > 3:
        middle = slice(len(turn.heights) // 2 - 1, len(turn.heights) // 2 + 2)
        near = guess_axis(replace(turn, values=turn.values[middle], heights=turn.heights[middle]))
        if near.evidence > _WEAK:  # a roll moves the axis in the outer slices
            return near
    count = turn.values.shape[2]
    margin = count * (_LEAST_OVERLAP / 2 if turn.is_closed else _INSIDE)
    guesses = [_search(turn, range(count), _COLUMNS, margin)]
    if turn.is_closed and count > _COLUMNS:
        edges = range(count // _EDGE), range(count - count // _EDGE, count)
        guesses += [_search(turn, edge, _FEW_COLUMNS, margin) for edge in edges]
    if max(guess.evidence for guess in guesses) < _WEAK:
        guesses.append(_search(turn, range(count), _FEW_COLUMNS, margin))
    best = max(guesses, key=lambda guess: guess.evidence)
    return _symmetry_of_mean(turn) if best.evidence <= 0 and turn.is_closed else best


def _reduced(turn: Turn, center: float, most: int) -> tuple[Turn, float]:
    factor = max(1, ceil_div(len(turn.overlap(center)), most))
    return _blurred(turn.binned(factor)), binned_place(center, factor)


def guess_slope(turn: Turn, center: float, stated: float) -> float:
    """The axis's slope on the detector: the stated one, unless another is clearly better."""
    coarse, center = _reduced(turn, center, _COLUMNS)

    def misfit(slope: float) -> float:
        level = coarse.sliced(center, slope)
        views, floor = _some_views(level), _floor(level)
        return 1 - max(_evidence(level, views, center + shift, slope, floor) for shift in (-1, -0.5, 0, 0.5, 1))

    misfits = [misfit(stated + slope) for slope in _SLOPES]
    return stated + float(_SLOPES[np.argmin(misfits)]) * (min(misfits) < 0.98 * misfits[len(_SLOPES) // 2])


def misfits(turn: Turn, center: float, slope: float) -> Float64:
    """1 - correlation of conjugate rays, for each of some arcs of the turn."""
    coarse, center = _reduced(turn, center, 2 * _COLUMNS)
    sums = _products(coarse.sliced(center, slope), coarse.paired_views(), center, slope)[0][2:]
    arcs = np.array([part.sum(axis=1) for part in np.array_split(sums, min(_ARCS, sums.shape[1]), axis=1)])
    return np.asarray((arcs[:, 1] - arcs[:, 0]) / (arcs[:, 1].mean() + 1e-30))


def misfit_of_neighbours(turn: Turn, center: float) -> float:
    """The misfit between neighbouring views.

    It shows how much of `misfits` is due to noise and coarse angular steps.
    """
    coarse, center = _reduced(turn, center, 2 * _COLUMNS)
    values = coarse.sliced(center, 0).values[..., coarse.overlap(center)]
    values = values[..., _LAG:] - values[..., :-_LAG]
    values -= values.mean(axis=1, keepdims=True) * turn.is_closed
    return float(np.mean(np.diff(values, 2, axis=1) ** 2) / 6 / (np.mean(values**2) + 1e-30))
