"""Fits `passes: auto` once its first filter is trained: the number of passes and, for real pairs, the prior."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.optimize import least_squares

from lfbp_core import Backend, Geometry
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.support.arrays import Array, Float64, spread_evenly
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.threads import parallel_map, thread_count
from lfbp_train.data.dataset import Dataset
from lfbp_train.network.unrolled import Network
from lfbp_train.recipes.proxy import work_of_an_iteration
from lfbp_train.recipes.schema import Recipe
from lfbp_train.tuning.cases import TrainingCase
from lfbp_train.tuning.schedule import Schedule, schedule_for

_WORK_A_STEP = 4e8  # voxels times views for each of the recipe's `training.steps`; fitting then takes a few minutes
_WORK_A_SECOND = 8e8  # on one core
_MOST_OBJECTS, _FEW_OBJECTS, _MOST_IMPROVEMENTS = 6, 3, 2
_AS_GOOD = 0.03  # of the MSE; more passes must gain more than this
_MOST_ERRORS = 2**17  # voxels of an object that are scored
_PROBE = 0.1  # the step of the finite differences, wide enough to see past the prior's thresholds
_PULL = 0.03  # changing a number by a factor of e must lower the MSE by this share, or it keeps its usual value
_MOST_MOVE = 2.0
Errors = Callable[[Float64], Array]  # from the parameters' log factors (`moves`) to one object's errors


def seconds_to_fit(recipe: Recipe, geometry: Geometry) -> float:
    """A rough estimate of the time that fitting takes on a usual PC."""
    work = _WORK_A_STEP * recipe.training.steps
    if recipe.data.simulated:
        work = min(work, _MOST_OBJECTS * sum(schedule_for(geometry).counts) * work_of_an_iteration(geometry))
    return work / _WORK_A_SECOND / thread_count()


def _errors(case: TrainingCase, scored: Array, schedule: Schedule, passes: int, moves: Float64) -> Array:
    errors = (case.image(schedule.expanded(moves, passes)) - case.truth)[scored]
    return np.asarray(errors[spread_evenly(len(errors), _MOST_ERRORS)])


def _mean_squares(objects: Sequence[Errors], moves: Float64) -> Float64:
    return np.array(parallel_map(lambda errors: np.square(errors(moves)).mean() + 1e-300, objects))


def fit_moves(objects: Sequence[Errors], count: int, free: Sequence[int], steps: int) -> Float64:
    """Fit `count` log factors, of which only those at `free` vary, by Tikhonov-damped least squares on the objects'
    relative errors.

    The Jacobian comes from finite differences of the runtime's own solver, so that needs no differentiable copy.
    """
    scales = np.sqrt(_mean_squares(objects, np.zeros(count)) * len(objects))

    def all_moves(shifted: Float64) -> Float64:
        moves = np.zeros(count)
        moves[free] = shifted - 1  # SciPy's finite differences are relative, so its parameters start at 1, not 0
        return moves

    def residuals(shifted: Float64) -> Float64:
        errors = parallel_map(lambda each: each(all_moves(shifted)).ravel(), objects)
        relative = [each / (scale * np.sqrt(each.size)) for each, scale in zip(errors, scales, strict=True)]
        return np.concatenate([*relative, np.sqrt(_PULL) * (shifted - 1)])

    bounds = 1 - _MOST_MOVE, 1 + _MOST_MOVE
    return all_moves(
        least_squares(residuals, np.ones(len(free)), bounds=bounds, diff_step=_PROBE, max_nfev=steps + 1).x
    )


def tune_iterations(
    recipe: Recipe, network: Network, dataset: Dataset, backend: Backend, scored: Array
) -> PrimalDual:
    """`scored` says which voxels (z, y, x) count. The work grows with the recipe's steps, never with the clock."""

    def case(index: int) -> TrainingCase:
        return TrainingCase(dataset.sample("training", index), network, backend)

    schedule = schedule_for(network.geometry)
    cases = [case(0)]
    available = dataset.count("training")
    affordable = _WORK_A_STEP * recipe.training.steps / cases[0].work  # iterations, on any of the objects
    trials, few = len(schedule.free) + 2, min(_FEW_OBJECTS, available)  # runs of each object for one improvement
    count = min(affordable / sum(schedule.counts), _MOST_OBJECTS, available)
    if not recipe.data.simulated:
        count = min(count, max(few, affordable / (_MOST_IMPROVEMENTS * trials * schedule.counts[-1])))
    cases += map(case, range(1, int(count)))

    moves: Float64 = np.zeros(len(schedule.usual))
    objects = {
        passes: [partial(_errors, each, scored, schedule, passes) for each in cases] for passes in schedule.counts
    }
    # Logarithms keep the hardest objects from dominating.
    scores = {passes: np.log(_mean_squares(each, moves)).mean() for passes, each in objects.items()}
    passes = min(passes for passes, score in scores.items() if score <= min(scores.values()) + _AS_GOOD)
    log.info("Training chooses %d passes, of up to %d.", passes, schedule.counts[-1])

    # Phantoms are sharper and more even than real objects, and numbers fitted to them do worse on those.
    if recipe.data.simulated or len(cases) < few:
        return schedule.expanded(moves, passes)
    turns = min(_MOST_IMPROVEMENTS, round(affordable / (trials * passes * len(cases))))
    with progress("Fitting the passes", 1):
        moves = fit_moves(objects[passes], len(moves), schedule.free, turns) if turns else moves
    return schedule.expanded(moves, passes)
