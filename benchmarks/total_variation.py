"""The rival of passes: non-negative total variation on masked rays, with its weight tuned on the answer."""

from collections.abc import Callable

import numpy as np

from lfbp_core import Geometry, get_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32
from lfbp_core.truncation.padding import padded_grid, truncation_of
from lfbp_deploy import total_variation
from lfbp_deploy.methods.iterative.noise import measure_noise, sample_of
from lfbp_deploy.methods.iterative.preconditioner import Preconditioner
from lfbp_deploy.methods.iterative.scales import measure_scales
from lfbp_deploy.methods.steps.exterior import start_from
from lfbp_train.evaluation.baselines import best_factor

_INNER_STEPS = 5  # of the dual problem, which starts from its last solution


def _slopes(volume: Float32, axes: range) -> Float32:
    return np.stack([np.diff(volume, axis=axis, append=volume.take([-1], axis)) for axis in axes])


def _divergence(field: Float32, axes: range) -> Float32:
    return sum(np.diff(part, axis=axis, prepend=np.float32(0)) for part, axis in zip(field, axes, strict=True))


def plain_fista(views: Float32, geometry: Geometry, strength: float, iterations: int = 150) -> Float32:
    """The problem of `--method tv`, solved in the usual way: with our projector, NumPy, and no preconditioner."""
    padded = padded_grid(geometry, truncation_of(geometry, views.__getitem__))
    projector, mask = Projector(get_backend(), padded.geometry), padded.mask.stacked() ** 2 if padded.mask else 1
    inside, _, start = start_from(padded, get_backend(), views)
    volume = ahead = np.zeros(padded.geometry.volume.shape, dtype=np.float32) if start is None else start
    step, sample = (
        1 / projector.adjoint(mask * projector.forward(0 * volume[None] + 1)).max(),
        sample_of(views.__getitem__, views.shape),
    )
    weight = (
        measure_scales(sample, measure_noise(sample), padded.geometry).weight
        * Preconditioner(padded.geometry).eigenvalue
    )
    limit, axes = np.float32(strength * weight * step), range(len(volume) == 1, 3)
    dual, pace = np.zeros((len(axes), *volume.shape), dtype=np.float32), 1.0
    for _ in range(iterations):
        target = ahead - step * projector.adjoint(mask * (projector.forward(ahead[None]) - inside))[0]
        for _ in range(_INNER_STEPS):
            dual += _slopes(np.maximum(target + _divergence(dual, axes), 0), axes) / (4 * len(axes))
            dual /= np.maximum(1, np.sqrt((dual * dual).sum(axis=0)) / limit)
        latest, last_pace = np.maximum(target + _divergence(dual, axes), 0), pace
        pace = (1 + (1 + 4 * pace**2) ** 0.5) / 2
        ahead, volume = latest + (last_pace - 1) / pace * (latest - volume), latest
    return volume[padded.crop]


def tuned_strength(views: Float32, geometry: Geometry, error: Callable[[Float32], float]) -> float:
    return best_factor(lambda strength: error(total_variation(views, geometry, strength=strength)))
