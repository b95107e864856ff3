"""The plate solver: primal-dual iterations that need no projector.

At each lateral frequency, the normal matrix N = A'A of a plate's layers is Toeplitz, so Levinson's recursion
inverts it. With the names of `lfbp_core.model.primal_dual`, n = A'm / L and r = damping * L, an iteration is

    d = gain * (N + r + e)^-1 (A'y - N x - r n)
    n = n + d
    x = max(P(x + n + lead * d), 0)

With a gain and a lead of 1 and no e, that is ADMM. N counts every ray of the plane, so every few iterations the
rays that were not measured are filled in from the image. While that filling is still rough, e holds back what the
scan hardly determines.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.support.arrays import Float32
from lfbp_core.support.listening import Advance, progress
from lfbp_core.support.messages import log
from lfbp_core.support.threads import parallel_map, thread_count
from lfbp_deploy.methods.iterative.scales import Scales
from lfbp_deploy.methods.plates.layers import Layers
from lfbp_deploy.methods.plates.tasks import Tasks
from lfbp_deploy.methods.steps.primal_dual import Primal, PrimalDualIterations, preconditioner_of, settings_of
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.workspace.arrays import Computed, Stack
from lfbp_deploy.methods.workspace.workspace import Workspace, chunks_of, indices_of

_HOLDING = 0.6  # e in the first iteration, over a typical eigenvalue of N; it falls as 1 / iteration
# Times a schedule's numbers. Apodised views need less weight, and an exact inverse less extrapolation.
_WEIGHT, _LEAD = 0.35, 0.45
_FILL_EVERY = 3  # iterations, after the first two
_READ_PIXELS = 2**24  # at a time


def _measure(tasks: Tasks, lines: Stack, views: slice, spectra: Float32) -> None:
    planar = tasks.views
    at_once = max(thread_count(), min(tasks.space.plan.batch, _READ_PIXELS // math.prod(lines.shape[1:])))
    for part in chunks_of(views, at_once):
        work = zip(indices_of(part), lines[part], spectra[part.start - views.start :], strict=False)
        parallel_map(lambda each: planar.measure(*each), work)


def _project_impulse(tasks: Tasks, views: slice, spectra: Float32) -> None:
    """The views of a point in the first layer. Back-projected, they give the first column of N."""

    def impulse(rows: slice) -> Float32:
        return np.ones((1, rows.stop - rows.start, spectra.shape[2] // 2), np.complex64).view(np.float32)

    tasks.project(impulse, views, spectra)


def _project_unmeasured(tasks: Tasks, slices: Stack, views: slice, spectra: Float32) -> None:
    layers, planar = tasks.layers, tasks.views
    tasks.project(lambda rows: layers.from_slices(slices[:, rows]), views, spectra)
    parallel_map(lambda each: planar.keep_unmeasured(*each), enumerate(spectra, views.start))


class _Solver(Primal):
    """A'y, N and n are the spectra of layers."""

    def __init__(self, space: Workspace, state: State) -> None:
        self._tasks = tasks = Tasks(space)
        self._measured = tasks.backprojection("Resampling", partial(_measure, tasks, state.views))
        self._normal = tasks.backprojection("Preparing", partial(_project_impulse, tasks))
        self._data = self._measured
        self._dual = space.new(tasks.shape)
        self._spectra = space.new((space.geometry.volume.shape[0], *tasks.shape[1:]))
        self._moved = space.new(space.geometry.volume.shape)
        super().__init__(space, self._even_plate(space) if state.image is None else state.image)

    def _even_plate(self, space: Workspace) -> Stack:
        """For a plate that is wider than the grid, the one grey value that fits the scan best."""
        shape = space.geometry.volume.shape
        total = float(self._measured[0:1, 0:1][0, 0, 0]) if space.padded.mask else 0.0
        grey = total / max(self._tasks.views.measured_cells(), 1) / shape[0]
        return Computed(shape, lambda slices: np.full((slices.stop - slices.start, *shape[1:]), grey, np.float32))

    def dual_step(self, gain: float, lead: float, ridge: float, holding: float, *, fills: bool) -> None:
        space, tasks, image = self._space, self._tasks, self.iterate.image
        spectra = self._spectra

        def transform(layers: Layers, one: slice) -> None:
            spectra[one] = layers.spectrum(one.start, image[one][0])[None]

        tasks.map_slices("Transforming", transform)
        if fills:
            self._data = self._measured  # frees the last filling
            unmeasured = partial(_project_unmeasured, tasks, spectra)
            self._data = tasks.backprojection("Filling in", unmeasured, self._measured)
        data, normal, old = self._data, self._normal, self._dual
        new = self._dual = space.successor(old)
        moves = space.successor(spectra)

        def move(rows: slice) -> None:
            x = tasks.layers.from_slices(spectra[:, rows])
            columns = np.ascontiguousarray(normal[:, rows])
            dual = old[:, rows]
            diagonal = columns[0, :, ::2]
            squares = np.einsum("lrc,lrc->rc", columns, columns)
            extra = ridge + holding * (squares[:, ::2] + squares[:, 1::2]) / (diagonal + np.float32(1e-30))
            # (N + r + e)^-1 of this, less x, is d / gain. So N itself is never applied.
            change = np.repeat(extra, 2, axis=1) * x
            change += data[:, rows]
            change -= ridge * dual
            tasks.engine.solve_toeplitz(columns, diagonal + extra, change)
            change -= x
            new[:, rows] = dual = dual + gain * change
            change *= gain * lead
            change += dual
            moves[:, rows] = tasks.layers.to_slices(change)

        tasks.map_rows("Solving", move)
        target = self._target = self._moved

        def add(layers: Layers, one: slice) -> None:
            target[one] = image[one] + layers.slice(one.start, moves[one][0])

        tasks.map_slices("Transforming", add)


def iterate_in_layers(
    space: Workspace, state: State, schedule: PrimalDual, scales: Scales, advance: Advance = lambda count: None
) -> Stack:
    solver = _Solver(space, state)
    eigenvalue = space.once(preconditioner_of).eigenvalue / Tasks(space).views.scale
    for index, each in enumerate(schedule.rounds):
        prior, damping = settings_of(schedule, index, scales)
        if index > 0:
            if space.scratch:
                log.info("Pass %d.", index)
            ridge = _WEIGHT * damping * eigenvalue
            fills = index == 2 or (index % _FILL_EVERY == 1 and index < max(2, schedule.passes))
            solver.dual_step(each.gain, _LEAD * each.lead, ridge, _HOLDING / index, fills=fills)
            advance(1)
        if index > 0 or state.image is not None:
            solver.proximal_step(prior, False)
    state.iterations = schedule.passes
    return solver.iterate.image


@dataclass(frozen=True)
class PlateIterations(PrimalDualIterations):
    """It reads each view once, and takes no weights for the rays."""

    needs_sample = in_layers = True
    # Five spectra, which are a little larger than the volume, come on top of the prior's volumes.
    view_buffers, volume_buffers = 0, 16

    def apply(self, space: Workspace, state: State) -> None:
        assert state.ray_weights is None
        with progress("Iterating", self.schedule.passes) as advance:
            state.image = iterate_in_layers(space, state, self.schedule, self.scales(space, state), advance)
