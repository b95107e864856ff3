"""Runs a method on some views within a memory budget. Every volume, preview and trial image is made here."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import CudaBackend
from lfbp_core.geometry.selecting import views_needed
from lfbp_core.operators.shortcuts import ApproximateEngine
from lfbp_core.support.arrays import Float32, Indices, ceil_div
from lfbp_core.support.errors import dimensions
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_deploy.engine.budget import plan_slabs, plan_tiles
from lfbp_deploy.engine.deferred import VIEW_BUFFERS, with_deferred
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.workspace.arrays import Computed, Stack, cropped
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of
from lfbp_deploy.pipeline.views import Views


class Runner:
    """It uses the folder `scratch` only if the `budget`, in bytes, calls for that.

    parts: the number of tasks that a cluster can run at once. All its machines make the same plan.
    """

    def __init__(self, views: Views, method: Method, budget: int, scratch: Path, parts: int | None = None) -> None:
        self.views = views
        self._method = method
        self._padded = method.padded_grid(views.read_whole)
        if not any(correction.needs.halo for correction in views.deferred):
            self._padded = method.narrowed(self._padded)
        self.on_gpu = isinstance(method.backend, CudaBackend)
        self.approximates = isinstance(method.backend, ApproximateEngine) and not method.backend.why_exact()
        self.space = self._workspace(budget, scratch, parts)

    def _workspace(self, budget: int, scratch: Path, parts: int | None) -> Workspace:
        method, padded = self._method, self._padded
        backend = method.backend
        grid = padded.geometry.volume
        widened = method.as_filtered(padded.geometry)
        needs: dict[str, Any] = {
            "model_bytes": method.fixed_bytes(grid),
            "corrects_sinograms": bool(self.views.deferred),
        }
        if not method.buffers()[1]:
            plan = plan_slabs(
                widened,
                budget,
                on_gpu=self.on_gpu,
                by_sector=self.approximates,
                all_views=backend.whole_sinograms,
                slab_copies=max(step.slab_copies for step in method.steps),
                **needs,
            )
            return method.workspace(padded, replace(plan, holds_volume=False) if parts else plan, scratch)
        if not parts and budget >= method.memory_needed(grid, widened.detector_shape[0]):
            return method.workspace(padded)
        halo = max(step.halo for step in method.steps)
        plan = plan_tiles(widened, budget, parts=parts or 1, halo=halo, alone=method.bytes_alone(grid), **needs)
        return method.workspace(padded, plan, scratch)

    @property
    def remarks(self) -> list[str]:
        """What was assumed of the object."""
        method = self._method
        rules = self._method.padding
        grid = self._padded.geometry.volume
        remarks = [*method.remarks]
        if method.projects and grid != method.geometry.volume:
            why = (
                "The rays through --box cross more than the box"
                if rules.whole
                else "The object reaches past the volume"
            )
            remarks.append(
                f"{why}, so the work is done on {dimensions(grid.shape)} voxels. --truncation overrides that."
            )
        if method.projects and rules.plate is None and rules.is_plate(method.geometry):
            remarks.append("The object is taken for a plate within the volume's depth. --no-plate overrides that.")
        return remarks

    @property
    def scratch_bytes(self) -> int:
        """The disk that it needs beside the output."""
        if self.space.scratch is None:
            return 0
        scans, volumes = (0, 0) if self.space.plan.holds_volume else self._method.buffers()
        if self.views.deferred:
            scans = max(scans, VIEW_BUFFERS)
        voxels = math.prod(self._padded.geometry.volume.shape)
        pixels = math.prod(self._method.as_filtered(self._padded.geometry).projection_shape)
        return 4 * (scans * pixels + volumes * voxels)

    @property
    def views_read_whole(self) -> Indices:
        return np.arange(0) if self._padded.rows else views_needed(self._padded.geometry)

    def _lines(self) -> Stack:
        views = self.views
        rows = self._padded.rows
        reads_ahead = not (rows or self.space.cluster)

        def read(part: slice) -> Float32:
            lines = views.read(indices_of(part), rows)
            if reads_ahead and views.read_ahead:  # so that the disk or the network works while these are used
                views.read_ahead(range(part.stop, 2 * part.stop - part.start))
            return lines

        return with_deferred(self.space, Computed(self._padded.geometry.projection_shape, read), views.deferred)

    def volume(self, fitted: dict[str, Any] | None = None) -> Stack:
        """Run the steps. What is left to do for each slice of the result can be done on any machine.

        fitted: keeps what the steps fit for later runs, whose images then differ only by their views.
        """
        sample = self.views.noise() if self._method.needs_sample else None
        state = State(self._lines(), sample=sample, fitted={} if fitted is None else fitted)
        return cropped(self._method.apply(self.space, state), self._padded.crop, self._method.geometry.volume.shape)

    def image(self, fitted: dict[str, Any] | None = None) -> Float32:
        """The volume in memory."""
        volume = self.volume(fitted)
        return np.concatenate([volume[slices] for slices in chunks(volume.shape[0], self.space.plan.slab)])

    def slices(self) -> Iterable[Float32]:
        """The volume, or if that does not fit in memory, an iterator that makes its slices in order."""
        if self.space.plan.holds_volume:
            return self.volume()[:]
        depth = self._method.geometry.volume.shape[0]
        thickness = ceil_div(depth, ceil_div(depth, self.space.plan.slab))
        log.info("To fit the memory budget, slabs of %d slices are made in turn.", thickness)
        volume = self.volume()

        def in_order() -> Iterator[Float32]:
            with progress("Writing", depth) as advance:
                for run in chunks(depth, thickness):
                    # Without copies, the last slice would keep its whole slab in memory beside the next one.
                    yield from map(np.copy, volume[run])
                    advance(run.stop - run.start)

        return in_order()
