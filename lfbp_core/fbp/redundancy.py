"""Weights that count every line once, however often the scan measured it.

Two rays in opposite directions measure the same line. Each gets a score s, and its weight is
s / (s + s_opposite). The score falls to 0 as sin^2 near the ends of a short scan, which generalises Parker's
weights (1982), and near the inner edge of an offset detector, which gives Wang's (2002).
"""

import numpy as np

from lfbp_core.geometry.offset import axis_columns, columns_cross_axis, widening
from lfbp_core.geometry.orbit import TURN, Orbit
from lfbp_core.geometry.vectors import Geometry, split_vectors
from lfbp_core.support.arrays import Float64, dot, length, unit

_ARC_FADE = np.deg2rad(30)


def _fade(distance: Float64, width: float) -> Float64:
    return np.asarray(np.sin(np.pi / 2 * np.clip(distance / width, 0, 1)) ** 2)


def _ray_positions(geometry: Geometry, orbit: Orbit, columns: Float64) -> tuple[Float64, Float64]:
    """Signed distance from the axis and fan angle of the mid-plane rays, both `(views, columns)`."""
    source, _, across, down = split_vectors(geometry)
    outward = unit(orbit.sources - np.outer(orbit.sources @ orbit.axis, orbit.axis))
    sideways = np.cross(orbit.axis, outward)
    shift = columns - axis_columns(geometry)[:, None]
    if geometry.beam == "parallel":
        return shift * dot(across, sideways)[:, None], np.zeros(shift.shape)
    rows, count = geometry.detector_shape
    hit = split_vectors(geometry)[1] + (axis_columns(geometry) - (count - 1) / 2)[:, None] * across
    hit = hit + (geometry.matrices[:, 1, 3] - (rows - 1) / 2)[:, None] * down
    depth = length(hit - source)[:, None] - shift * dot(across, outward)[:, None]
    fan = np.arctan2(shift * dot(across, sideways)[:, None], depth)
    return orbit.radii[:, None] * np.sin(fan), fan


def _arc_score(orbit: Orbit, azimuths: Float64) -> Float64:
    score = np.ones(azimuths.shape)
    for start, width in orbit.holes:
        past = (azimuths - start) % TURN
        score *= _fade(np.minimum(past - width, TURN - past), _ARC_FADE)
    return score


def redundancy_weights(geometry: Geometry, orbit: Orbit) -> Float64:
    """`(views, 1)`, or `(views, widened columns)` where the weight changes along the detector."""
    before, after = widening(geometry)
    if not orbit.in_plane or not (len(orbit.holes) or before or after):
        return np.full((geometry.views, 1), min(1.0, np.pi / orbit.coverage))
    count = geometry.detector_shape[1]
    if columns_cross_axis(geometry, orbit):
        distance, fan = _ray_positions(geometry, orbit, np.arange(-before, count + after, dtype=np.float64))
    else:
        distance = fan = np.zeros((geometry.views, 1))

    here = orbit.azimuths[:, None]
    opposite = here + np.pi - 2 * fan
    if geometry.beam == "cone" and np.ptp(orbit.radii) > 1e-6 * orbit.radii.max():
        for _ in range(8):  # on an ellipse the ray leaves the orbit at another angle than it entered
            radius = np.interp(opposite, orbit.azimuths, orbit.radii, period=TURN)
            opposite = here + np.pi - fan - np.arcsin(np.clip(distance / radius, -1, 1))
    own, other = _arc_score(orbit, here), _arc_score(orbit, opposite)

    if before or after:
        near, far = (before, -1) if before else (count - 1, 0)
        toward_far = distance * np.sign(distance[:, [far]])
        overlap = max(float(-toward_far[:, near].max()), 1e-3 * float(toward_far[:, far].min()))
        width = min(overlap, float(toward_far[:, far].min()) - overlap)
        width = width if width > 0 else overlap
        own, other = own * _fade(overlap + toward_far, width), other * _fade(overlap - toward_far, width)
    return np.asarray(own / np.maximum(own + other, 1e-30))
