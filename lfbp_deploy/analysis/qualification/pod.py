"""The probability of detection (POD) against a flaw's size a, from hits and misses.

The model is the log-odds one of Berens (1989): POD(a) = 1 / (1 + exp(-(logit(0.9) + slope * ln(a / a90)))). It is
fitted by maximum likelihood. a90/95, the one-sided 95% upper confidence bound on a90, comes from the profile
likelihood, which also works where every hit is larger than every miss.
"""

import math
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float64

_LOGIT_90 = math.log(9)
_SLOPES = (0.05, 100.0)
_CANDIDATES, _HALVINGS = 1500, 30
_BEYOND = math.log(4)  # a90 is sought this far past the sizes that were tried


class Pod(NamedTuple):
    """a90 and a90_95 are None where they lie above the largest flaw. They are never below the smallest."""

    a90: float | None
    a90_95: float | None
    fitted_a90: float
    slope: float

    def curve(self, sizes: Array) -> Float64:
        return _chance(_LOGIT_90 + self.slope * np.log(np.asarray(sizes) / self.fitted_a90))


def _chance(log_odds: Array) -> Float64:
    return np.asarray(0.5 + 0.5 * np.tanh(log_odds / 2))


def critical_deviate(flaws: int) -> float:
    """In place of the asymptotic 1.645, whose bound covers a90 in only 80% to 95% of simulated studies."""
    return 1.9 + 12 / flaws


def fit_pod(sizes: Array, hits: Array) -> Pod:
    """The curve for flaws of these sizes, of which those at `hits` were found."""
    levels, which = np.unique(np.log(sizes), return_inverse=True)
    tried = np.bincount(which)
    found = np.bincount(which, hits)
    candidates = np.linspace(levels[0] - _BEYOND, levels[-1] + _BEYOND, _CANDIDATES)
    distances = levels - candidates[:, None]
    # For each candidate of a90, the log-likelihood is concave in the slope, so bisection finds its peak.
    low, high = (np.full((_CANDIDATES, 1), end) for end in _SLOPES)
    for _ in range(_HALVINGS):
        slopes = np.sqrt(low * high)
        rises = ((found - tried * _chance(_LOGIT_90 + slopes * distances)) * distances).sum(
            axis=1, keepdims=True
        ) > 0
        low, high = np.where(rises, slopes, low), np.where(rises, high, slopes)
    log_odds = _LOGIT_90 + low * distances
    profile = (found * log_odds - tried * np.logaddexp(0, log_odds)).sum(axis=1)
    best = int(profile.argmax())
    bound = np.flatnonzero(profile >= profile.max() - critical_deviate(len(hits)) ** 2 / 2)[-1]
    a90, a90_95 = (
        math.exp(max(each, levels[0])) if each <= levels[-1] else None for each in candidates[[best, bound]]
    )
    return Pod(a90, a90_95, math.exp(candidates[best]), float(low[best, 0]))
