"""Holds a scan's geometry against its views. Where each value came from decides what becomes of it.

A stated value stays exactly as it is, unless the scan clearly shows another. That one is then used, but the
user's own flag is never overruled: the scan is refused.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.origins import Origin
from lfbp_core.support.messages import Finding
from lfbp_deploy.calibration.measuring import CONFIRMED, DOUBTFUL, Measurement, Search
from lfbp_deploy.calibration.parameters import ARC, CENTER, ROLL, Parameters, Point
from lfbp_deploy.calibration.scales import Sample
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.changes import Change

Readings = Callable[[Acquisition], Iterable[tuple[str, Acquisition]]]  # other ways to read it, by their option
BY_EYE = "Compare centres with `lfbp sweep`, and give --center COLUMN."
_TRUST = "--trust-geometry uses it as it is stated."
_LEAST_COLUMNS, _LEAST_VIEWS = 16, 4
_LIKELY = 2.5  # deviations, by which a centre must beat the detector's middle when nothing states one
_TOLERATED = 0.75  # pixels by which a flag may be off; a centre is seldom chosen better by eye
_REFUTED, _SUSPECT = 0.35, 0.2  # unexplained shares of what moves
_MOST_DEVIATION = 0.5  # pixels; with more, an error of a whole pixel is no longer rare
_OF_THE_ANGLES = ("assumed-angles", "assumed-sinograms")  # doubts that the scan may settle
_OF_THE_AXIS = ("axis-not-stated", "axis-moved-by-hint")
_READINGS = {
    "transpose": (
        "The axis is horizontal, so the views are transposed.",
        "The axis is upright, so the views are not transposed.",
    ),
    "sinograms": ("The frames are sinograms, and are read as such.", "The frames are views, and not sinograms."),
}


@dataclass(frozen=True)
class Measured:
    scan: Acquisition
    search: Search
    found: Measurement

    @property
    def parameters(self) -> Parameters:
        return self.search.parameters

    @property
    def is_confirmed(self) -> bool:
        """By detail that moves, which only the right angles can match."""
        return self.found.unexplained.moving.most < CONFIRMED

    def changes(self, point: Point) -> tuple[Change, ...]:
        def shown(name: str, value: float) -> float:
            return round(self.scan.sampling.stored_column(value) if name == CENTER else value, 6)

        parameters = self.parameters
        return tuple(
            Change(name, shown(name, stated), shown(name, point[name]), parameters.origin_of(name))
            for name, stated in parameters.stated.items()
            if point[name] != stated
        )


def is_measurable(geometry: Geometry) -> bool:
    return geometry.views >= _LEAST_VIEWS and geometry.detector_shape[1] >= _LEAST_COLUMNS


def _measured(scan: Acquisition, budget: float, *, always_axis: bool) -> Measured:
    parameters = Parameters(scan.planned)
    names = list(parameters.stated)
    if scan.options.trust_geometry:  # and yet --center auto
        names = [CENTER] if parameters.origin_of(ROLL) is Origin.FLAG else [CENTER, ROLL]
    bars = {CENTER: _LIKELY} if parameters.origin_of(CENTER) is Origin.DEFAULT else {}
    search = Search(parameters, Sample.of(scan.read_view, scan.planned, scan.present, budget).scales(), names)
    return Measured(scan, search, search.measure({CENTER: 0} if always_axis else bars))


def best_reading(
    scan: Acquisition, readings: Readings, budget: float, *, always_axis: bool
) -> tuple[Measured, str | None]:
    """The measurement of the scan as it is best read, and any option that had to change for that.

    always_axis: the centre gets its best estimate, even if the stated one would do.
    """
    own = _measured(scan, budget, always_axis=always_axis)
    moving, whole = own.found.unexplained
    # Views that lie on their side may show nothing to compare, and so contradict nothing.
    is_doubtful = own.found.was_doubtful or whole == (0, 1)
    if is_doubtful and moving.most > 1.5 * DOUBTFUL and not scan.options.trust_geometry:
        for option, other in readings(scan):
            measured = _measured(other, budget, always_axis=always_axis)
            left = measured.found.unexplained
            is_round = left.whole.most < DOUBTFUL and left.moving.least == 0 and whole.least > _REFUTED
            if is_round or (measured.is_confirmed and left.moving.most < moving.most / 3):
                return measured, option
            other.frames.close()
    return own, None


def _why_unexplained(measured: Measured) -> str:
    """The likeliest cause, and what to do."""
    geometry = measured.scan.planned
    if measured.parameters.origin_of(ARC) is Origin.DEFAULT and ARC in measured.parameters.stated:
        return (
            "No angles are given, and no arc of half a turn or more fits. State them, as in --set angles.stop=120."
        )
    if measured.found.unexplained.whole.least > _REFUTED:
        return (
            "No position of the axis makes opposite views agree. Check the angles, and whether the axis is tilted."
        )
    if geometry.origins.get("kind") is Origin.DEFAULT:
        return "The beam is taken to be parallel. If it is a fan or a cone, state its distances."
    return "The axis fits, but the angles or the distances do not, or the part has moved."


def check_explained(measured: Measured) -> None:
    found = measured.found
    is_assumed = measured.parameters.origin_of(ARC) is Origin.DEFAULT
    if found.unexplained.moving.least > (_SUSPECT if is_assumed else _REFUTED):
        raise LfbpError(f"No geometry explains the scan. {_why_unexplained(measured)} {_TRUST}")
    if not measured.is_confirmed and measured.search.is_shuffled():
        raise LfbpError(
            "No geometry explains the scan. Views that should be neighbours are unlike each other. If they were "
            f"not taken in order, list their angles: --set angles=FILE. {_TRUST}"
        )
    if found.other_arc:
        arcs = sorted([found.point[ARC], found.other_arc])
        raise LfbpError(
            f"The angles do not fit the scan. The part is symmetric, so they may span {arcs[0]:.0f} or "
            f"{arcs[1]:.0f} degrees. State them, as with --set angles.stop=DEGREES."
        )


def check_axis_found(measured: Measured) -> None:
    """For a user who has asked for the axis."""
    found = measured.found
    if not measured.search.fit.has_pairs(found.point):
        raise LfbpError(f"The views span less than half a turn, so no ray has an opposite to match. {BY_EYE}")
    if CENTER not in found.deviations or found.unexplained.whole.most == 1:
        raise LfbpError(f"No axis makes opposite views agree. {BY_EYE}")


def _beside_flags(measured: Measured) -> Point:
    """The measured values, but with the user's flags wherever those are near enough."""
    parameters = measured.parameters
    point = dict(measured.found.point)
    wrong = []
    for change in measured.changes(point):
        name = change.parameter
        if change.origin is Origin.FLAG and not (name == CENTER and measured.scan.options.center == "auto"):
            stated = point | {name: parameters.stated[name]}
            wrong += [change] if measured.search.fit.distance(point, stated) > _TOLERATED else []
            point = stated
    if wrong:
        raise LfbpError(
            f"The scan contradicts the flags. {' '.join(map(str, wrong))} Correct them or leave them out. {_TRUST}"
        )
    return point


