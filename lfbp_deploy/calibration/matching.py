"""The centre of rotation to a fraction of a pixel, by weighted least squares on the spectra of conjugate rays.

This is the generalised cross-correlation of Knapp and Carter (1976). Each frequency is weighted by its signal over
its noise, both estimated from the sum and the difference of the two sides. So frequencies that noise, rings or a
drifting beam spoil get little weight, and no scan needs a setting of its own.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices, fast_length, spread_evenly
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.calibration.conjugates import Turn
from lfbp_deploy.calibration.newton import Estimate, Parabola, parabola

_ITERATIONS = 6
_SEAM_VIEWS = 12
_MOST_RAYS = 2**19  # of the views that are matched; more would add little
_TIED = 3  # neighbouring frequencies, which the window ties together
# How often the evidence is counted: each pair from both sides, in windows and slices that overlap.
_COUNTED_AGAIN = 3.0
_EXACTNESS = 1e-4  # no two rays agree better than this share of their power
_TAPER = 0.1  # of the overlap, at each end


class Match(NamedTuple):
    """`parts` are two estimates of the centre from separate evidence, with their names."""

    center: Estimate
    slope: Estimate
    parts: dict[str, Estimate]


def _extrapolating(offsets: Float64, counts: Indices, degree: int) -> Float64:
    """(views, frequencies): weights for the value at 0 of a polynomial through the first `counts` views."""
    weights = np.zeros((len(offsets), len(counts)))
    for count in np.unique(counts):
        weights[:count, counts == count] = np.linalg.pinv(np.vander(offsets[:count], degree + 1))[-1][:, None]
    return weights


@dataclass(frozen=True)
class _MatchedRays:
    """The rays of one slice that are matched, and their window. They stay the same while the centre is varied."""

    band: int
    views: Indices
    columns: Indices
    window: Float32

    def _spectra(self, lines: Float32) -> Array:
        level = (lines * self.window).sum(axis=1, keepdims=True) / (self.window.sum(axis=1, keepdims=True) + 1e-9)
        return np.fft.rfft((lines - level) * self.window, fast_length(len(self.columns)), norm="ortho")[:, 1:]

    def _at_the_seam(self, turn: Turn, center: float, degree: int) -> Array:
        """The spectra of a half turn's first and last views, extrapolated to the angle at which they would meet.

        Low frequencies change slowly with the angle, so their polynomial of `degree` is fitted to more views.
        """
        last = len(turn.angles) - 1 - self.views
        meeting = (turn.angles[-1] - 180) / 2
        ours = self._spectra(turn.values[self.band][self.views][:, self.columns])
        theirs = self._spectra(turn.mirrored(self.band, last[:, None], self.columns, center))
        # After this many angular steps, matter at the edge of the view has shifted each frequency's phase by a
        # radian.
        step = np.deg2rad(turn.angles[self.views[-1]] / self.views[-1])
        still = 2 * ours.shape[1] / (np.pi * np.arange(1, ours.shape[1] + 1) * turn.values.shape[2] * step)
        counts = np.clip(still + degree, degree + 1, len(self.views)).astype(np.int64)
        sides = ((ours, turn.angles[self.views]), (theirs, turn.angles[last] - 180))
        return np.stack(
            [(side * _extrapolating(at - meeting, counts, degree)).sum(axis=0)[None] for side, at in sides]
        )

    def groups(self, turn: Turn, center: float) -> list[Array]:
        """Spectra (2, pairs, frequencies) of the rays and their conjugates.

        In a full turn the mean view is a separate group, since it holds the rings.
        """
        if turn.meets_only_at_its_ends:
            return [self._at_the_seam(turn, center, 1)]
        theirs = turn.opposite(self.band, self.views, self.columns, center)[0]
        both = np.stack(
            [self._spectra(side) for side in (turn.values[self.band][self.views][:, self.columns], theirs)]
        )
        return [both - (shared := both.mean(axis=1, keepdims=True)), shared] if turn.is_closed else [both]

    def doubt(self, turn: Turn, center: float) -> Float64 | float:
        """The power of the error of linear extrapolation, estimated by comparing it with a quadratic one."""
        if not turn.meets_only_at_its_ends:
            return 0.0
        change = self._at_the_seam(turn, center, 2) - self._at_the_seam(turn, center, 1)
        return np.asarray((np.abs(change) ** 2).mean(axis=(0, 1)) / 2)


def _window(known: Array) -> Float32:
    """For each line of flags, weights that rise smoothly from its first and from its last."""
    places = np.arange(known.shape[1])
    first = known.argmax(axis=1)[:, None]
    last = places[-1] - known[:, ::-1].argmax(axis=1)[:, None]
    inside = (np.minimum(places - first, last - places) + 0.5) / max(2, _TAPER * len(places))
    return np.asarray(known * np.sin(np.pi / 2 * np.clip(inside, 0, 1)) ** 2, dtype=np.float32)


def _rays(turn: Turn, band: int, center: float) -> _MatchedRays | None:
    if len(columns := turn.overlap(center)) < 6:
        return None
    if turn.meets_only_at_its_ends:
        views = np.arange(min(_SEAM_VIEWS, len(turn.angles) // 2))
        return _MatchedRays(band, views, columns, _window(np.ones((1, len(columns)), dtype=bool)))
    views = turn.paired_views()
    views = views[spread_evenly(len(views), max(32, _MOST_RAYS // (len(columns) * len(turn.heights))))]
    return _MatchedRays(band, views, columns, _window(turn.opposite(band, views, columns, center)[1]))


def _smoothed(power: Float64, pairs: int) -> tuple[Float64, Float64]:
    """Means over neighbouring frequencies, a third of an octave each way or more, and how many each holds."""
    places = np.arange(len(power))
    reach = np.maximum((places + 1) // 4, 3 if pairs < 4 else 1)
    low = np.maximum(places - reach, 0)
    high = np.minimum(places + reach + 1, len(power))
    sums = np.concatenate([[0], np.cumsum(power[::-1], dtype=np.float64)])[::-1]
    return (sums[low] - sums[high]) / (high - low), high - low


def _weights(spectra: Array, doubt: Float64 | float) -> tuple[Float64, Float64]:
    """Each frequency's weight, and its Fisher information about a shift."""
    pairs = spectra.shape[1]
    ours, theirs = spectra
    total, count = _smoothed((np.abs(ours + theirs) ** 2).mean(axis=0) / 4, pairs)
    noise = _smoothed((np.abs(ours - theirs) ** 2).mean(axis=0), pairs)[0]
    signal = np.maximum(total - noise / 4 * (1 + 4 / np.sqrt(count * pairs)), 0)
    noise = (
        np.maximum(noise, _smoothed(doubt + 0 * noise, pairs)[0]) + _EXACTNESS * total + 1e-9 * total.max() + 1e-30
    )
    frequencies = np.linspace(0, np.pi, len(total) + 1)[1:]
    # Interpolation is poor near the highest frequency.
    weights = signal / (noise * (signal + noise / 4)) * np.cos(frequencies / 2) ** 4
    return weights, weights * signal * pairs * frequencies**2


