"""The loop over the rounds, and their arithmetic in memory. `lfbp_core.model.rounds` has the equations."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.model.rounds import Rounds
from lfbp_core.operators.projector import Projector
from lfbp_core.overhang.frame import Frame
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import thread_count
from lfbp_deploy.iterative.memory import MemoryFilter, Update
from lfbp_deploy.iterative.priors import BLOCK_COPIES, Cleaning, Iterate, blocks, clean_blocks
from lfbp_deploy.iterative.scales import Scales

# Rounds converge while gain * (1 + 2 lead) times the true eigenvalue over L, their load, stays under 4.
_SAFE_LOAD, _HIGH_LOAD = 3.0, 3.45
_HOPELESS_LOAD = 6.0  # such a step has spoiled the image
_ROUNDING = 1e-4  # of the contrast; a smaller change says nothing of L
_LEAST_BLOCK = 2**21  # voxels; smaller blocks would be mostly halo
_SCAN_COPIES = 7  # the memory, the last residual, the next, and what the projector makes of that
_VOLUME_COPIES = 10  # the first image, the last, the next, what the prior is given, and two fields of three


class State(Protocol):
    """An image and the memory of its residuals, wherever they are kept."""

    voxels: int
    eigenvalue: float  # an estimate of L

    def begin(self) -> None:
        """Go back to the first image, and forget."""

    def correct(self, update: Update) -> float:
        """Make x + A' M (m + lead * d) / L. Returns <A c, M D M A c> for the image's last change c."""

    def clean(self, cleaning: Cleaning) -> float:
        """Apply the prior to that, which gives the next image. Returns <c, c>."""


def run_rounds(
    plan: Rounds, scales: Scales, state: State, done: Callable[[int], None] = lambda count: None
) -> None:
    """Each round's change c tests the estimate of L for free, since <A c, M D M A c> <= L <c, c>."""
    eigenvalue, index, change = state.eigenvalue, 0, 0.0
    contrast, weight = scales if scales.contrast else (1.0, 1.0)  # any will do for an empty scan
    while index < len(plan.rounds):
        each = plan.rounds[index]
        threshold = each.threshold * contrast * (weight / contrast) ** each.blend
        if index == 0:
            state.begin()
        else:
            leak = each.strength * weight / threshold * state.eigenvalue / eigenvalue
            energy = state.correct(Update(each.gain, each.lead, leak, eigenvalue))
            telling = index > 1 and change > state.voxels * (_ROUNDING * contrast) ** 2
            if telling and (load := each.gain * (1 + 2 * each.lead) * energy / change / eigenvalue) > _HIGH_LOAD:
                eigenvalue *= load / _SAFE_LOAD
                if load > _HOPELESS_LOAD:
                    done(1 - index)
                    index = 0
                    continue
            done(1)
        index += 1
        last_word = plan.last_word if index == len(plan.rounds) else 0.0
        change = state.clean(Cleaning(each.variation * threshold, each.shrinkage, threshold, last_word))


def _block_voxels(voxels: int) -> int:
    """Of a large volume, the blocks at work together take about two copies."""
    return max(_LEAST_BLOCK, 2 * voxels // (BLOCK_COPIES * thread_count()))


def bytes_in_memory(geometry: Geometry) -> int:
    """What `InMemory` needs, on this working grid."""
    voxels = math.prod(geometry.volume.shape)
    at_work = BLOCK_COPIES * min(voxels, thread_count() * _block_voxels(voxels))
    return 4 * (_SCAN_COPIES * math.prod(geometry.projection_shape) + _VOLUME_COPIES * voxels + at_work)


class InMemory:
    """The `State` of a whole scan. `inside` is the scan less what lies beside the working grid."""

    def __init__(self, frame: Frame, backend: Backend, inside: Float32, first: Float32) -> None:
        self._filter, self._projector = MemoryFilter(frame), Projector(backend, frame.geometry)
        self.eigenvalue, self.voxels, self.inside = self._filter.eigenvalue, first.size, inside
        self.image = self._target = self._first = first
        self._last = Iterate(first)
        self._memory = np.zeros((2, *inside.shape), dtype=np.float32)

    def begin(self) -> None:
        self.image = self._target = self._first
        self._last = Iterate(self._first)
        self._memory[...] = 0

    def correct(self, update: Update) -> float:
        residual = self._projector.forward(self.image[None])[0]
        np.subtract(self.inside, residual, out=residual)
        energy = self._filter.remember(update, residual, self._memory, np.arange(len(residual)))
        self._target = self._projector.adjoint(residual[None])[0]
        self._target += self.image
        return energy

    def clean(self, cleaning: Cleaning) -> float:
        last, shape = self._last, self.image.shape
        self.image = np.empty_like(self.image)
        self._last = Iterate(self.image, [np.empty_like(self.image) for _ in range(cleaning.field_count(shape))])
        chosen = blocks(shape, cleaning.reach, _block_voxels(self.voxels), thread_count())
        return clean_blocks(cleaning, self._target, last, self._last, chosen)
