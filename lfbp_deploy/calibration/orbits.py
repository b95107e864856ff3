"""Calibrates any orbit but a level circle, by autofocus."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lfbp_core import Angles, Geometry, LfbpError
from lfbp_core.geometry.building import change_geometry
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.arrays import Float64
from lfbp_core.support.schema import validate
from lfbp_deploy.calibration.conjugates import Turn, arrange
from lfbp_deploy.calibration.focusing import Scale, coarsest_binning, focus, scale_of
from lfbp_deploy.calibration.matching import match_conjugates
from lfbp_deploy.calibration.newton import Estimate
from lfbp_deploy.calibration.results import CENTER, ROLL, Calibration
from lfbp_deploy.calibration.sample import CoarseScan, coarsened

_SEARCHED = 0.3  # of the width, to each side of the middle
_CLEARLY = 1.3  # times another score
_LEAST_SCORE = 0.03  # chance reaches about half of this


def reversed_angles(angles: Any) -> Any:
    """The key `angles` for the opposite direction of rotation."""
    stated = validate(Angles, angles, "angles")
    if stated.values is None:
        return {**angles, "start": 0.0 - stated.start, "stop": 0.0 - stated.stop}
    negated = [0.0 - value for value in stated.values]
    return {"values": negated, "unit": stated.unit} if stated.unit else negated


def stated_arc(geometry: Geometry) -> float:
    """In degrees: from `start` to `stop`, or else from the first listed angle to the last."""
    stated = validate(Angles, geometry.description["angles"], "angles")
    if stated.values is None:
        arc = stated.stop - stated.start
        return float(np.rad2deg(arc) if stated.unit == "radians" else arc)
    return float(stated.degrees()[-1] - stated.degrees()[0])


def with_arc_scaled(geometry: Geometry, factor: float) -> Geometry:
    """The geometry with its angles stretched about the first one."""
    angles = geometry.description["angles"]
    stated = validate(Angles, angles, "angles")
    if stated.values is None:
        stop = stated.start + factor * (stated.stop - stated.start)
        return change_geometry(
            geometry, {"angles": {**angles, "stop": round(stop, 4 if stated.unit == "radians" else 2)}}
        )
    degrees = stated.degrees()
    values = (degrees[0] + factor * (degrees - degrees[0])).round(4).tolist()
    return change_geometry(geometry, {"angles": {"values": values, "unit": "degrees"}})


def stated_value(geometry: Geometry, key: str) -> float:
    if key == CENTER:
        return float((geometry.description["detector"].get("center") or [(geometry.detector_shape[1] - 1) / 2])[-1])
    value: Any = geometry.description
    for part in key.split("."):
        value = value.get(part, 0.0) if isinstance(value, dict) else None
    if not isinstance(value, int | float):
        raise LfbpError(f"The geometry's key '{key}' is not one number, so it cannot be calibrated.")
    return float(value)


def with_values(geometry: Geometry, values: dict[str, float]) -> Geometry:
    """The geometry with these keys set. The centre is a column, and any stated row is kept."""
    changes: dict[str, Any] = dict(values)
    if CENTER in values:
        changes[CENTER] = [*(geometry.description["detector"].get("center") or [])[:-1], values[CENTER]]
    return change_geometry(geometry, changes)


def _best_shift(level: Scale, geometry: Geometry) -> tuple[float, float]:
    """The score of the best place for the axis, and how many columns that lies from the stated one."""
    columns = geometry.detector_shape[1]
    stated = float(np.median(axis_columns(geometry)))
    reach = int(_SEARCHED * columns / level.factor)
    places = np.append((columns - 1) / 2 + level.factor * np.arange(-reach, reach + 1), stated)
    shifts = np.round(places - stated).astype(int).tolist()
    scores = [level.scores(reframe(geometry, columns=slice(-shift, columns - shift))).mean() for shift in shifts]
    return float(max(scores)), shifts[int(np.argmax(scores))]


def _fits_transposed(sample: CoarseScan, trials: Sequence[Geometry], score: float) -> bool:
    if min(sample.small.shape[1:]) < 16:
        return False
    turned = sample.transposed()
    scores = []
    for trial in trials:
        small = coarsened(trial, sample.factor)
        swapped = replace(small, detector_shape=small.detector_shape[::-1])
        scores.append(_best_shift(scale_of(turned, swapped, coarsest_binning(turned)), swapped)[0])
    return max(scores) > max(_CLEARLY * score, _LEAST_SCORE)


def _by_symmetry(sample: CoarseScan, geometry: Geometry) -> Estimate | None:
    """An estimate of the centre from the mean of all views, which in a full turn is symmetric about the axis."""
    orbit = trace_orbit(geometry)
    column = float(np.median(axis_columns(geometry)))
    if len(orbit.holes) or not orbit.level or abs(orbit.axis[2]) < 0.99 or np.ptp(axis_columns(geometry)) > 0.1:
        return None
    turn = arrange(sample, geometry)
    shares = np.diff(turn.angles, append=360) + np.diff(turn.angles, prepend=turn.angles[-1] - 360)
    mean = np.einsum("bvc,v->bc", turn.values, (shares / shares.sum()).astype(np.float32))
    still = Turn(np.repeat(mean[:, None], 8, axis=1), np.arange(8) * 45.0, turn.heights, 0.0)
    found = match_conjugates(
        still, column, float(np.tan(np.deg2rad(stated_value(geometry, ROLL)))), rolls=False
    ).center
    return replace(found, value=found.value - column + stated_value(geometry, CENTER))


def fit_orbit(sample: CoarseScan, geometry: Geometry, keys: Sequence[str]) -> Calibration:
    """Fit the geometry's `keys`, of which the first is the centre of rotation."""
    trials = [geometry]
    if "angles" in geometry.description:
        trials.append(change_geometry(geometry, {"angles": reversed_angles(geometry.description["angles"])}))
    level = scale_of(sample, geometry, coarsest_binning(sample))
    scores, shifts = zip(*(_best_shift(level, trial) for trial in trials), strict=True)
    reverse = scores[-1] > scores[0] if max(scores) > _CLEARLY * min(scores) else None
    calibration = Calibration({CENTER: Estimate(0, np.inf)}, reverse)
    calibration.horizontal = max(scores) < 0.25 and _fits_transposed(sample, trials, max(scores))
    if max(scores) < _LEAST_SCORE or calibration.horizontal:
        return calibration
    geometry = trials[bool(reverse)]

    def build(values: Float64) -> Geometry:
        return with_values(geometry, dict(zip(keys, values.tolist(), strict=True)))

    start = np.array([stated_value(geometry, key) + shifts[bool(reverse)] * (key == CENTER) for key in keys])
    estimates, calibration.height = focus(sample, build, start)
    calibration.estimates = dict(zip(keys, estimates, strict=True))
    symmetry = _by_symmetry(sample, build(np.array([each.value for each in estimates])))
    calibration.cross_check({"the focus": estimates[0], "the mean of all views": symmetry} if symmetry else {})
    return calibration