class _Fit:
    """The cost near one centre and slope, in terms for each slice, group and run of frequencies."""

    def __init__(self, turn: Turn, center: float, slope: float) -> None:
        level = turn.sliced(center, slope)
        self._turn = turn
        self._center = center
        self._levels = {slope: (level)}
        found = (_rays(level, band, center + slope * height) for band, height in enumerate(level.heights))
        self._rays = [each for each in found if each]
        self._weights = []
        second = []
        moments = np.full(2, 1e-30)
        for rays in self._rays:
            at = center + slope * level.heights[rays.band]
            weights, information = zip(
                *(_weights(group, rays.doubt(level, at)) for group in rays.groups(level, at)), strict=True
            )
            self._weights.append(weights)
            frequencies = np.linspace(0, np.pi, len(weights[0]) + 1)[1:]
            moments += [np.sum(information), np.sum(information * frequencies**2)]
            finer = (np.cumsum(information[0]) - information[0] / 2 > information[0].sum() / 2)[::_TIED]
            second += [np.zeros_like(finer), np.ones_like(finer)] if turn.is_closed else [finer]
        self.second = np.concatenate(second) if second else np.zeros(0, dtype=bool)
        self.starts = np.cumsum([0, *map(len, second)])[: -1 : 1 + turn.is_closed]  # of each slice's terms
        # The step of the finite differences, in pixels: 0.3 radians of the frequency that has the most weight.
        self.step = float(np.clip(0.3 * np.sqrt(moments[0] / moments[1]), 0.25, 8))

    def terms(self, point: Float64, slope: float) -> Float64:
        if slope not in self._levels:
            self._levels[slope] = self._turn.sliced(self._center, slope)
        level = self._levels[slope]

        def of(index: int) -> Float64:
            rays = self._rays[index]
            groups = rays.groups(level, point[0] + slope * level.heights[rays.band])
            costs = [
                (np.abs(a - b) ** 2).sum(axis=0) * w for (a, b), w in zip(groups, self._weights[index], strict=True)
            ]
            return np.concatenate([np.add.reduceat(cost, np.arange(0, len(cost), _TIED)) for cost in costs])

        return np.concatenate(parallel_map(of, range(len(self._rays))))


def _alone(part: Parabola, center: float) -> Estimate:
    if not len(part.slopes):
        return Estimate(center, np.inf)
    part = Parabola(part.slopes[:, :1], part.curvatures[:, :1, :1])
    return Estimate(center + float(part.step()[0]), float(part.deviations(_COUNTED_AGAIN)[0]))


def match_conjugates(turn: Turn, center: float, slope: float, *, rolls: bool) -> Match:
    """Refine a guess that is within a few pixels. The axis's slope is fitted too if it `rolls`."""
    point = np.array([center, slope][: 1 + rolls])
    reach = max(np.abs(turn.heights).max(), turn.values.shape[2] / 4)
    for attempt in range(_ITERATIONS):
        start = point
        fit = _Fit(turn, float(point[0]), float(point[1]) if rolls else slope)
        if not len(fit.second):
            return Match(Estimate(center, np.inf), Estimate(slope, np.inf), {})
        steps = fit.step * np.array([1, 2 / reach][: 1 + rolls])
        shape = parabola(lambda at, fit=fit: fit.terms(at, float(at[1]) if rolls else slope), start, steps)  # type: ignore[misc]
        move = shape.move(3 * steps)
        deviations = shape.deviations(_COUNTED_AGAIN)
        point = start + move
        if settled := bool((np.abs(move) < np.clip(0.5 * deviations, 0.1 * steps, steps)).all()) and attempt > 0:
            break
    deviations = deviations if settled else np.hypot(deviations, move)
    if len(fit.starts) > 3:  # an error that a whole slice shares, such as a tilt causes, shows only between slices
        deviations = np.maximum(deviations, shape.summed(fit.starts).deviations())
    names = ("the moving detail", "the mean of all views") if turn.is_closed else ("the outline", "the fine detail")
    parts = {
        name: _alone(shape.of(terms), float(start[0]))
        for name, terms in zip(names, (~fit.second, fit.second), strict=True)
    }
    found = [Estimate(float(value), float(deviation)) for value, deviation in zip(point, deviations, strict=True)]
    return Match(found[0], found[1] if rolls else Estimate(slope, np.inf), parts)
