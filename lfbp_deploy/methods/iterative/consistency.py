"""Data consistency: the residual y - A x of an image, beside the scan's noise and signal."""

from dataclasses import replace

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Float32, Float64, spread_evenly
from lfbp_core.support.listening import DataConsistency
from lfbp_core.truncation.silhouette import shadow_of
from lfbp_deploy.methods.iterative.noise import Noise, convolved, gain_of

_VIEWS = 8
_DENSE = 2.0  # a line integral; a part that lets more through hardens the beam little
_NEGATIVE_SHARE = 0.3  # of the residual
_STANDS_OUT = 1.25  # a wrong axis leaves no larger residual behind dense parts than elsewhere


def checked_views(views: int) -> range:
    return range(views)[spread_evenly(views, _VIEWS)]


def _smoothings(geometry: Geometry) -> dict[int, Float64]:
    """For each detector axis, a Gaussian as wide as a pixel or a voxel.

    It removes detail that no voxel grid could explain.
    """
    spans = np.array(geometry.volume.voxel_size[::2]) / np.median(pitch_at_origin(geometry), axis=0)
    found = {}
    for axis, width in enumerate(np.maximum(spans, 1)):
        if (reach := min(round(2 * width), geometry.detector_shape[axis] // 4)) > 0:
            taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
            found[axis] = taps / taps.sum()
    return found


def residual_sums(
    geometry: Geometry, noise: Noise, views: Float32, projected: Float32, weights: Float32
) -> Float64:
    """What `consistency_from` needs of some views (n, rows, columns). The sums of several groups add up."""
    residual = views - projected
    left_of_noise = 1.0
    for axis, taps in _smoothings(geometry).items():
        views, residual, weights = (convolved(each, taps, axis + 1) for each in (views, residual, weights))
        left_of_noise *= gain_of(taps, noise.blur[axis]) ** 2
    counted = shadow_of(views) & (weights > 0.99)
    dense = counted & (views > max(_DENSE, views.max() / 2))
    parts = (
        np.square(residual[counted]),
        left_of_noise * noise.variance(views[counted]),
        np.square(views[counted]),
        np.square(np.minimum(views[weights > 0.99] + 3 * noise.sigma * np.sqrt(left_of_noise), 0)),
        counted,
        np.square(residual[dense]),
        dense,
    )
    return np.array([part.sum(dtype=np.float64) for part in parts])


def consistency_from(sums: Float64, other_cause: str) -> DataConsistency:
    """`other_cause` is named if the residual shows none of its own."""
    count, behind_dense, dense_count = sums[4:]
    residual, noise, signal, negative = np.sqrt(sums[:4] / max(count, 1)).tolist()
    if (found := DataConsistency(residual, noise, signal)).explains_scan:
        return found
    elsewhere = (sums[0] - behind_dense) / max(count - dense_count, 1)
    cause = other_cause
    if negative > _NEGATIVE_SHARE * residual:
        cause = (
            "Some line integrals are negative, which an image without negative voxels cannot give. That comes of "
            "phase contrast, or of a flat field or air level that is too dark."
        )
    elif behind_dense / max(dense_count, 1) > _STANDS_OUT**2 * elsewhere:
        cause = "It is largest behind dense parts: metal hardens the beam or stops it. "
        cause += "Try --beam-hardening auto, or --metal for dense inserts."
    return replace(found, likely_cause=cause)
