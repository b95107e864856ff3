"""Helical scans, in which the object moves along the axis while it turns."""

from typing import NamedTuple

import numpy as np

from lfbp_core.geometry.vectors import Geometry, detector_normals, pitch_at_origin, split_vectors
from lfbp_core.support.arrays import Float64, unit

_LEAST_RISE = 0.25  # of the detector's height; with less, the middle slices still get a whole circular scan
_LEAST_TURN = np.pi / 2
_STEADY = 0.98  # the correlation of angle and height; a saddle or a wobble has far less


class Helix(NamedTuple):
    axis: Float64  # (3,)
    heights: Float64  # (views,): where along it the middle of each view lies

    @property
    def rise(self) -> float:
        return float(np.ptp(self.heights))


def helix_of(geometry: Geometry) -> Helix | None:
    """The helix that the scan follows, if any.

    Its axis comes from the detector's rotation, since a steep helix has no plane to fit.
    """
    normals = detector_normals(geometry)
    spreads, directions = np.linalg.eigh(np.cov(normals.T)) if geometry.views > 3 else (np.zeros(3), np.eye(3))
    if spreads[1] < 1e-6:
        return None
    axis = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
    source, middle, _, _ = split_vectors(geometry)
    middles = source + (middle - source) / geometry.magnification[:, None]
    helix = Helix(axis, middles @ axis)
    if helix.rise < _LEAST_RISE * geometry.detector_shape[0] * np.median(pitch_at_origin(geometry)[:, 0]):
        return None
    order = np.argsort(helix.heights, kind="stable")
    first = unit(np.cross(axis, normals[0]))
    angles = np.unwrap(np.arctan2(normals[order] @ first, normals[order] @ np.cross(axis, first)))
    turn = abs(angles[-1] - angles[0])
    if turn < _LEAST_TURN or np.abs(np.diff(angles)).sum() > 2 * turn:
        return None
    return helix if abs(np.corrcoef(angles, helix.heights[order])[0, 1]) > _STEADY else None
