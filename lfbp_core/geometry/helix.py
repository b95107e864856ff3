"""Helical scans about any axis. Filtered back-projection handles only those that `travel.py` recognises."""

from typing import NamedTuple

import numpy as np

from lfbp_core.geometry.travel import LEAST_RISE, winds_steadily
from lfbp_core.geometry.vectors import Geometry, axial_travel_of, detector_normals, pitch_at_origin, split_vectors
from lfbp_core.support.arrays import Float64, unit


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
    if travel := axial_travel_of(geometry):
        return None if travel.parts else Helix(np.array([0.0, 0.0, 1.0]), travel.middles)
    normals = detector_normals(geometry)
    spreads, directions = np.linalg.eigh(np.cov(normals.T)) if geometry.views > 3 else (np.zeros(3), np.eye(3))
    if spreads[1] < 1e-6:
        return None
    axis = directions[:, 0] * np.sign(directions[np.abs(directions[:, 0]).argmax(), 0])
    source, middle, _, _ = split_vectors(geometry)
    middles = source + (middle - source) / geometry.magnification[:, None]
    helix = Helix(axis, middles @ axis)
    if helix.rise < LEAST_RISE * geometry.detector_shape[0] * np.median(pitch_at_origin(geometry)[:, 0]):
        return None
    order = np.argsort(helix.heights, kind="stable")
    first = unit(np.cross(axis, normals[0]))
    angles = np.unwrap(np.arctan2(normals[order] @ first, normals[order] @ np.cross(axis, first)))
    return helix if winds_steadily(angles, helix.heights[order]) else None
