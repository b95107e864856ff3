"""The voxels that a scan measures in every view."""

import numpy as np

from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.vectors import Geometry, reframe
from lfbp_core.operators.backend import get_backend
from lfbp_core.support.arrays import Array, spread_evenly

_VIEWS = 24  # show the field of view well enough
_ALWAYS_SEEN = 0.995  # of the weight that all views would give; allows for the detector's faded last pixel
_LEAST_SEEN_SHARE = 0.05  # of the volume; statistics on less would be too noisy


def field_of_view(geometry: Geometry) -> Array:
    """Which voxels (z, y, x) every view sees, or all of them if hardly any are."""
    vast = Geometry(geometry.beam, geometry.vectors * np.repeat([1, 1, 1e5, 1e5], 3), (2, 2), geometry.volume)
    seen, possible = (
        get_backend("cpu").backproject(np.ones(each.projection_shape, np.float32), each)
        for each in (geometry, vast)
    )
    inside = seen > _ALWAYS_SEEN * possible
    return np.asarray(inside | (inside.mean() < _LEAST_SEEN_SHARE))


def measured_voxels(geometry: Geometry) -> Array:
    """The field of view (z, y, x). That of an offset detector includes what only half of the views see."""
    before, after = widening(geometry)
    some = geometry.select_views(spread_evenly(geometry.views, _VIEWS))
    return field_of_view(reframe(some, columns=slice(-before, geometry.detector_shape[1] + after)))
