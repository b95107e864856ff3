"""The paper's theory, for an operator `A` (measurements, voxels) that fits in memory.

Reconstruction is `x = A.T @ B @ y`, with `B` unconstrained and penalised by `penalty * ||B||_F^2`.
"""

from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Float64

_RANK_TOLERANCE = 1e-10


class ErrorParts(NamedTuple):
    """The squared error that noise causes, that the penalty causes, and that no view can see."""

    variance: float
    bias: float
    null_space: float


def optimal_filter(operator: Float64, yy: Float64, xy: Float64, penalty: float) -> Float64:
    """The `B` that solves `A A.T B yy + penalty B = A xy`, where `yy = E[y y.T]` and `xy = E[x y.T]`.

    With no penalty it may not be unique, and the one of least norm is returned.
    """
    (left_values, left), (right_values, right) = np.linalg.eigh(operator @ operator.T), np.linalg.eigh(yy)
    # In the two eigenbases, the equation falls apart into one for each entry.
    factors = np.outer(left_values, right_values) + penalty
    target = left.T @ operator @ xy @ right
    solved = np.divide(target, factors, out=np.zeros_like(target), where=factors > _RANK_TOLERANCE * factors.max())
    return np.asarray(left @ solved @ right.T)


def spectral_gains(singular_values: Float64, noise_variance: float, penalty: float) -> Float64:
    """The diagonal of `B` in the left singular vectors of `A`, for white `x` of unit variance."""
    squares = singular_values**2
    below = (squares + noise_variance) * squares + penalty
    return np.asarray(np.divide(squares, below, out=np.zeros_like(squares), where=below > 0))


def error_parts(operator: Float64, noise_variance: float, penalty: float) -> ErrorParts:
    """The expected squared error of the optimal `B`, summed over voxels, for white `x` of unit variance."""
    values = np.linalg.svd(operator, compute_uv=False)
    values = values[values > _RANK_TOLERANCE * values.max()]
    gains = spectral_gains(values, noise_variance, penalty)
    return ErrorParts(
        variance=float(noise_variance * np.sum((values * gains) ** 2)),
        bias=float(np.sum((1 - values**2 * gains) ** 2)),
        null_space=float(operator.shape[1] - len(values)),
    )
