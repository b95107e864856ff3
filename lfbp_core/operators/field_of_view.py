"""The voxels that a scan measures in every view."""

import numpy as np

from lfbp_core.fbp.sufficiency import complete_heights
from lfbp_core.geometry.offset import field_radius, widening
from lfbp_core.geometry.vectors import Geometry, axial_travel_of, reframe
from lfbp_core.operators.backend import get_backend
from lfbp_core.support.arrays import Array, spread_evenly

_VIEWS = 24  # show the field of view well enough
_ALWAYS_SEEN = 0.995  # of the weight that all views would give; allows for the detector's faded last pixel
_LEAST_SEEN_SHARE = 0.05  # of the volume; statistics on less would be too noisy


def field_of_view(geometry: Geometry) -> Array:
    """Which voxels (z, y, x) every view sees, or all of them if hardly any are.

    Of a helical or a stacked scan, it is the cylinder that is completely measured.
    """
    inside = _complete_cylinder(geometry) if axial_travel_of(geometry) else _always_seen(geometry)
    return np.asarray(inside | (inside.mean() < _LEAST_SEEN_SHARE))


def _complete_cylinder(geometry: Geometry) -> Array:
    low, high = complete_heights(geometry) or (0.0, 0.0)
    z, y, x = geometry.volume.coordinates()
    return np.asarray(((low < z) & (z < high))[:, None, None] & (np.hypot(y[:, None], x) < field_radius(geometry)))


def _always_seen(geometry: Geometry) -> Array:
    vast = Geometry(geometry.beam, geometry.vectors * np.repeat([1, 1, 1e5, 1e5], 3), (2, 2), geometry.volume)
    seen, possible = (
        get_backend("cpu").backproject(np.ones(each.projection_shape, np.float32), each)
        for each in (geometry, vast)
    )
    return np.asarray(seen > _ALWAYS_SEEN * possible)


def measured_voxels(geometry: Geometry) -> Array:
    """The field of view (z, y, x). That of an offset detector includes what only half of the views see."""
    if axial_travel_of(geometry):
        return field_of_view(geometry)
    before, after = widening(geometry)
    some = geometry.select_views(spread_evenly(geometry.views, _VIEWS))
    return field_of_view(reframe(some, columns=slice(-before, geometry.detector_shape[1] + after)))
