"""How well pairs of measurements agree, and the one test of whether a geometry explains them better than another.

Slopes are compared, which ignores a drifting beam. What all views share is kept apart from what moves, since it
holds the rings, and all that a round part shows. Each of the two, in each group, is a part with its own weight.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from lfbp_core.support.arrays import Array, Float64
from lfbp_deploy.calibration.pairs import Pairs, Probe

_EXACT = 0.003  # a misfit; interpolation alone leaves this much
_NEGLIGIBLE = 3e-4  # a gain in misfit that counts as one deviation, however little noise there is
_FAINT = 0.003  # of the mean power; a part with less is bare air
_FEW_VIEWS = 4
_CELL = 4  # places, which the blur ties together
_COUNTED_AGAIN = 3.0  # each pair is met from both sides, and at neighbouring scales
_BIAS_OF_GUESSWORK = 0.5  # the share of a misfit that a wrong geometry can gain by interpolating less
_SURELY, _NOISE_ERROR = 3.0, 0.3  # deviations, and the share by which the estimate of the noise may be off


def _shares_of_views(known: Array) -> Float64:
    """`(groups, 1, places)`: each view's share in the mean. The few views at the ends of a half turn have none."""
    counts = known.sum(axis=1, keepdims=True)
    return np.asarray((counts > _FEW_VIEWS) / np.maximum(counts, 1))


def _parts(values: Float64, known: Array) -> Float64:
    """`(2, groups, views, places)`: the slopes that all views share, and the rest."""
    slopes = np.diff(values).astype(np.float64) * known
    shared = slopes.sum(axis=1, keepdims=True) * _shares_of_views(known) * known
    return np.stack([shared, slopes - shared])


def _products(first: Float64, second: Float64) -> Float64:
    """`(2, groups)`: summed over each part."""
    return np.asarray(np.einsum("pgvc,pgvc->pg", first, second))


def _squares_of_cells(values: Float64) -> Float64:
    """`(2, groups)`: the sum of the squared totals of pieces whose noises are independent."""
    shared, moving = np.add.reduceat(values, np.arange(0, values.shape[-1], _CELL), axis=-1)
    return np.array([np.square(shared.sum(axis=1)).sum(axis=1), np.square(moving).sum(axis=(1, 2))])


def known_in_all(pairs: Iterable[Pairs]) -> Array:
    """Flags for the slopes that each has."""
    known = np.all([each.known for each in pairs], axis=0)
    return np.asarray(known[..., 1:] & known[..., :-1])


@dataclass(frozen=True)
class Misfit:
    """residuals: `(2, groups, views, places)`, over the root of their part's power.
    values: `(2, groups)`: 0 for a part that agrees, and 1 for one that is unrelated.
    """

    residuals: Float64
    values: Float64
    powers: Float64

    @classmethod
    def of(cls, pairs: Pairs, known: Array) -> Self:
        ours, theirs = _parts(pairs.ours, known), _parts(pairs.theirs, known)
        shares = pairs.shares[..., 1:]
        differences = (ours - theirs) / np.sqrt(1 - shares + shares**2)  # interpolation changes the noise
        differing = _products(differences, differences)
        powers = differing + 2 * np.maximum(_products(ours, theirs), 0)
        floor = _FAINT * float(powers.mean()) + 1e-100
        powers += floor
        return cls(differences / np.sqrt(powers)[..., None, None], (differing + floor) / powers, powers)

    @cached_property
    def counts(self) -> Float64:
        """How many independent residuals each part has (Satterthwaite, 1946). A few large ones count as few."""
        cells = _products(self.residuals, self.residuals) ** 2 / (_squares_of_cells(self.residuals**2) + 1e-300)
        return np.asarray(cells * _CELL / _COUNTED_AGAIN)


def weights_of(misfits: Float64, counts: Float64) -> Float64:
    """How fast the log-likelihood of two noisy copies of one signal falls with their misfit."""
    correlations = np.maximum(1 - misfits - misfits / np.sqrt(counts + 1), 0.02)
    return np.asarray(counts * correlations / ((misfits + _EXACT) * (1 + correlations)))


def _leads(*pairs: Pairs) -> Float64:
    """`lead` at one scale, for the shared and for the moving parts."""
    known = known_in_all(pairs)
    ours, theirs = (Misfit.of(each, known) for each in pairs)
    better = np.minimum(ours.values, theirs.values)
    weights = weights_of(better, np.minimum(ours.counts, theirs.counts))
    gains = np.sum(weights * (theirs.values - ours.values), axis=1)
    # Chance adds to the gain the product of the change and of the noise, which is what the better one leaves.
    noise = np.where((ours.values < theirs.values)[..., None, None], ours.residuals, theirs.residuals)
    chance = _COUNTED_AGAIN * _squares_of_cells(2 * noise * (theirs.residuals - ours.residuals))
    guesswork = max(0.0, pairs[1].guesswork(known) - pairs[0].guesswork(known))
    biases = np.sum(weights * (better * (pairs[0].bias + _BIAS_OF_GUESSWORK * guesswork) + _NEGLIGIBLE), axis=1)
    return np.asarray(gains / np.sqrt(np.sum(weights**2 * chance, axis=1) + biases**2 + 1e-300))


def lead(probes: Sequence[Probe], candidate: Float64, rival: Float64) -> float:
    """By how many deviations the vectors `candidate` predict the same measurements better than `rival` do."""
    leads = np.ravel([_leads(probe.pairs(candidate), probe.pairs(rival)) for probe in probes])
    return float(leads @ np.abs(leads) / np.sqrt(leads @ leads + 1e-30))


class Bounds(NamedTuple):
    """On the share of a signal by which the pairs differ beyond their noise. With no signal, they are 0 and 1."""

    least: float
    most: float


class Unexplained(NamedTuple):
    moving: Bounds
    whole: Bounds


def _bounds(probe: Probe, vectors: Float64) -> Float64:
    """`(2, 2)`: `Unexplained` at one scale, transposed."""
    pairs = probe.pairs(vectors)
    known = known_in_all([pairs._replace(known=pairs.known & pairs.exact)])
    misfit = Misfit.of(pairs, known)
    shared = np.count_nonzero(_shares_of_views(known)) / max(1, known.sum())
    noise = 2 * np.square(np.diff(probe.noise(vectors)) * known).sum() * np.array([1 - shared, 1])
    left = _products(misfit.residuals, misfit.residuals) * misfit.powers
    differing, power, variance = (
        np.array([each[1].sum(), each.sum()]) for each in (left, misfit.powers, left**2 / (misfit.counts + 1))
    )
    spread = np.hypot(_SURELY * np.sqrt(2 * variance), _NOISE_ERROR * noise) + _FAINT * power[1] + 1e-50
    signal = np.maximum(power - noise, spread)
    most = np.where(signal > spread, (differing - noise + spread) / signal, 1)
    slight = _FAINT * probe.scale.detail * known.sum()  # strong edges nearby leak this much into the pairs
    return np.clip([(differing - noise - spread - slight) / signal, most], 0, 1)


def unexplained(probes: Sequence[Probe], vectors: Float64) -> Unexplained:
    """As much as some scale shows, and no more than any other allows. So jitter and rings do not count."""
    scales = np.array([[(0, 0), (1, 1)], *(_bounds(probe, vectors) for probe in probes)])
    most = scales[:, 1].min(axis=0)
    least = np.minimum(scales[:, 0].max(axis=0), most)
    return Unexplained(*map(Bounds, least.tolist(), most.tolist()))
