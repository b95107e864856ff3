"""Chooses the number of passes once the first filter is trained, and fits their numbers to real pairs."""

from functools import partial
from itertools import islice

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.model.rounds import Rounds
from lfbp_core.support.arrays import Array, Float64, spread_evenly
from lfbp_core.support.messages import log
from lfbp_core.support.threads import thread_count
from lfbp_deploy.messages import progress
from lfbp_train.data.dataset import Dataset
from lfbp_train.network.unrolled import Network
from lfbp_train.recipes.miniature import work_of_a_round
from lfbp_train.recipes.schema import Recipe
from lfbp_train.rounds.exercise import Exercise
from lfbp_train.rounds.least_squares import improvements, log_error
from lfbp_train.rounds.schedule import Schedule, schedule_for

_WORK_A_STEP = 4e8  # of the recipe's `training.steps`; fitting then takes a few minutes
_WORK_A_SECOND = 8e8  # on one core
_MOST_OBJECTS, _FEW_OBJECTS, _MOST_IMPROVEMENTS = 6, 3, 2
_AS_GOOD = 0.03  # of the MSE; more passes must gain more than this
_MOST_ERRORS = 2**19  # voxels of an object that are scored


def seconds_to_fit(recipe: Recipe, geometry: Geometry) -> float:
    """Roughly, on a usual PC."""
    work = _WORK_A_STEP * recipe.training.steps
    if recipe.data.simulated:
        work = min(work, _MOST_OBJECTS * sum(schedule_for(geometry).counts) * work_of_a_round(geometry))
    return work / _WORK_A_SECOND / thread_count()


def _errors(exercise: Exercise, scored: Array, schedule: Schedule, passes: int, moves: Float64) -> Array:
    errors = (exercise.image(schedule.rounds(moves, passes)) - exercise.truth)[scored]
    return np.asarray(errors[spread_evenly(len(errors), _MOST_ERRORS)])


def fit_rounds(recipe: Recipe, network: Network, dataset: Dataset, backend: Backend, scored: Array) -> Rounds:
    """`scored` says which voxels (z, y, x) count. The work grows with the recipe's steps, never with the clock."""

    def exercise(index: int) -> Exercise:
        return Exercise(dataset.sample("training", index), network, backend)

    schedule, exercises, available = schedule_for(network.geometry), [exercise(0)], dataset.count("training")
    affordable = _WORK_A_STEP * recipe.training.steps / exercises[0].work  # rounds, on any of the objects
    trials, few = len(schedule.free) + 2, min(_FEW_OBJECTS, available)  # runs of each object for one improvement
    count = min(affordable / sum(schedule.counts), _MOST_OBJECTS, available)
    if not recipe.data.simulated:
        count = min(count, max(few, affordable / (_MOST_IMPROVEMENTS * trials * schedule.counts[-1])))
    exercises += map(exercise, range(1, int(count)))

    moves: Float64 = np.zeros(len(schedule.usual))
    objects = {
        passes: [partial(_errors, each, scored, schedule, passes) for each in exercises]
        for passes in schedule.counts
    }
    scores = {passes: log_error(each, moves) for passes, each in objects.items()}
    passes = min(passes for passes, score in scores.items() if score <= min(scores.values()) + _AS_GOOD)
    log.info("Training chooses %d passes, of up to %d.", passes, schedule.counts[-1])

    # Phantoms are sharper and more even than real objects, and numbers fitted to them do worse on those.
    if recipe.data.simulated or len(exercises) < few:
        return schedule.rounds(moves, passes)
    turns = min(_MOST_IMPROVEMENTS, round(affordable / (trials * passes * len(exercises))))
    with progress("Fitting the passes", turns) as advance:
        for better in islice(improvements(objects[passes], moves, schedule.free), turns):
            moves = better
            advance(1)
    return schedule.rounds(moves, passes)
