"""Newton's method for a sum of terms, with the uncertainty of its minimum."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from lfbp_core.support.arrays import Array, Float64


@dataclass(frozen=True)
class Estimate:
    """`uncertainty` is one standard deviation, and infinite where the scan does not show the value."""

    value: float
    uncertainty: float


@dataclass(frozen=True)
class Parabola:
    """Each term's slopes (terms, n) and curvatures (terms, n, n) at a point."""

    slopes: Float64
    curvatures: Float64

    def of(self, terms: Array) -> "Parabola":
        return Parabola(self.slopes[terms], self.curvatures[terms])

    def summed(self, starts: Array) -> "Parabola":
        """With each run of terms made into one."""
        return Parabola(np.add.reduceat(self.slopes, starts), np.add.reduceat(self.curvatures, starts))

    def _inverse(self) -> tuple[Float64, Array]:
        """The inverse curvature, and flags for the values that have a minimum at all."""
        curvature = self.curvatures.sum(axis=0)
        known = np.diag(curvature) > 0
        inverse = np.zeros_like(curvature)
        both = np.ix_(known, known)
        if known.any() and np.linalg.eigvalsh(curvature[both]).min() <= 1e-9 * curvature.max():
            curvature = np.diag(np.diag(curvature))
        inverse[both] = np.linalg.inv(curvature[both])
        return inverse, known

    def step(self) -> Float64:
        return -self._inverse()[0] @ self.slopes.sum(axis=0)

    def move(self, most: Float64) -> Float64:
        """`step`, within bounds. Where there is no minimum, it goes downhill."""
        downhill = -most * np.sign(self.slopes.sum(axis=0)) / 2
        return np.where(self._inverse()[1], np.clip(self.step(), -most, most), downhill)

    def deviations(self, noise: float = 0) -> Float64:
        """From how much the terms disagree (Huber's sandwich), and at least what `noise` in the sum causes."""
        inverse, known = self._inverse()
        left = (self.slopes + self.curvatures @ self.step()) @ inverse
        scatter = (left**2).sum(axis=0) * len(left) / max(1, len(left) - len(known))
        return np.where(known, np.sqrt(np.maximum(scatter, noise * np.diag(inverse))), np.inf)


def parabola(terms: Callable[[Float64], Float64], point: Float64, steps: Float64) -> Parabola:
    moves = np.diag(steps)
    middle = terms(point)
    ahead, behind = (np.stack([terms(point + sign * move) for move in moves], axis=1) for sign in (1, -1))
    curvatures = ((ahead + behind - 2 * middle[:, None]) / steps**2)[:, :, None] * np.eye(len(steps))
    for one, other in combinations(range(len(steps)), 2):
        mixed = terms(point + moves[one] + moves[other]) - ahead[:, one] - ahead[:, other] + middle
        curvatures[:, one, other] = curvatures[:, other, one] = mixed / (steps[one] * steps[other])
    return Parabola((ahead - behind) / (2 * steps), curvatures)
