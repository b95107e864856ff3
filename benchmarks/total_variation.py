"""The rival of passes: non-negative total variation on masked rays, by FISTA, tuned on the answer."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from lfbp_core import Geometry, get_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.overhang.frame import frame_for, overhang_of
from lfbp_core.support.arrays import Float32

_INNER_STEPS = 5  # of the dual problem, which starts from its last solution


def _slopes(volume: Float32) -> Float32:
    return np.stack([np.diff(volume, axis=axis, append=volume.take([-1], axis)) for axis in range(3)])


def _divergence(field: Float32) -> Float32:
    return sum(np.diff(field[axis], axis=axis, prepend=np.float32(0)) for axis in range(3))


def total_variation(views: Float32, geometry: Geometry, weight: float, iterations: int = 100) -> Float32:
    """`weight` is in the units of the volume: how far one step may lower a lone voxel."""
    frame = frame_for(geometry, overhang_of(geometry, views.__getitem__))
    projector, mask = Projector(get_backend(), frame.geometry), frame.mask.stacked() if frame.mask else 1
    volume = ahead = np.zeros(frame.geometry.volume.shape, dtype=np.float32)
    step = 1 / projector.adjoint(mask * projector.forward(volume[None] + 1)).max()
    dual, pace = np.zeros((3, *volume.shape), dtype=np.float32), 1.0
    for _ in range(iterations):
        target = ahead - step * projector.adjoint(mask * (projector.forward(ahead[None]) - views))[0]
        for _ in range(_INNER_STEPS):
            dual += _slopes(np.maximum(target + _divergence(dual), 0)) / 12
            dual /= np.maximum(1, np.sqrt((dual * dual).sum(axis=0)) / np.float32(weight))
        latest, last_pace, pace = (
            np.maximum(target + _divergence(dual), 0),
            pace,
            (1 + (1 + 4 * pace**2) ** 0.5) / 2,
        )
        ahead, volume = latest + (last_pace - 1) / pace * (latest - volume), latest
    return volume[frame.crop]


def tuned(views: Float32, geometry: Geometry, truth: Float32) -> Callable[[Float32], Float32]:
    def error(exponent: float) -> float:
        return float(np.mean((total_variation(views, geometry, truth.std() * 10**exponent) - truth) ** 2))

    best = minimize_scalar(error, bounds=(-4.5, -1.5), method="bounded", options={"xatol": 0.2}).x
    return lambda scan: total_variation(scan, geometry, truth.std() * 10**best)
