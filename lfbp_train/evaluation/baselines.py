"""The rivals of a learned filter, at their best."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from lfbp_core import Backend, Geometry
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.array_shapes import as_projections
from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.direct import windowed_fbp

_CUTOFFS = (0.004, 8.0)  # past 1, a window tends to Ram-Lak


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
    trials, weights = [], classical_weights(geometry)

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
