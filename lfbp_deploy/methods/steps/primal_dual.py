"""The primal-dual iterations of total variation and of `passes: auto`.

`lfbp_core.model.primal_dual` has their equations and names their symbols.
"""

import math
from dataclasses import dataclass

import numpy as np

from lfbp_core.geometry.offset import field_radius
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.listening import Advance, progress
from lfbp_core.support.messages import log
from lfbp_deploy.methods.iterative.preconditioner import DualStep, Preconditioner
from lfbp_deploy.methods.iterative.proximal import Iterate, Prior, apply_prior, reach_of
from lfbp_deploy.methods.iterative.scales import Scales, measure_scales
from lfbp_deploy.methods.steps.nesterov import filled
from lfbp_deploy.methods.steps.step import State, Step, weigh
from lfbp_deploy.methods.workspace.arrays import Stack, WritableStack
from lfbp_deploy.methods.workspace.blocks import Block
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of

# The iterations converge while their load, gain * (1 + 2 lead) times the true eigenvalue over L, stays under 4.
_SAFE_LOAD, _HIGH_LOAD = 3.0, 3.45
_DIVERGED_LOAD = 6.0  # such a step has spoiled the image
_ROUNDING = 1e-4  # of the contrast; a smaller change says nothing of L


def preconditioner_of(space: Workspace) -> Preconditioner:
    return Preconditioner(space.geometry)


def _field_of_view(space: Workspace) -> tuple[Array, Array]:
    """In ordinary CT: flags for the output's slices, and for the voxels (y, x) that all directions see."""
    z, y, x = space.geometry.volume.coordinates()
    radius = field_radius(space.geometry)
    return np.isin(z, z[space.padded.crop[0]]), np.hypot(y[:, None], x) < radius


class Primal:
    """The primal variable, which is the image. A solver's dual step sets `_target`, the input of the prior."""

    def __init__(self, space: Workspace, first: Stack) -> None:
        self._space = space
        self.iterate = Iterate(first)
        self._target = first
        self._made: list[list[WritableStack]] = [[], []]  # by the last two proximal steps

    def proximal_step(self, prior: Prior, in_view_too: bool) -> tuple[float, float]:
        """Apply the prior, which gives the next image. Returns <c, c> for its change c.

        If `in_view_too`, also that sum over the output's field of view. Voxels that few rays cross drift for long.
        """
        space, target, last = self._space, self._target, self.iterate
        count = 1 + prior.field_count(target.shape)
        stacks = self._made.pop(0)[:count]  # writing to a new file or array is several times slower
        stacks += [space.new(target.shape) for _ in range(count - len(stacks))]
        self._made.append(stacks)
        image, *field = stacks
        self.iterate = Iterate(image, field)
        self._target = image

        def apply(block: Block) -> tuple[float, float]:
            squares = apply_prior(prior, target, last, image, field, block)
            in_view = 0.0
            if in_view_too:
                slices, inside = space.once(_field_of_view)
                in_view = float((squares[slices[block.own[0]]].sum(axis=0) * inside[block.own[1]]).sum(dtype=float))
            return float(squares.sum(dtype=np.float64)), in_view

        total, in_view = np.sum(space.map_blocks("Applying the prior", apply, prior.reach), axis=0).tolist()
        return total, in_view


def settings_of(schedule: PrimalDual, index: int, scales: Scales) -> tuple[Prior, float]:
    """The prior of an iteration, and the damping of its dual step."""
    each = schedule.rounds[index]
    contrast, weight = scales if scales.contrast else (1.0, 1.0)  # any will do for an empty scan
    threshold = each.threshold * contrast * (weight / contrast) ** each.blend
    restored_share = schedule.last_word if index == schedule.passes else 0.0
    prior = Prior(each.variation * threshold, each.shrinkage, threshold, restored_share)
    return prior, each.strength * weight / threshold


