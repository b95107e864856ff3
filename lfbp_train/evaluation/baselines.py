"""The rivals of a learned filter, at their best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import minimize_scalar

from lfbp_core import Backend, Geometry
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.array_shapes import as_projections
from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.classical import variation_method, windowed_fbp
from lfbp_train.evaluation.scores import mse

_CUTOFFS = (0.004, 8.0)  # past 1, a window tends to Ram-Lak
_MOST_DOUBLINGS = 8


@dataclass(frozen=True)
class TunedWindow:
    name: str
    cutoff: float
    scale: float
    mse: float


def tune_window(
    name: str, pairs: Sequence[tuple[Float32, Float32]], geometry: Geometry, backend: str | Backend = "auto"
) -> TunedWindow:
    """The cut-off and scale with the least MSE on some pairs of projections and volumes."""
    trials = []
    weights = classical_weights(geometry)

    def error(log_cutoff: float) -> float:
        cutoff = float(np.exp(log_cutoff))
        method = windowed_fbp(geometry, weights, name, cutoff=cutoff, backend=backend)
        sums = np.zeros(3)
        for projections, truth in pairs:
            image = method.run(as_projections(projections, geometry.projection_shape))
            sums += [np.mean(a * b, dtype=np.float64) for a, b in ((image, image), (image, truth), (truth, truth))]
        scale = sums[1] / max(sums[0], 1e-300)
        trials.append(TunedWindow(name, cutoff, float(scale), float(sums[2] - scale * sums[1]) / len(pairs)))
        return trials[-1].mse

    grid = np.log(np.geomspace(*_CUTOFFS, 8))
    best = int(np.argmin([error(place) for place in grid]))
    bounds = (grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)])
    minimize_scalar(error, bounds=bounds, method="bounded", options={"xatol": 0.05})
    return min(trials, key=lambda trial: trial.mse)


def best_factor(error: Callable[[float], float]) -> float:
    """The factor with the least error: by doubling or halving from 1, and then a parabola through three."""
    at = cache(lambda doublings: error(2.0**doublings))
    middle = 0
    way = 1 if at(1) < at(0) else -1
    while abs(middle) < _MOST_DOUBLINGS and at(middle + way) < at(middle):
        middle += way
    below = at(middle - 1)
    here = at(middle)
    above = at(middle + 1)
    bend = below - 2 * here + above
    return float(2.0 ** (middle + (np.clip((below - above) / (2 * bend), -0.5, 0.5) if bend > 0 else 0)))


def tune_strength(
    pairs: Sequence[tuple[Float32, Float32]], geometry: Geometry, backend: str | Backend = "auto"
) -> float:
    """The strength of total variation with the least MSE on some pairs of projections and volumes."""

    def error(strength: float) -> float:
        method = variation_method(geometry, strength=strength, backend=backend)
        return sum(mse(method.run(views), truth) for views, truth in pairs)

    return best_factor(error)
