"""Smooths each ray of a view by as much as its weight asks for: the pull-push method (Gortler et al., 1996).

A ray of weight 1 stays as it is. One of weight 0 is interpolated from the others, and one between is averaged with
its neighbours until their weights add up to about 1.
"""

import numpy as np

from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.iterative.smoothing import Axes, smoothed_inside

_RELAXATIONS = 2  # at each level; they bring the result closer to harmonic interpolation


def _halved(image: Float32, axes: Axes) -> Float32:
    """Sums over pairs of pixels along each axis."""
    for axis in axes:
        lines = np.moveaxis(image, axis, 0)
        sums = lines[::2].copy(order="K")
        sums[: len(lines) // 2] += lines[1::2]
        image = np.moveaxis(sums, 0, axis)
    return image


def smoothed_view(image: Float32, axes: Axes = (0, 1)) -> Float32:
    """By (1, 2, 1) / 4 along each axis."""
    return smoothed_inside(np.pad(image, [(1, 1) if axis in axes else (0, 0) for axis in (0, 1)], "edge"), 1, axes)


def inpainted(view: Float32, weights: Float32, axes: Axes = (0, 1)) -> Float32:
    """Both are (rows, columns). Neighbours are taken along the `axes`."""
    if not (axes := tuple(axis for axis in axes if view.shape[axis] > 1)) or weights.min() >= 1:
        return view
    known = weights * view
    sums = _halved(weights, axes)
    means = (_halved(known, axes) / np.maximum(sums, 1e-30)).astype(np.float32, copy=False)
    result = inpainted(means, np.minimum(sums, 1), axes)
    for axis in axes:
        result = result.repeat(2, axis)
    result = result[: view.shape[0], : view.shape[1]]
    unknown = 1 - weights
    for _ in range(_RELAXATIONS):
        result = known + unknown * smoothed_view(result, axes)
    return result