class _Solver(Primal):
    """The dual variable has a value for each ray."""

    def __init__(self, space: Workspace, state: State, first: Stack) -> None:
        super().__init__(space, first)
        self._views = state.views
        self._weights = state.ray_weights
        self._dual = space.new(state.views.shape)
        self._last_residual = space.new(state.views.shape)

    def dual_step(self, step: DualStep) -> float:
        """Move the dual variable, and back-project it. Returns <A c, M D M A c> for the image's last change c."""
        space, views, weights = self._space, self._views, self._weights
        old = self._dual, self._last_residual
        new = self._dual, self._last_residual = space.successor(old[0]), space.successor(old[1])
        extrapolated = space.new(views.shape)

        def move(part: slice, projected: Float32) -> float:
            residual = views[part] - projected
            dual = old[0][part]
            last = old[1][part]
            weigh(space, weights, residual, part, 0.5)
            energy = space.once(preconditioner_of).move_dual(step, residual, dual, last, indices_of(part))
            new[0][part], new[1][part] = dual, last
            weigh(space, weights, residual, part, 0.5)
            extrapolated[part] = space.projector(part).before_backprojection(residual)
            return energy

        energy = sum(space.map_projections(self.iterate.image, move))
        self._target = space.stored_volume(
            "Back-projecting", space.backprojection(extrapolated, self.iterate.image)
        )
        return energy


def iterate(
    space: Workspace,
    state: State,
    schedule: PrimalDual,
    scales: Scales,
    advance: Advance = lambda count: None,
    tolerance: float = 0.0,
) -> Stack:
    """Each change c of the image tests the estimate of L at no cost, since <A c, M D M A c> <= L <c, c>.

    tolerance: stop early, once the norm of a change is under this share of the largest.
    """
    first = filled(space, 0) if state.image is None else state.image
    eigenvalue = estimate = space.once(preconditioner_of).eigenvalue
    contrast = scales.contrast or 1.0
    solver = _Solver(space, state, first)
    index = 0
    change = 0.0
    largest = 0.0
    while index < len(schedule.rounds):
        each = schedule.rounds[index]
        prior, damping = settings_of(schedule, index, scales)
        if index > 0:
            if space.scratch:
                log.info("Pass %d.", index)
            damping *= estimate / eigenvalue
            energy = solver.dual_step(DualStep(each.gain, each.lead, damping, eigenvalue))
            is_measurable = index > 1 and change > math.prod(first.shape) * (_ROUNDING * contrast) ** 2
            if (
                is_measurable
                and (load := each.gain * (1 + 2 * each.lead) * energy / change / eigenvalue) > _HIGH_LOAD
            ):
                eigenvalue *= load / _SAFE_LOAD
                if load > _DIVERGED_LOAD:
                    advance(1 - index)
                    solver = _Solver(space, state, first)
                    index = 0
                    largest = 0.0
                    continue
            advance(1)
        index += 1
        change, in_view = solver.proximal_step(prior, tolerance > 0)
        largest = max(largest, in_view) if index > 1 else 0.0
        if in_view < tolerance**2 * largest:
            break
    state.iterations = index - 1
    return solver.iterate.image


@dataclass(frozen=True)
class PrimalDualIterations(Step):
    """learned: the schedule is a model's. depth: the slices of the whole volume, of which this may be a part.

    tolerance: see `iterate`.
    """

    schedule: PrimalDual
    learned: bool = False
    depth: int = 1
    tolerance: float = 0.0
    projects = needs_every_view = True
    # The volumes: the first image, the last, the next, the prior's input, and two TV dual fields of three each.
    view_buffers, volume_buffers = 6, 10

    @property
    def halo(self) -> int:
        return max(reach_of(each.variation, each.shrinkage) for each in self.schedule.rounds)

    def scales(self, space: Workspace, state: State) -> Scales:
        return measure_scales(*state.noise_sample(), space.geometry, depth=self.depth, learned=self.learned)

    def apply(self, space: Workspace, state: State) -> None:
        scales = self.scales(space, state)
        state.image_views = None
        # The prior fills in rays of low weight slowly, which the changes would not show.
        schedule = self.schedule
        tolerance = self.tolerance if state.ray_weights is None else 0.0
        # Images that are to be compared, as in `lfbp qualify`, all get the first one's count.
        key = f"iterations at strength {schedule.rounds[0].strength}"
        if tolerance and key in state.fitted:
            schedule = PrimalDual(rounds=schedule.rounds[: state.fitted[key] + 1])
            tolerance = 0.0
        with progress("Iterating", schedule.passes) as advance:
            state.image = iterate(space, state, schedule, scales, advance, tolerance)
        if tolerance:
            state.fitted[key] = state.iterations
