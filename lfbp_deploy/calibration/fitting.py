"""The one fit of named parameters to pairs of measurements, and the rule by which a stated value gives way."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Float64
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.calibration.agreement import Misfit, Unexplained, known_in_all, lead, unexplained, weights_of
from lfbp_deploy.calibration.pairs import Probe
from lfbp_deploy.calibration.parameters import ARC, Parameter, Point

CLEARLY = 5.0  # deviations
LEAST_SHIFT = 0.15  # pixels; less does not change an image
_STEP, _SETTLED = 0.3, 0.1  # pixels of a scale: for the finite differences, and the move that ends the iterations
_ITERATIONS = 6
_CORRELATED = 0.7  # with less, no other parameter can make up for one
_DAMPING = 0.15  # of Gauss-Newton's curvature, which is never negative but which noise inflates


class Estimate(NamedTuple):
    """information: `(n, n)`, the inverse covariance of the free parameters, in pixels."""

    point: Point
    information: Float64


class Outcome(NamedTuple):
    """point: the values to use. deviations: of those that the scan shows, in their own units."""

    point: Point
    deviations: dict[str, float]


@dataclass(frozen=True)
class Fit:
    """vectors: those of the geometry at a point. pixels: the size of each scale's, from coarse to fine.
    probe: for a scale's number, measurements that have partners under each of some vectors.
    """

    parameters: Mapping[str, Parameter]
    vectors: Callable[[Point], Float64]
    pixels: Sequence[int]
    probe: Callable[[int, Sequence[Float64]], Probe | None]

    def _probes(self, under: Sequence[Float64], scales: slice = slice(None)) -> list[Probe]:
        probes = (self.probe(scale, under) for scale in range(len(self.pixels))[scales])
        return [probe for probe in probes if probe]

    def lead(self, candidate: Point, rival: Point, scales: slice = slice(None)) -> float:
        return self.lead_of_vectors(self.vectors(candidate), self.vectors(rival), scales)

    def lead_of_vectors(self, candidate: Float64, rival: Float64, scales: slice = slice(None)) -> float:
        return lead(self._probes([candidate, rival], scales), candidate, rival)

    def unexplained(self, point: Point) -> Unexplained:
        vectors = self.vectors(point)
        return unexplained(self._probes([vectors]), vectors)

    def has_pairs(self, point: Point) -> bool:
        return bool(self._probes([self.vectors(point)]))

    def distance(self, one: Point, other: Point) -> float:
        """In pixels."""
        apart = [name for name in one if one[name] != other[name]]
        if set(apart) - set(self.parameters):
            return math.inf
        return max((abs(one[name] - other[name]) / self.parameters[name].pixel for name in apart), default=0.0)

    def _moved(self, point: Point, names: Sequence[str], pixels: Float64) -> Point:
        moves = zip(names, pixels.tolist(), strict=True)
        return point | {name: point[name] + move * self.parameters[name].pixel for name, move in moves}

    def _parabola(
        self, probe: Probe, point: Point, names: Sequence[str], steps: Float64
    ) -> tuple[Float64, Float64, Float64]:
        """The slopes of the negative log-likelihood, its curvatures, and Gauss-Newton's."""
        here = probe.pairs(self.vectors(point))
        moves = np.diag(
            steps * [name != ARC or not here.is_seam for name in names]
        )  # else a wider arc wins by extrapolating less
        around = parallel_map(
            lambda move: probe.pairs(self.vectors(self._moved(point, names, move))), [*moves, *-moves]
        )
        known = known_in_all([here, *around])
        middle, *others = parallel_map(lambda pairs: Misfit.of(pairs, known), [here, *around])
        del around
        weights = weights_of(middle.values, middle.counts)
        ahead, behind = np.reshape([np.sum(weights * (each.values - middle.values)) for each in others], (2, -1))
        roots = np.sqrt(weights)[..., None, None]
        changes = zip(others, others[len(names) :], strict=False)
        jacobian = np.array([((one.residuals - other.residuals) * roots).ravel() for one, other in changes])
        products = jacobian @ jacobian.T / (2 * np.outer(steps, steps))
        shares = np.sqrt(np.clip((ahead + behind) / steps**2 / (np.diag(products) + 1e-30), 0, 1))
        return (ahead - behind) / (2 * steps), products * np.outer(shares, shares), products

    def refined(self, point: Point, names: Sequence[str]) -> Estimate:
        """By Newton's method. What each scale shows is the prior for the next."""
        reaches = np.array([self.parameters[name].reach for name in names])
        information = np.diag(1 / reaches**2)
        for scale, pixel in enumerate(self.pixels if names else ()):
            strides = np.minimum(pixel, reaches)
            moved = np.zeros(len(names))
            curvature = np.zeros_like(information)
            for _ in range(_ITERATIONS):
                if (probe := self.probe(scale, [self.vectors(point)])) is None:
                    break
                slopes, curvature, products = self._parabola(probe, point, names, _STEP * strides)
                stiffness = information + (1 - _DAMPING) * curvature + _DAMPING * products
                move = -np.linalg.solve(stiffness, slopes + information @ moved)
                move /= max(1, np.abs(move / strides).max())
                moved += move
                point = self._moved(point, names, move)
                if np.abs(move / strides).max() < _SETTLED or move @ stiffness @ move < 1:
                    break
            information = information + curvature
        return Estimate(point, information)

    def challenged(self, best: Estimate, starts: Iterable[Point], names: Sequence[str]) -> Estimate:
        """`best`, unless the fit from another start is clearly better."""
        for start in starts:
            found = self.refined(start, names)
            best = found if self.lead(found.point, best.point) > CLEARLY else best
        return best

    def _held_at(self, estimate: Estimate, free: list[str], name: str, value: float, bar: float) -> Estimate | None:
        """The estimate with that value for one `free` parameter, or None if it is worse by over the `bar`."""
        parameter = self.parameters[name]
        at = free.index(name)
        shift = (value - estimate.point[name]) / parameter.pixel
        covariances = np.linalg.inv(estimate.information)
        reaches = np.array([self.parameters[each].reach for each in free])
        is_near = abs(shift) < parameter.reach
        following = np.clip(covariances[at] / covariances[at, at] * shift * is_near, -reaches, reaches)
        point = self._moved(estimate.point, free, following) | {name: value}
        is_credible = (
            abs(abs(value) - abs(estimate.point[name])) < parameter.limit * parameter.pixel
        )  # with either sign
        is_tie = (
            abs(shift) < max(LEAST_SHIFT, parameter.least)
            or not is_credible
            or self.lead(estimate.point, point) < bar
        )
        if is_tie and is_near:
            return Estimate(point, np.delete(np.delete(estimate.information, at, 0), at, 1))
        correlations = covariances[at] / np.sqrt(covariances[at, at] * np.diag(covariances))
        if not is_tie and np.abs(np.delete(correlations, at)).max(initial=0) < _CORRELATED:
            return None
        held = self.refined(point, [each for each in free if each != name])
        return held if is_tie or self.lead(estimate.point, held.point) < bar else None

    def simplified(self, estimate: Estimate, names: Sequence[str], bars: Mapping[str, float]) -> Outcome:
        """Backward elimination: each value gives way to a usual one, unless it is clearly better than that.

        bars: the deviations by which some must lead, in place of `CLEARLY`. With 0, the scan need only show them.
        """
        free = list(names)
        deviations = {}
        for name in reversed(names):
            parameter = self.parameters[name]
            bar = bars.get(name, CLEARLY)
            deviation = math.sqrt(np.linalg.inv(estimate.information)[free.index(name), free.index(name)])
            if deviation < parameter.reach / 2:
                deviations[name] = math.hypot(deviation, LEAST_SHIFT / 3) * parameter.pixel
            if not bar and name in deviations:
                continue
            nearest = min(parameter.usual, key=lambda value: abs(value - estimate.point[name]))
            for value in dict.fromkeys([parameter.usual[0], nearest]):
                if held := self._held_at(estimate, free, name, value, bar or CLEARLY):
                    estimate = held
                    free.remove(name)
                    break
        rounded = {name: self.parameters[name].rounded(estimate.point[name]) for name in free}
        return Outcome(estimate.point | rounded, deviations)
