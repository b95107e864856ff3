"""Measures a geometry on its scan, by whichever method suits it."""

import math
from collections.abc import Callable
from typing import NamedTuple

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.specs import GEOMETRIES
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import Finding
from lfbp_deploy.calibration.arcs import measure_arc
from lfbp_deploy.calibration.circles import fit_circle
from lfbp_deploy.calibration.conjugates import is_circle
from lfbp_deploy.calibration.newton import Estimate
from lfbp_deploy.calibration.orbits import fit_orbit, stated_arc, stated_value, with_arc_scaled
from lfbp_deploy.calibration.rebinning import Rebinned
from lfbp_deploy.calibration.results import CENTER, ROLL, Calibration
from lfbp_deploy.calibration.sample import CoarseScan, coarse_scan

BY_EYE = "Compare centres with `lfbp sweep`, and give --center COLUMN."
_LEAST_COLUMNS, _LEAST_ROWS = 16, 12
_FINEST = 0.05  # pixels; interpolation and a real detector allow no better, however little noise there is
_RUINOUS = 0.1  # of the arc
_TRANSPOSE = "The views fit better with rows and columns swapped. If the axis is horizontal, add --transpose."


def keys_to_fit(geometry: Geometry) -> list[str]:
    """The centre, the roll where there can be one, and those that the kind names."""
    kind = geometry.description["kind"]
    rolls = kind != "vectors" and geometry.detector_shape[0] >= _LEAST_ROWS
    own = [key for key in GEOMETRIES.find(kind).calibrated if key not in (CENTER, ROLL)]
    usual = [CENTER, ROLL] if rolls else [CENTER]
    return usual + [key for key in own if kind != "parallel" or stated_value(geometry, key)]


class Fit(NamedTuple):
    sample: CoarseScan
    calibration: Calibration
    as_sampled: Callable[[Geometry], Geometry]  # from a geometry of the scan to that of the sample's views


def fit_scan(read: Callable[[int], Float32], geometry: Geometry, keys: list[str], budget: float = math.inf) -> Fit:
    """CoarseScan a scan within a `budget` of bytes, and fit its `keys`."""
    if axial_travel_of(geometry) is None:
        sample = coarse_scan(read, geometry, budget)
        return Fit(sample, fit_geometry(sample, geometry, keys), lambda each: each)
    stretch = Rebinned(read, geometry)
    circle = stretch.circle(geometry)
    sample = coarse_scan(stretch.read, circle, budget)
    return Fit(sample, fit_geometry(sample, circle, keys, rebinned=True), stretch.circle)


def fit_geometry(sample: CoarseScan, geometry: Geometry, keys: list[str], *, rebinned: bool = False) -> Calibration:
    """Fit the geometry's `keys`, of which the first is the centre of rotation.

    rebinned: it is a stretch of a longer scan, so its keys cannot rebuild it.
    """
    if geometry.views < 4 or geometry.detector_shape[1] < _LEAST_COLUMNS:
        raise LfbpError("The scan is too small to show its axis.")
    circular = rebinned or (is_circle(geometry) and set(keys) <= {CENTER, ROLL})
    has_arc = circular and not rebinned and "angles" in geometry.description
    if factor := measure_arc(sample, geometry) if has_arc else None:
        geometry = with_arc_scaled(geometry, factor.value)
    calibration = (
        fit_circle(sample, geometry, rolls=ROLL in keys) if circular else fit_orbit(sample, geometry, keys)
    )
    calibration.arc_factor = factor
    floors = {CENTER: _FINEST, ROLL: math.degrees(2 * _FINEST / max(geometry.detector_shape))}
    for key, estimate in calibration.estimates.items():
        calibration.estimates[key] = Estimate(estimate.value, math.hypot(estimate.uncertainty, floors.get(key, 0)))
    return calibration


def check_found(calibration: Calibration) -> None:
    if math.isinf(calibration.estimates[CENTER].uncertainty):
        advice = _TRANSPOSE if calibration.horizontal else "Check the angles, and whether --transpose is needed."
        raise LfbpError(f"No axis makes opposite views agree. {advice}")


def find_axis(
    read: Callable[[int], Float32], geometry: Geometry, budget: float = math.inf
) -> tuple[float, float | None, list[Finding]]:
    """For `--center auto`: the centre's column, the roll if it differs from the stated one, and any doubts."""
    keys = [
        key
        for key in keys_to_fit(geometry)
        if key == CENTER or (key == ROLL and geometry.origins.get(key) is not Origin.FLAG)
    ]
    try:
        calibration = fit_scan(read, geometry, keys, budget).calibration
        check_found(calibration)
    except LfbpError as error:
        raise LfbpError(f"{error} {BY_EYE}") from error
    doubts = [Finding(doubt.code, f"{doubt} {BY_EYE}") for doubt in calibration.doubts]
    if calibration.horizontal:
        doubts.append(Finding("fits-transposed", _TRANSPOSE))
    if factor := calibration.arc_factor:
        arc = abs(stated_arc(geometry))
        wrong = (
            f"Opposite views show that the angles span {arc * factor.value:.1f} degrees, not {arc:.1f}. "
            "Correct them, as with --set angles.stop=DEGREES, or let `lfbp calibrate` do it."
        )
        if abs(factor.value - 1) > _RUINOUS:
            raise LfbpError(f"{wrong} If they are right, give --center COLUMN.")
        doubts.append(Finding("wrong-arc", wrong))
    if calibration.reverse and not calibration.horizontal:
        text = "The opposite direction of rotation fits better. Negate the angles, or let `lfbp calibrate` do it."
        doubts.append(Finding("reversed-rotation", text))
    roll = calibration.estimates.get(ROLL)
    rolled = roll is not None and abs(roll.value - stated_value(geometry, ROLL)) > 2 * roll.uncertainty
    return round(calibration.estimates[CENTER].value, 2), round(roll.value, 3) if roll and rolled else None, doubts
