"""Which voxels of an image hold material."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_core.support.arrays import Array, Float32, otsu_threshold

_DENSEST = 0.98  # a quantile; a few dense inserts above it would put the threshold over the rest of the part
_LEAST_TOP = 0.2  # of the 99.9th percentile, in case nearly all voxels are air


def material_in(smooth: Float32, geometry: Geometry) -> Array:
    """The voxels in the field of view that a smoothed image shows to be denser than air."""
    seen = measured_voxels(geometry)
    top, peak = np.quantile(smooth[seen], (_DENSEST, 0.999))
    values = np.clip(smooth[seen], 0, max(top, _LEAST_TOP * peak, 0))
    # With no air in view, Otsu's threshold would cut through the material.
    return np.asarray(seen & (smooth > np.clip(otsu_threshold(values), 0, values.max() / 2)))
