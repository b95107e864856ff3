"""Expands a few parameters into the settings of every primal-dual iteration.

Parameters that end in `_first` and `_last` are the two ends of a geometric series.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.model.primal_dual import Iteration, PrimalDual, Shrinkage
from lfbp_core.support.arrays import Float64
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH
from lfbp_deploy.methods.padding import AUTOMATIC
from lfbp_deploy.methods.plates.rays import choose_solver

_LAST_BLEND = 0.6  # early iterations remove streaks, which grow with the contrast, and late ones remove noise
_USUAL_WEIGHT = 0.1  # the regularization weight over the contrast, for which the thresholds below are stated
_LAST_WORD = 0.1  # fixed: phantoms have no faint flaws, so a fit would set it to 0
_SHARPEST = 2.0
# These are never fitted. A fit would take them to the edge of stability, and they would diverge on another scan.
_FIXED = ("gain", "lead")

# Defaults that suit real scans and plates. A fit to the user's pairs starts from them, and is damped towards them.
_WHOLE_ORBIT = {
    "threshold_first": 0.5,
    "threshold_last": 0.18,
    "strength_first": 2.2,
    "strength_last": 1.4,
    "variation_first": 0.45,
    "variation_last": 0.2,
    "shrinkage_first": 0.7,
    "shrinkage_last": 0.65,
    "gain": 1.5,
    "lead": 0.8,
    "coarser": 0.65,  # each level's threshold over that of the finer one
    "twist_weight": 0.55,
    "sharpness": 2.0,
    "pull": 0.01,
    "depth_weight": 1.0,
}
_MISSING_CONE = _WHOLE_ORBIT | {
    "threshold_first": 0.4,
    "threshold_last": 0.115,
    "strength_first": 2.0,
    "strength_last": 1.8,
    "variation_first": 0.15,
    "variation_last": 0.27,
    "shrinkage_last": 0.43,
    "coarser": 0.16,
    "twist_weight": 0.26,
    "pull": 0.7,
    "depth_weight": 1.4,
}
_MISSING_WEDGE = _WHOLE_ORBIT | {
    "threshold_first": 2.5,
    "threshold_last": 0.2,
    "strength_first": 2.8,
    "strength_last": 2.0,
    "variation_last": 0.3,
    "shrinkage_first": 0.15,
    "gain": 1.2,
    "lead": 1.5,
    "coarser": 0.8,
    "sharpness": 1.6,
    "pull": 0.1,
}


@dataclass(frozen=True)
class Schedule:
    """The parameters of one kind of orbit. `moves` holds the logarithm of a factor on each value in `usual`."""

    usual: Mapping[str, float]
    counts: tuple[int, ...]  # of passes, to choose from
    levels: int
    is_deep: bool
    in_layers: bool = False

    @property
    def free(self) -> list[int]:
        fixed = _FIXED if self.is_deep else (*_FIXED, "depth_weight")
        return [index for index, name in enumerate(self.usual) if name not in fixed]

    def expanded(self, moves: Float64, passes: int) -> PrimalDual:
        numbers = {
            name: value * float(np.exp(move)) for (name, value), move in zip(self.usual.items(), moves, strict=True)
        }
        numbers["sharpness"] = min(numbers["sharpness"], _SHARPEST)

        def one(progress: float) -> Iteration:
            threshold, strength, variation, shrinkage = (
                numbers[f"{name}_first"] ** (1 - progress) * numbers[f"{name}_last"] ** progress
                for name in ("threshold", "strength", "variation", "shrinkage")
            )
            shape = {name: numbers[name] for name in ("depth_weight", "twist_weight", "sharpness", "pull")}
            levels = tuple(shrinkage * numbers["coarser"] ** level for level in range(self.levels))
            return Iteration(
                gain=numbers["gain"],
                lead=numbers["lead"],
                threshold=threshold / _USUAL_WEIGHT ** (_LAST_BLEND * progress),
                blend=_LAST_BLEND * progress,
                strength=strength,
                variation=variation,
                shrinkage=Shrinkage(levels=levels, **shape),
            )

        rounds = tuple(one(index / passes) for index in range(passes + 1))
        return PrimalDual(rounds=rounds, last_word=_LAST_WORD, in_layers=self.in_layers)


def schedule_for(geometry: Geometry) -> Schedule:
    """The `Schedule` for a geometry. Orbits with missing data converge slowly, so they get more passes.

    Fewer passes than these can reach as low an MSE, but leave cracks fainter than total variation does.
    """
    orbit = trace_orbit(geometry)
    is_deep = geometry.volume.shape[0] >= LEAST_DEPTH
    if not orbit.in_plane:
        in_layers = choose_solver(geometry, AUTOMATIC).in_layers
        return Schedule(_MISSING_CONE, (7, 14) if in_layers else (7, 14, 28), 2, is_deep, in_layers)
    if orbit.misses_wedge:
        return Schedule(_MISSING_WEDGE, (15, 30, 60), 3, is_deep)
    return Schedule(_WHOLE_ORBIT, (7, 11), 3 if is_deep else 4, is_deep)
