"""Scales a filter that was learned on a proxy up to the scan's own size.

Near the Nyquist frequency, the filter equals the proxy's at the same cycles per pixel. At the lowest frequencies it
must match at the same cycles per ray instead, and a ray crosses `path` times as many voxels. With c the learned
change from the ramp, c_scan(f) = c_proxy(s(f) * f) / s(f), where the stretch s falls from `path` to 1 as f rises.
"""

import numpy as np
import torch
from scipy.ndimage import map_coordinates
from torch.nn.functional import interpolate

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float64
from lfbp_core.truncation.detection import is_plate
from lfbp_train.network.learned_filter import LearnedFilter
from lfbp_train.network.unrolled import Network
from lfbp_train.recipes.schema import Reduction

_CYCLES_PER_RAY = 3.0  # where the one scale gives way to the other


def _stretch(radius: Float64, path: float, ray_voxels: float) -> Float64:
    turning = _CYCLES_PER_RAY / ray_voxels
    return np.asarray(1 + (path - 1) / (1 + (path - 1) * radius / turning) * np.maximum(1 - 2 * radius, 0))


@torch.no_grad()
def _enlarge_stage(small: LearnedFilter, large: LearnedFilter, path: float, ray_voxels: float) -> None:
    change = (small.stride * next(small.filter.in_runs(1, 1)))[0].numpy()
    frequencies = np.stack(np.meshgrid(*map(np.fft.rfftfreq, large.padded), indexing="ij"))
    stretch = _stretch(np.hypot(*frequencies), path, ray_voxels)
    places = frequencies * stretch * np.reshape(small.padded, (2, 1, 1))
    enlarged = map_coordinates(change, places, order=1, mode="nearest") / stretch
    large.filter.parts["fine"].copy_(torch.from_numpy(enlarged) / large.stride)
    if small.weights and large.weights:  # their knots span the detector, whatever its size
        knots = large.weights.parts["coarse"]
        knots.copy_(
            interpolate(small.weights.parts["coarse"][None], knots.shape[1:], mode="bilinear", align_corners=True)[
                0
            ]
        )


@torch.no_grad()
def enlarge(small: Network, geometry: Geometry, reduction: Reduction) -> Network:
    large = Network(geometry, small.options)
    grid = small.geometry.volume
    ray_voxels = grid.shape[0] if is_plate(geometry) else max(grid.shape[1:])
    for stages in zip(small.stages, large.stages, strict=True):
        _enlarge_stage(*stages, reduction.path, ray_voxels)
    large.momenta.copy_(small.momenta)
    for learned, enlarged in zip(small.edge_steps, large.edge_steps, strict=True):
        enlarged.take_over(learned, reduction.path)
    return large
