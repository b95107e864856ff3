"""Calibrates ordinary CT on a circle, from its conjugate rays."""

from dataclasses import replace

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.support.arrays import Float64, binned_place, unbinned_place
from lfbp_core.support.messages import Finding
from lfbp_deploy.calibration.conjugates import Turn, arrange
from lfbp_deploy.calibration.matching import Match, match_conjugates
from lfbp_deploy.calibration.newton import Estimate
from lfbp_deploy.calibration.results import CENTER, ROLL, Calibration
from lfbp_deploy.calibration.sample import CoarseScan
from lfbp_deploy.calibration.searching import guess_axis, guess_slope, misfit_of_neighbours, misfits

_LEAST_BANDS = 12  # to show a roll
_LEAST_FAN = np.deg2rad(0.5)  # half the fan angle; a narrower fan looks the same in both directions of rotation
_GOOD_MISFIT, _POOR_MISFIT = 0.15, 0.3
_CLEARLY, _DEVIATIONS = 0.7, 4
_KNOWN_ROLL = 0.25  # degrees
# Each fit can move by only a few of its own pixels, so it goes from coarse to fine.
_COARSE_COLUMNS, _REFINEMENT = 256, 3


def _solve(turn: Turn, slope: float, *, rolls: bool) -> tuple[Match, Float64] | None:
    """The best axis and its `misfits`, or None if no axis is better than chance."""
    guess = guess_axis(turn.sliced((turn.values.shape[2] - 1) / 2, slope))
    if guess.evidence <= 0:
        return None
    center = guess.center
    slope = guess_slope(turn, guess.center, slope) if rolls else slope
    # On a wide detector the guess is pixels off, and fine detail that repeats could hold the fit there.
    factor = len(turn.overlap(center)) // _COARSE_COLUMNS
    while factor > 1:
        coarse = match_conjugates(turn.binned(factor), binned_place(center, factor), slope, rolls=rolls)
        if coarse.center.uncertainty < 0.5:
            center = unbinned_place(coarse.center.value, factor)
            slope = coarse.slope.value if np.rad2deg(coarse.slope.uncertainty) < _KNOWN_ROLL else slope
        factor //= _REFINEMENT
    match = match_conjugates(turn, center, slope, rolls=rolls)
    return match, misfits(turn, match.center.value, match.slope.value)


def _reverse_is_better(turn: Turn, stated: Float64, reverse: Float64) -> bool | None:
    """Whether the opposite direction of rotation fits better.

    Both directions pair the same views in a full turn, so each arc gives an independent vote.
    """
    gains = stated - reverse if turn.is_closed else np.zeros(1)
    sure = abs(gains.mean()) > max(_DEVIATIONS * gains.std() / np.sqrt(len(gains)), 0.01 * stated.mean(), 1e-5)
    least, most = sorted((stated.mean(), reverse.mean()))
    return bool(reverse.mean() < stated.mean()) if sure or least + 1e-4 < _CLEARLY * most else None


def _fits_transposed(sample: CoarseScan, geometry: Geometry, misfit: float) -> bool:
    if misfit < _GOOD_MISFIT or min(sample.small.shape[1:]) < 16:
        return False
    turn = arrange(sample.transposed(), geometry)
    turn = replace(turn, heights=turn.heights - turn.heights.mean())
    for fan in {turn.fan * sample.factor, -turn.fan * sample.factor}:
        trial = replace(turn, fan=fan)
        guess = guess_axis((trial).sliced((turn.values.shape[2] - 1) / 2, 0))
        if guess.evidence > 0 and misfits(trial, guess.center, 0).mean() < _CLEARLY * misfit:
            return True
    return False


def fit_circle(sample: CoarseScan, geometry: Geometry, *, rolls: bool) -> Calibration:
    turn = arrange(sample, geometry)
    detector = geometry.description["detector"]
    if len(turn.angles) < 4 or not len(turn.paired_views()):
        raise LfbpError(f"The views span {turn.angles[-1]:.0f} degrees, so no ray has an opposite to match.")
    columns = turn.values.shape[2]
    slope = float(np.tan(np.deg2rad(detector.get("roll", 0))))
    rolls = rolls and len(turn.heights) >= _LEAST_BANDS
    reverse = None
    found = _solve(turn, slope, rolls=rolls)
    if turn.fan * columns / 2 > _LEAST_FAN:
        backwards = replace(turn, fan=-turn.fan)
        other = _solve(backwards, slope, rolls=rolls)
        reverse = _reverse_is_better(turn, found[1], other[1]) if found and other else bool(other) or None
        turn, found = (backwards, other) if reverse else (turn, found)
    misfit = float(found[1].mean()) if found else 1.0
    calibration = Calibration({CENTER: Estimate(0, np.inf)}, reverse, _fits_transposed(sample, geometry, misfit))
    if found is None:
        return calibration
    match = found[0]
    # For `vectors`, `detector.center` is an offset from wherever the table puts the axis.
    shift = (detector.get("center") or [(columns - 1) / 2])[-1] - float(np.median(axis_columns(geometry)))
    calibration.estimates[CENTER] = replace(match.center, value=match.center.value + shift)
    if rolls:
        roll, deviation = np.rad2deg([np.arctan(match.slope.value), match.slope.uncertainty])
        calibration.estimates[ROLL] = Estimate(float(roll), float(deviation) if deviation < _KNOWN_ROLL else np.inf)
    calibration.cross_check(match.parts)
    if misfit > max(_POOR_MISFIT, 5 * misfit_of_neighbours(turn, match.center.value)) and not calibration.doubts:
        text = "Even with the best axis, opposite views differ far more than noise explains. Check the angles."
        calibration.doubts.append(Finding("opposite-views-differ", text))
    return calibration
