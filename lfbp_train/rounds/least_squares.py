"""Fits a few numbers by the method of Levenberg and Marquardt, with slopes from finite differences.

So what is fitted is the runtime's own code, and no second copy of it is needed for gradients.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lfbp_core.support.arrays import Array, Float64
from lfbp_core.support.threads import parallel_map

Errors = Callable[[Float64], Array]  # from the numbers to one object's errors
_PROBE = 0.1  # wide enough to look past the prior's thresholds
_TETHER = 0.03  # moving a number by 1 must lower the MSE by this share, or it stays where it suits most scans
_DAMPINGS = (0.003, 0.1)
_LONGEST_STEP = 1.0


def _power(errors: Array) -> float:
    return float(np.square(errors).mean()) + 1e-300


def log_error(objects: Sequence[Errors], numbers: Float64) -> float:
    """Logarithms keep the hardest objects from deciding everything."""
    return float(np.mean(parallel_map(lambda errors: np.log(_power(errors(numbers))), objects)))


def _normal_equations(errors: Errors, numbers: Float64, free: Sequence[int]) -> tuple[Float64, Float64]:
    probes = [numbers, *(numbers + _PROBE * np.eye(len(numbers))[index] for index in free)]
    base, *moved = (each.ravel() for each in parallel_map(errors, probes))
    scale = 1 / np.sqrt(_power(base) * len(base))
    slopes = (np.stack(moved) - base) * (scale / _PROBE)
    return (slopes @ slopes.T).astype(np.float64), (slopes @ base).astype(np.float64) * scale


def improvements(objects: Sequence[Errors], numbers: Float64, free: Sequence[int]) -> Iterator[Float64]:
    """Ever better numbers, until none are found. Only those at `free` move, and 0 is their usual value."""

    def cost(trial: Float64) -> float:
        return log_error(objects, trial) + _TETHER * float(trial @ trial)

    best, unit = cost(numbers), np.eye(len(free))
    while True:
        parts = [_normal_equations(errors, numbers, free) for errors in objects]
        curvature, slope = (np.mean(part, axis=0) for part in zip(*parts, strict=True))
        for damping in _DAMPINGS:
            step = np.linalg.solve(curvature + (_TETHER + damping) * unit, -slope - _TETHER * numbers[free])
            trial = numbers.copy()
            trial[free] += step / max(1, np.abs(step).max() / _LONGEST_STEP)
            if (found := cost(trial)) < best:
                break
        else:
            return
        best, numbers = found, trial
        yield numbers
