"""Pairs of measurements that agree if the geometry is right."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from lfbp_core.support.arrays import Array, Float64
from lfbp_deploy.calibration.scales import Scale


class Pairs(NamedTuple):
    """Each is (groups, views, places). Places lie a pixel apart, and are the same for the views of a group.

    known: flags for the pairs that the scan has.
    shares: where each partner lies between two views, from 0 to 1. It is further out where it is extrapolated.
    exact: flags for those that differ by nothing but noise. In a wide cone, the outer rows' do not.
    bias: the share of a misfit that a wrong geometry can gain, from effects that none models.
    """

    ours: Float64
    theirs: Float64
    known: Array
    shares: Float64
    exact: Array | bool = True
    bias: float = 0.01

    @property
    def is_seam(self) -> bool:
        """Whether many partners lie beyond the last view, as in a half turn."""
        return bool(np.sum(self.known & (np.abs(self.shares - 0.5) > 0.6)) > 0.3 * self.known.sum())

    def guesswork(self, known: Array) -> float:
        """The mean error of interpolating the partners of `known` slopes, if views curve at a unit rate."""
        shares = self.shares[..., 1:][known]
        return float(np.abs(shares * (1 - shares)).sum() / max(1, shares.size))


class Probe(Protocol):
    """Some fixed measurements at one scale, for which a geometry names the partners."""

    @property
    def scale(self) -> Scale: ...

    def pairs(self, vectors: Float64) -> Pairs: ...

    def noise(self, vectors: Float64) -> Float64:
        """What is left of `ours` when the neighbouring views are taken off. It has the variance of their noise."""


def second_difference(values: Sequence[Float64]) -> Float64:
    """Of three neighbouring views, scaled to keep the variance of white noise."""
    return np.asarray((values[0] - 2 * values[1] + values[2]) / np.sqrt(6))


def with_neighbours(views: Array, count: int) -> list[Array]:
    """For each view, the three nearest."""
    return [np.clip(views, 1, count - 2) + step for step in (-1, 0, 1)]
