"""Holds one scan's geometry against its views."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.support.arrays import Array, Float64
from lfbp_deploy.calibration.agreement import Unexplained
from lfbp_deploy.calibration.conjugates import ConjugateRays, plane_of
from lfbp_deploy.calibration.epipolar import EpipolarLines
from lfbp_deploy.calibration.fitting import CLEARLY, Estimate, Fit
from lfbp_deploy.calibration.pairs import Probe
from lfbp_deploy.calibration.parameters import ARC, CENTER, DIRECTION, Parameters, Point
from lfbp_deploy.calibration.proposals import MirrorImages
from lfbp_deploy.calibration.scales import Scale

DOUBTFUL, CONFIRMED = 0.1, 0.3  # unexplained shares: at least the first, and at most the second
_SEARCHED_COLUMNS = (64, 400)  # an offset detector's overlap may show only on the finer scale
_FEEDS = 1.25 ** np.array([-3, -2, -1, 1, 2, 3])  # times the stated one
_MOST_STARTS = 4
_BANDS = 4
_PLATE, _BULK = 0.005, 0.45  # shares that epipolar lines may leave unexplained, of a plate and of any part
_FEW_PAIRS = 200  # degrees


class Measurement(NamedTuple):
    """point: the stated values, but for those that the scan clearly shows to be otherwise.
    deviations: of the parameters that the scan shows. unexplained: what those values leave.
    was_doubtful: nothing near the stated geometry explains the scan. other_arc: one that explains it just as well.
    """

    point: Point
    deviations: dict[str, float]
    unexplained: Unexplained
    was_doubtful: bool
    other_arc: float | None = None


def _probe(
    scales: Sequence[Scale], plane: Array | None, is_helix: bool, number: int, under: Sequence[Float64]
) -> Probe | None:
    scale = scales[number]
    return EpipolarLines.of(scale) if plane is None else ConjugateRays.of(scale, scale, plane, is_helix, under)


class Search:
    """Only the parameters in `names` may change."""

    def __init__(self, parameters: Parameters, scales: Sequence[Scale], names: Collection[str]) -> None:
        self.parameters = parameters
        self._scales = scales
        geometry = parameters.geometry
        travel = axial_travel_of(geometry)
        self._is_helix = bool(travel and not travel.parts)
        self._plane = plane_of(geometry) if trace_orbit(geometry).in_plane else None
        self._free = [name for name in parameters.continuous if name in names]
        self._signed = [name for name in parameters.signed if name in names]
        if geometry.beam == "parallel":  # that other sign would only give a mirror image
            self._signed = [name for name in self._signed if name != ("tilt" if self._plane is None else DIRECTION)]
        pixels = [scale.binning[1] for scale in self._scales]
        probe = partial(_probe, self._scales, self._plane, self._is_helix)  # a method would keep the sample alive
        self.fit = Fit(parameters.continuous, parameters.vectors, pixels, probe)

    def _with_signs(self, point: Point) -> list[Point]:
        """The point itself comes first, and then the other direction."""
        return [
            point | {name: sign * point[name] for name, sign in zip(self._signed[::-1], signs, strict=True)}
            for signs in product((1, -1), repeat=len(self._signed))
        ]

    def _with_usual_arcs(self, point: Point) -> list[Point]:
        arcs = self.parameters.continuous[ARC].usual[1:5] if ARC in self._free else ()
        return [point | {ARC: arc} for arc in arcs]

    def _mirror_images(self, number: int) -> MirrorImages:
        return MirrorImages(self._scales[number], 1 if self._is_helix or self._plane is None else _BANDS)

    def _nearest_scale(self, columns: int) -> int:
        return int(np.argmin([abs(np.log(scale.values.shape[2] / columns)) for scale in self._scales]))

    def _coarse_images(self) -> MirrorImages:
        return self._mirror_images(self._nearest_scale(_SEARCHED_COLUMNS[0]))

    def is_shuffled(self) -> bool:
        """Whether views that should be neighbours are unrelated. That passes for noise, and so refutes nothing."""
        return self._plane is not None and any(scale.jumps_about() for scale in self._scales)

    def _guesses(self, number: int, *, any_arc: bool) -> Iterator[Point]:
        stated = self.parameters.stated
        images = self._mirror_images(number)
        for center in images.centers(1):
            yield stated | {CENTER: center}
            yield from (
                stated | {CENTER: center, "feed": stated["feed"] * each} for each in _FEEDS if "feed" in self._free
            )
        if not any_arc or ARC not in self._free:
            return
        for usual in self._with_usual_arcs(stated)[::2]:
            yield from (usual | {CENTER: center} for center in images.centers(usual[ARC] / stated[ARC]))
        for center, factor in images.centers_and_factors():
            yield stated | {CENTER: center, ARC: stated[ARC] * factor}

    def _starts(self, best: Point, *, any_arc: bool) -> list[Point]:
        """The most promising first, and each one apart from the others."""
        ranked: list[tuple[float, Point]] = []
        for number in sorted({0, *map(self._nearest_scale, _SEARCHED_COLUMNS)}):
            for guess in self._guesses(number, any_arc=any_arc):
                if all(self.fit.distance(guess, each) > self.fit.pixels[0] / 2 for _, each in ranked):
                    ranked += [
                        (self.fit.lead(each, best, slice(number, number + 1)), each)
                        for each in self._with_signs(guess)
                    ]
        ranked.sort(key=lambda each: -each[0])
        return [start for ahead, start in ranked[:_MOST_STARTS] if ahead > (-1 if any_arc else 1)]

    def _near(self) -> Estimate:
        """The best geometry near the stated one, or near one with other signs."""
        stated = self.parameters.stated
        best = self.fit.refined(stated, self._free)
        own, *others = self._with_signs(stated | {CENTER: best.point[CENTER]})
        return self.fit.challenged(best, [each for each in others if self.fit.lead(each, own) > 1], self._free)

    def _has_credible_arc(self, point: Point) -> bool:
        factor = point[ARC] / self.parameters.stated[ARC] if ARC in point else 1
        return abs(factor - 1) < 0.05 or point[ARC] > _FEW_PAIRS or self._coarse_images().ends_stand_out(factor)

    def _searched(self, best: Estimate, *, any_arc: bool) -> tuple[Estimate, float | None]:
        """The best of all, and any other arc that does as well."""
        found = [best]
        for start in self._starts(best.point, any_arc=any_arc):
            if all(self.fit.distance(start, each.point) > self.fit.pixels[0] / 2 for each in found):
                other = self.fit.refined(start, self._free)
                if self._has_credible_arc(other.point):
                    found.append(other)
                    best = other if self.fit.lead(other.point, best.point) > CLEARLY else best
        if ARC not in self._free or best is found[0]:
            return best, None
        arc = best.point[ARC]
        if abs(arc / self.parameters.stated[ARC] - 1) < 0.05:
            return best, None
        others = [each.point for each in found[1:] if abs(each.point[ARC] / arc - 1) > 0.15]
        # Half a turn is never refuted by much. But only a symmetric part could make it pass for over a whole one.
        others = [each for each in others if each[ARC] > 190 or arc > 370]
        equals = [each for each in others if self.fit.lead(best.point, each) < CLEARLY]
        return best, next(
            (each[ARC] for each in equals if self.fit.unexplained(each).moving.most < 2 * CONFIRMED), None
        )

    def _beyond_the_seam(self, best: Estimate) -> Estimate:
        """Half a turn has pairs only at its ends. They cannot steer the fit of the arc, and may not refute it."""
        if ARC not in self._free or abs(best.point[ARC] - 180) > 10 or not self._scales:
            return best
        *halves, whole, _ = self._with_usual_arcs(best.point)
        images = self._coarse_images()
        factor = whole[ARC] / self.parameters.stated[ARC]
        if images.singles_out(factor):
            found = self.fit.refined(
                self.parameters.stated | {ARC: whole[ARC], CENTER: images.centers(factor)[0]}, self._free
            )
            if (
                self.fit.unexplained(found.point).moving.most < CONFIRMED
                or self.fit.lead(found.point, best.point) > CLEARLY
            ):
                return found
        return self.fit.challenged(
            best, [each for each in halves if self.fit.lead(each, best.point) > 1], self._free
        )

    def measure(self, bars: Mapping[str, float]) -> Measurement:
        """bars: as in `Fit.simplified`."""
        found = self._measure(bars)
        if self._plane is not None:
            return found
        # Epipolar lines suit a plate. Any part shows its axis by symmetry, but a bulky one misleads the rest.
        left = found.unexplained.moving
        stated = self.parameters.stated
        if left.least > _PLATE and found.point != stated | {CENTER: found.point[CENTER]}:
            modest = Search(self.parameters, self._scales, [CENTER]).measure(bars)
            if left.most > self.fit.unexplained(modest.point).moving.least / 3:
                return modest
        if found.unexplained.moving.least > self.fit.unexplained(stated).moving.least + DOUBTFUL / 2:
            found = found._replace(point=stated, deviations={}, unexplained=self.fit.unexplained(stated))
        excused = Unexplained(*(each._replace(least=max(0, each.least - _BULK)) for each in found.unexplained))
        return found._replace(unexplained=excused, was_doubtful=excused.moving.least > 2 * DOUBTFUL)

    def _measure(self, bars: Mapping[str, float]) -> Measurement:
        best = self._near()
        other_arc = None
        at_first = self.fit.unexplained(best.point)
        was_doubtful = max(each.least for each in at_first) > DOUBTFUL
        if self._scales and (was_doubtful or at_first.whole.most > CONFIRMED):
            best, other_arc = self._searched(best, any_arc=was_doubtful)
        best = self._beyond_the_seam(best)
        point, deviations = self.fit.simplified(best, self._free, bars)
        if point.get(DIRECTION) == -1 and self.fit.lead(point, point | {DIRECTION: 1.0}) < CLEARLY:
            point = point | {DIRECTION: 1.0}
        return Measurement(point, deviations, self.fit.unexplained(point), was_doubtful, other_arc)
