"""A method is a list of steps, with the geometry, the backend and the filters that they use."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.selecting import rows_needed
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.shortcuts import ApproximateEngine, spare_rows
from lfbp_core.support.arrays import Float32
from lfbp_core.support.listening import DataConsistency
from lfbp_core.support.threads import thread_count
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_core.truncation.silhouette import ReadViews
from lfbp_deploy.methods.filtering import FilterStage, check_finite
from lfbp_deploy.methods.padding import AUTOMATIC, PaddingRules
from lfbp_deploy.methods.steps.denoise import KeepFirstImage
from lfbp_deploy.methods.steps.step import State, Step, run_steps
from lfbp_deploy.methods.workspace.arrays import Stack
from lfbp_deploy.methods.workspace.blocks import BLOCK_COPIES
from lfbp_deploy.methods.workspace.plan import Plan, in_one_piece
from lfbp_deploy.methods.workspace.workspace import Network, Workspace

_PASSING_SCANS, _PASSING_VOLUMES = 3, 2  # beside a step's buffers: its temporary arrays, and the backend's layouts
_NARROW = 0.75  # of the detector's rows
_SPARE_ROWS = 2  # for the blur with which a projector spreads a voxel


@dataclass
class Method:
    """Reconstructs the scans of one geometry.

    name: for messages, such as "total variation".
    description: what an output's provenance says of it.
    model_bytes: the memory that a model's graphs hold.
    remarks: what the user should know of how it will run.
    consistency: that of the latest image, if a step checks it.
    iterations: those that the latest image took.
    """

    name: str
    geometry: Geometry
    steps: Sequence[Step]
    wanted_backend: str | Backend
    description: Mapping[str, Any]
    filters: Mapping[str, FilterStage] = field(default_factory=dict)
    padding: PaddingRules = AUTOMATIC
    model_bytes: int = 0
    networks: Mapping[str, Network] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    consistency: DataConsistency | None = None
    iterations: int | None = None

    def __post_init__(self) -> None:
        self.backend = choose_backend(
            self.wanted_backend, self.widened, projecting=self.projects, filtered=bool(self.filters)
        )
        if isinstance(self.backend, ApproximateEngine):
            self.backend = self.backend.planned_for(self.whole, projecting=self.projects)

    @property
    def whole(self) -> Geometry:
        """The filtered views of one circle or helix, with the whole volume, of which this may make a box."""
        geometry = self.widened.with_volume(self.padding.whole) if self.padding.whole else self.widened
        travel = axial_travel_of(geometry)
        return geometry.select_views(travel.parts[0]) if travel and travel.parts else geometry

    @cached_property
    def widened(self) -> Geometry:
        """The geometry of the filtered views."""
        return self.as_filtered(self.geometry)

    def as_filtered(self, geometry: Geometry) -> Geometry:
        return next((stage.widened(geometry) for stage in self.filters.values()), geometry)

    @property
    def projects(self) -> bool:
        return any(step.projects for step in self.steps)

    @property
    def in_layers(self) -> bool:
        return any(step.in_layers for step in self.steps)

    @property
    def needs_every_view(self) -> bool:
        return any(step.needs_every_view for step in self.steps)

    @property
    def needs_sample(self) -> bool:
        return any(step.needs_sample for step in self.steps)

    def buffers(self) -> tuple[int, int]:
        """How many stored copies of the scan, and of the volume, exist at once."""
        kept = any(isinstance(step, KeepFirstImage) for step in self.steps)
        return max(step.view_buffers for step in self.steps), max(step.volume_buffers for step in self.steps) + kept

    def fixed_bytes(self, volume: VolumeGrid) -> int:
        """The memory that it needs on that grid, however the work is cut."""
        return self.model_bytes + max(step.working_bytes(volume) for step in self.steps)

    def bytes_alone(self, volume: VolumeGrid) -> int:
        return max(step.bytes_alone(volume) for step in self.steps)

    @property
    def direct_grid(self) -> PaddedGrid:
        """The padded grid of a method that does not project, which does not depend on the scan."""
        return self.padding.with_margin(self.geometry, max(step.margin for step in self.steps))

    def workspace(self, padded: PaddedGrid, plan: Plan | None = None, scratch: Path | None = None) -> Workspace:
        band = padded.rows and (padded.rows, self.geometry.detector_shape[0])
        filters = {name: replace(stage, band=band) for name, stage in self.filters.items()}
        return Workspace(padded, self.backend, filters, plan, scratch, self.networks)

    def narrowed(self, padded: PaddedGrid) -> PaddedGrid:
        """With only the detector rows that can change the image, if that saves much."""
        geometry = padded.geometry
        spare = _SPARE_ROWS + spare_rows(self.backend)

        def saves(rows: slice) -> bool:
            return bool(rows.stop - rows.start < _NARROW * geometry.detector_shape[0])

        if not saves(rows_needed(geometry, spare)) or any(step.needs_every_row for step in self.steps):
            return padded
        # Without a mask, the rays that miss the grid count in the data-consistency check.
        if self.projects and (padded.has_exterior or not padded.mask):
            return padded
        if self.projects and not self.in_layers and classical_weights(geometry).ramp_directions is not None:
            return padded  # the preconditioner runs across the rows
        reach = max((stage.row_reach(self.geometry) for stage in self.filters.values()), default=0)
        return padded.select_rows(rows) if saves(rows := rows_needed(geometry, spare + reach)) else padded

    def padded_grid(self, read: ReadViews) -> PaddedGrid:
        """The volume, with the padding that it takes to project it into the scan that `read` gives."""
        return self.padding.padded_grid(self.geometry, read) if self.projects else self.direct_grid

    def memory_needed(self, volume: VolumeGrid, rows: int | None = None) -> int:
        """Bytes to work in one piece on that grid, with the input and the result. `rows` are those of each view."""
        views, height, columns = self.widened.projection_shape
        scans, volumes = self.buffers()
        voxels = math.prod(volume.shape)
        filtered = min(voxels, thread_count() * in_one_piece(self.geometry.with_volume(volume)).block)
        values = (scans + _PASSING_SCANS) * views * (rows or height) * columns
        values += (volumes + _PASSING_VOLUMES) * voxels + BLOCK_COPIES * filtered * any(
            step.halo for step in self.steps
        )
        return self.fixed_bytes(volume) + self.bytes_alone(volume) + 4 * values

    def apply(self, space: Workspace, state: State) -> Stack:
        """The image on the workspace's padded grid."""
        image = run_steps(self.steps, space, state)
        self.consistency = state.consistency
        self.iterations = state.iterations
        return image

    def run_on(self, padded: PaddedGrid, measured: Float32, ray_weights: Float32 | None = None) -> Float32:
        """The same, in memory."""
        return self.apply(self.workspace(padded), State(measured, ray_weights))[:]

    def run(self, measured: Float32, ray_weights: Float32 | None = None) -> Float32:
        """Attenuation per unit length (z, y, x), from line integrals (views, rows, columns)."""
        if self.projects:
            check_finite(measured, np.arange(len(measured)))
        padded = self.padded_grid(measured.__getitem__)
        return np.ascontiguousarray(self.run_on(padded, measured, ray_weights)[padded.crop])

    def provenance(self) -> dict[str, Any]:
        keys = {**self.description, "backend": self.backend.name}
        if self.iterations and "iterations" in keys:
            keys["iterations"] = self.iterations
        if found := self.consistency:
            keys["trust"] = {name: float(f"{getattr(found, name):.4g}") for name in ("residual", "noise", "signal")}
            keys["trust"]["explains_scan"] = found.explains_scan
        return keys
