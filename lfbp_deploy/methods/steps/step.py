"""What a step is, and what one step hands to the next."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Float32
from lfbp_core.support.listening import DataConsistency
from lfbp_deploy.methods.iterative.noise import NoiseSample, sample_noise
from lfbp_deploy.methods.workspace.arrays import Stack, reader_of
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of


@dataclass
class State:
    """In the steps' formulas, y is `views`, x is `image`, A is the projector and A' its adjoint."""

    views: Stack  # line integrals
    ray_weights: Stack | None = None  # from 0 to 1, shaped like the views: how much each ray's squared error counts
    image: Stack | None = None  # None stands for zeros
    image_views: Stack | None = None  # A x, if the image is a first estimate whose projection is known
    previous_image: Stack | None = None  # the image with which the last unrolled iteration began
    first_image: Stack | None = None  # the image before any iteration, if a later step wants it
    sample: NoiseSample | None = None  # of the whole scan
    iterations: int | None = None  # that the primal-dual method has taken
    consistency: DataConsistency | None = None
    fitted: dict[str, Any] = field(default_factory=dict)  # what steps have fitted, in this run or an earlier one
    name: str = ""  # tells the views apart, where one workspace serves several scans

    def noise_sample(self) -> NoiseSample:
        """The one that came with the views, or else one that is taken from them now."""
        if self.sample is None:
            views, rows, columns = self.views.shape
            self.sample = sample_noise(reader_of(self.views), (views, rows, columns))
        return self.sample


class Step(ABC):
    """The class attributes say what a step needs, so that its memory and its scratch files can be planned."""

    projects = False  # whether it applies A
    in_layers = False  # whether its A is that of the plate solver
    needs_every_view = False  # if not, it can work on views as they arrive
    needs_every_row = False  # if not, the rows that miss the grid may be left out
    is_local = True  # whether a voxel's result is independent of slices that are far away
    needs_sample = False  # whether it measures the scan's noise
    slab_copies = 1  # of the slab that it is asked for, if it works slab by slab
    view_buffers = 0  # stored copies of the scan that exist at once while it runs
    volume_buffers = 0  # the same for the volume

    @property
    def halo(self) -> int:
        """The overlap, in voxels, of the blocks in which it filters the volume."""
        return 0

    @property
    def margin(self) -> tuple[int, int, int]:
        """The voxels (z, y, x) around a box that it reads, if it works on the image alone."""
        return 0, 0, 0

    def working_bytes(self, grid: VolumeGrid) -> int:
        """The memory that it needs on that grid beside its buffers and slabs."""
        return 0

    def bytes_alone(self, grid: VolumeGrid) -> int:
        """The memory that it needs at a time when no slab and no view is held."""
        return 0

    @abstractmethod
    def apply(self, space: Workspace, state: State) -> None:
        """Replace the parts of `state` that this step changes. The stacks that it was given stay as they are."""


def run_steps(steps: Sequence[Step], space: Workspace, state: State) -> Stack:
    for step in steps:
        step.apply(space, state)
    assert state.image is not None
    return state.image


def weigh(space: Workspace, ray_weights: Stack | None, values: Float32, views: slice, power: float = 1) -> None:
    """Multiply some views' `values` by M, in place: the padded grid's mask, times a power of the rays' weights."""
    if space.padded.mask:
        space.padded.mask.apply(values, indices_of(views))
    if ray_weights is not None:
        values *= ray_weights[views] ** power
