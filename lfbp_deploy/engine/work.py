"""Runs a method on a scan within a memory budget."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import Backend, CudaBackend, Geometry
from lfbp_core.geometry.selecting import views_needed
from lfbp_core.operators.shortcuts import ApproximateEngine
from lfbp_core.support.arrays import Float32, Indices, ceil_div
from lfbp_core.support.errors import dimensions
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_core.truncation.silhouette import ReadViews
from lfbp_deploy.engine.budget import plan_slabs, plan_tiles
from lfbp_deploy.methods.iterative.noise import sample_of
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.workspace.arrays import Computed, Stack, cropped
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of
from lfbp_deploy.pipeline.rings import RemoveRings, ring_remover
from lfbp_deploy.pipeline.stacked import AnyScan


def _padded_grid(scan: AnyScan, method: Method, read: ReadViews) -> PaddedGrid:
    padded, rules = method.padded_grid(read), method.padding
    scan.take_faults()  # these views are read again, and would count twice
    if method.projects and padded.geometry.volume != method.geometry.volume:
        why = (
            "The rays through --box cross more than the box"
            if rules.whole
            else "The object reaches past the volume"
        )
        shape = dimensions(padded.geometry.volume.shape)
        scan.remarks.note(f"{why}, so the work is done on {shape} voxels. --truncation overrides that.")
    if method.projects and rules.plate is None and rules.is_plate(method.geometry):
        scan.remarks.note("The object is taken for a plate within the volume's depth. --no-plate overrides that.")
    return method.narrowed(padded)


def _approximating(backend: Backend, geometry: Geometry) -> ApproximateEngine | None:
    return backend if isinstance(backend, ApproximateEngine) and not backend.why_exact(geometry) else None


def workspace_for(
    method: Method, padded: PaddedGrid, budget: int, scratch: Path, *, rings: bool, parts: int | None = None
) -> Workspace:
    """A workspace that keeps the method within `budget` bytes. It uses `scratch` only if it has to."""
    grid = padded.geometry.volume
    widened, fixed = method.as_filtered(padded.geometry), method.fixed_bytes(grid)
    if not method.buffers()[1]:
        backend = method.backend
        fast = _approximating(backend, widened)
        plan = plan_slabs(
            widened,
            budget,
            model_bytes=fixed,
            rings=rings,
            on_gpu=isinstance(backend, CudaBackend),
            by_sector=bool(fast),
            all_views=backend.whole_sinograms or bool(fast and fast.needs_whole_sinograms(widened)),
            slab_copies=max(step.slab_copies for step in method.steps),
        )
        return method.workspace(padded, replace(plan, holds_volume=False) if parts else plan, scratch)
    if not parts and budget >= method.memory_needed(grid, widened.detector_shape[0]):
        return method.workspace(padded)
    halo = max(step.halo for step in method.steps)
    plan = plan_tiles(widened, budget, model_bytes=fixed, rings=rings, parts=parts or 1, halo=halo)
    return method.workspace(padded, plan, scratch)


class Work:
    """`parts` is the number of tasks that a cluster can run at once. All its machines make the same plan.

    read: stands in for the scan's own, and may keep what it has read.
    """

    def __init__(
        self,
        scan: AnyScan,
        method: Method,
        budget: int,
        scratch: Path,
        parts: int | None = None,
        *,
        read: Callable[..., Float32] | None = None,
    ) -> None:
        self.scan, self._method, self._read = scan, method, read
        self._padded = _padded_grid(scan, method, read or scan.read)
        self.on_gpu = isinstance(method.backend, CudaBackend)
        self.approximates = _approximating(method.backend, method.widened) is not None
        if scan.options.rings:
            ring_remover(scan.geometry, scan.options.rings)  # which says at once if Algotom is missing
        self.space = workspace_for(
            method, self._padded, budget, scratch, rings=bool(scan.options.rings), parts=parts
        )

    @property
    def scratch_bytes(self) -> int:
        """The disk that it needs beside the output."""
        scans, volumes = (0, 0) if self.space.plan.holds_volume else self._method.buffers()
        scans = max(scans, RemoveRings.view_buffers * bool(self.scan.options.rings)) if self.space.scratch else 0
        voxels = math.prod(self._padded.geometry.volume.shape)
        pixels = math.prod(self._method.as_filtered(self._padded.geometry).projection_shape)
        return 4 * (scans * pixels + volumes * voxels)

    def _views(self) -> Stack:
        scan, rows, stand_in = self.scan, self._padded.rows, self._read
        reads_ahead = not (self.space.cluster or stand_in)

        def read(part: slice) -> Float32:
            views = (stand_in or scan.read)(indices_of(part), rows)
            if reads_ahead and not rows:  # so that the disk or the network works while these views are used
                scan.read_ahead(range(part.stop, 2 * part.stop - part.start))
            return views

        return Computed(self._padded.geometry.projection_shape, read)

    def volume(self) -> Stack:
        """Run the steps. What is left to do for each slice of the result can be done on any machine."""
        scan, state = self.scan, State(self._views())
        if self._method.needs_sample and (self._padded.rows or not self._method.needs_every_view):
            state.sample = sample_of(self._read or scan.read, scan.shape)
            scan.take_faults()
        if scan.options.rings:
            RemoveRings(scan.options.rings).apply(self.space, state)
        return cropped(self._method.apply(self.space, state), self._padded.crop, self._method.geometry.volume.shape)

    @property
    def views_read_whole(self) -> Indices:
        return np.arange(0) if self._padded.rows else views_needed(self._padded.geometry)

    def slices(self) -> Iterable[Float32]:
        """The volume, or if that does not fit in memory, an iterator that makes its slices in order."""
        depth, plan = self._method.geometry.volume.shape[0], self.space.plan
        if plan.holds_volume:
            return self.volume()[:]
        thickness = ceil_div(depth, ceil_div(depth, plan.slab))
        log.info("To fit the memory budget, slabs of %d slices are made in turn.", thickness)
        volume = self.volume()

        def in_order() -> Iterator[Float32]:
            with progress("Writing", depth) as advance:
                for run in chunks(depth, thickness):
                    # The slices are copied, or the last one would keep its whole slab in memory beside the next
                    # slab.
                    yield from map(np.copy, volume[run])
                    advance(run.stop - run.start)

        return in_order()
