"""Offset detectors, which see one half of the object at a time and need a full turn."""

import numpy as np

from lfbp_core.geometry.orbit import TURN, Orbit, trace_orbit
from lfbp_core.geometry.vectors import Geometry, axial_travel_of, origin_pixels, pitch_at_origin, split_vectors
from lfbp_core.support.arrays import Float64, length, unit

_NEARLY_A_TURN = np.deg2rad(330)
# Less than this is misalignment, not an offset scan: the weights would only add noise and rings.
_LEAST_OFFSET_SHARE = 0.05
_LEAST_OFFSET_PIXELS = 2
_MOST_MISALIGNMENT = 0.15  # of the width, on a helix too steep for an offset scan


def axis_columns(geometry: Geometry) -> Float64:
    return origin_pixels(geometry)[:, 1]


def field_radius(geometry: Geometry) -> float:
    """In ordinary CT: how far from the axis the outermost ray passes, on the detector's longer side."""
    axis = axis_columns(geometry)
    columns = geometry.detector_shape[1]
    reach = np.median(np.maximum(axis, columns - 1 - axis) * pitch_at_origin(geometry)[:, 1])
    if geometry.beam == "cone":
        reach /= np.hypot(1, reach / np.median(length(geometry.vectors[:, :2])))
    return float(reach)


def half_fan(geometry: Geometry) -> float:
    """The angle between that ray and the one through the axis, in radians."""
    if geometry.beam != "cone":
        return 0.0
    return float(np.arcsin(field_radius(geometry) / np.median(length(geometry.vectors[:, :2]))))


def columns_cross_axis(geometry: Geometry, orbit: Orbit) -> bool:
    return bool(np.abs(unit(split_vectors(geometry)[2]) @ orbit.axis).max() < 0.5)


def widening(geometry: Geometry) -> tuple[int, int]:
    """Columns to add before and after an offset detector, to hold the filter's tails. Mostly (0, 0)."""
    if (travel := axial_travel_of(geometry)) and travel.parts:
        before, after = np.max([widening(geometry.select_views(part)) for part in travel.parts], axis=0).tolist()
        return before, after
    columns = geometry.detector_shape[1]
    offsets = axis_columns(geometry) - (columns - 1) / 2
    offset = float(np.median(offsets))
    if not max(_LEAST_OFFSET_SHARE * columns, _LEAST_OFFSET_PIXELS) <= abs(offset) < columns / 2:
        return 0, 0
    steep = travel and travel.feed > 0.99 * travel.largest_feed(half_fan(geometry), TURN)
    if steep and abs(offset) < _MOST_MISALIGNMENT * columns:
        return 0, 0
    orbit = trace_orbit(geometry)
    circles = orbit.in_plane or (orbit.level and getattr(geometry, "weighs_tilted_offset", True))
    if not circles or orbit.coverage < _NEARLY_A_TURN or not columns_cross_axis(geometry, orbit):
        return 0, 0
    extra = int(np.ceil(2 * abs(offset) - 1e-6))
    return (extra, 0) if offset < 0 else (0, extra)