def doubts_of(measured: Measured) -> Iterator[Finding]:
    found = measured.found
    is_asked = measured.scan.options.center == "auto"
    is_guessed = is_asked or measured.parameters.origin_of(CENTER) in (Origin.DEFAULT, Origin.HINT)
    deviation = found.deviations.get(CENTER, math.inf)
    if is_guessed and deviation > _MOST_DEVIATION and measured.search.fit.has_pairs(found.point):
        shown = (
            "does not show its axis"
            if math.isinf(deviation)
            else f"shows its axis only to about {deviation:.1f} pixels"
        )
        yield Finding("uncertain-axis", f"The scan {shown}. {BY_EYE}")
    if found.unexplained.moving.least > _SUSPECT:
        text = f"Opposite views differ more than noise explains. {_why_unexplained(measured)}"
        yield Finding("opposite-views-differ", text)


def unsettled(remarks: list[str], measured: Measured) -> list[str]:
    """Without the doubts that the scan has settled."""
    settled = [*_OF_THE_ANGLES] if measured.is_confirmed else []
    settled += _OF_THE_AXIS if CENTER in measured.found.deviations else ()
    codes = [getattr(remark, "code", None) for remark in remarks]
    kept = [remark for remark, code in zip(remarks, codes, strict=True) if code not in settled]
    return kept + [_READINGS["sinograms"][0]] * ("assumed-sinograms" in codes and measured.is_confirmed)


def checked(scan: Acquisition, readings: Readings, budget: float) -> Acquisition:
    """The scan with the geometry that its views show. Its corrections are still those for the stated one."""
    is_asked = scan.options.center == "auto"
    if not is_measurable(scan.geometry):
        if is_asked:
            raise LfbpError(f"The scan is too small to show its axis. {BY_EYE}")
        return scan
    measured, option = best_reading(scan, readings, budget, always_axis=is_asked)
    scan = measured.scan
    remarks = []
    if option:
        remarks.append(_READINGS[option][not getattr(scan.options, option)])
        if getattr(scan.asked, option) is not None:
            raise LfbpError(
                f"The scan contradicts the flags. {remarks[0]} Leave out --{option} or --no-{option}. {_TRUST}"
            )
    if not scan.options.trust_geometry:
        check_explained(measured)
    if is_asked:
        check_axis_found(measured)
    point = _beside_flags(measured)
    changes = measured.changes(point)
    remarks += map(str, changes)
    if is_asked and point[CENTER] == measured.parameters.stated[CENTER]:
        remarks.append(f"The axis is at column {scan.sampling.stored_column(point[CENTER]):.2f}.")
    return replace(
        scan,
        planned=measured.parameters.geometry_at(point),
        changes=changes,
        verdict="confirmed" if measured.is_confirmed else "not contradicted",
        remarks=scan.remarks
        | {"reading": unsettled(scan.remarks["reading"], measured), "geometry": [*remarks, *doubts_of(measured)]},
    )
