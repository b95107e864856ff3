"""The operations that every step is written in, whether its arrays are in memory, on disk or on a cluster.

Projection and back-projection are sums, so they can be cut anywhere: a group of views is projected from one slab
after another, and a slab is back-projected from one group after another. That is the same arithmetic as in one
piece, so slabs need no overlap and leave no seam.

A task is a function of one part, such as a group of views. It writes only its own part of an array, so a cluster
can run it anywhere, and run it again if a worker is lost. A cluster pickles the task with all that it refers to, so
a task should reach large or unpicklable things, such as filters, only through the workspace.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.geometry.vectors import VolumeGrid, axial_travel_of, rows_reached, rows_seen
from lfbp_core.operators.backprojector import Backprojector
from lfbp_core.operators.projector import Projector
from lfbp_core.operators.shortcuts import spare_rows
from lfbp_core.operators.weighted import weighted_backprojector
from lfbp_core.support.arrays import Array, Float32, Indices, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import chunks, parallel_map, thread_count
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_deploy.methods.filtering import FilterStage
from lfbp_deploy.methods.workspace.arrays import Computed, Shape, Stack, WritableStack, scratch_array
from lfbp_deploy.methods.workspace.blocks import Block, blocks
from lfbp_deploy.methods.workspace.plan import Plan, in_one_piece

Result = TypeVar("Result")
TaskRunner = Callable[
    [str, Callable[[Any], Any], Sequence[Any]], list[Any]
]  # a label, a task and its parts to results
Network = Callable[[Float32], Float32]  # from channels (n, z, y, x) to a correction (z, y, x)
_BORDER_ROWS = 3  # rows of padding that a backend adds to each view
_VOXELWISE_COPIES = 4  # copies of its input that a function of voxels may make


def indices_of(part: slice) -> Indices:
    return np.arange(part.start, part.stop)


def chunks_of(part: slice, size: int) -> list[slice]:
    return [slice(part.start + run.start, part.start + run.stop) for run in chunks(part.stop - part.start, size)]


def _select(geometry: Geometry, views: slice) -> Geometry:
    return geometry if views.stop - views.start == geometry.views else geometry.select_views(views)


def _groups_of(used: Array, size: int) -> list[slice]:
    """Runs of at most `size` views, which together hold all that are `used`."""
    groups = []
    places = np.flatnonzero(used)
    while len(places):
        count = int(np.searchsorted(places, places[0] + size))
        groups.append(slice(int(places[0]), int(places[count - 1]) + 1))
        places = places[count:]
    return groups


def _run_here(label: str, task: Callable[[Any], Result], parts: Sequence[Any]) -> list[Result]:
    results = []
    with progress(label, len(parts), shown=len(parts) > 1) as advance:
        for part in parts:
            results.append(task(part))
            advance(1)
    return results


class Workspace:
    """padded: the grid that is worked on. filters, networks: the method's, by name.

    With no `plan` and no `scratch` folder, everything is held in memory and done in one piece.
    """

    def __init__(
        self,
        padded: PaddedGrid,
        backend: Backend,
        filters: Mapping[str, FilterStage] | None = None,
        plan: Plan | None = None,
        scratch: Path | None = None,
        networks: Mapping[str, Network] | None = None,
    ) -> None:
        self.padded = padded
        self.geometry = padded.geometry
        self.backend = backend
        self.filters = filters or {}
        self.plan = plan or in_one_piece(padded.geometry)
        self.scratch = scratch
        self.networks = networks or {}
        self.cluster: TaskRunner | None = None
        self._numbers = count()
        self._made: dict[Any, Any] = {}

    def once(self, make: Callable[..., Result], *arguments: Any, name: str = "") -> Result:
        """`make(workspace, *arguments)`, worked out once on each machine. Other arguments need another `name`."""
        if (make, name) not in self._made:
            self._made[make, name] = make(self, *arguments)
        return self._made[make, name]  # type: ignore[no-any-return, unused-ignore]

    def new(self, shape: Shape, dtype: str = "float32") -> WritableStack:
        """A new stack of zeros. Any scratch file behind it is removed when nothing refers to it any more."""
        if self.scratch is None:
            return np.zeros(shape, dtype)
        return scratch_array(self.scratch / f"array-{next(self._numbers)}", shape, dtype)

    def successor(self, stack: WritableStack) -> WritableStack:
        """Where to write the next values of `stack`. A task that may be run again must not overwrite its input."""
        return self.new(stack.shape) if self.cluster else stack

    def run(self, label: str, task: Callable[[Any], Result], parts: Sequence[Any]) -> list[Result]:
        return (self.cluster or _run_here)(label, task, parts)

    def slabs(self, most: int | None = None) -> list[slice]:
        depth = self.geometry.volume.shape[0]
        return chunks(depth, ceil_div(depth, ceil_div(depth, most or self.plan.slab)))

    def stored(self, label: str, source: Stack, parts: Sequence[slice], at_once: int) -> Stack:
        """A `Computed` stack, worked out once and kept. Each task computes its part `at_once` images at a time."""
        if self.scratch is None:
            return source[:]
        target = self.new(source.shape)

        def store(part: slice) -> None:
            for run in chunks_of(part, at_once):
                target[run] = source[run]

        self.run(label, store, parts)
        return target

    def stored_views(self, label: str, views: Stack, filter_name: str | None = None) -> Stack:
        """Of views that have been through a filter, only those that the volume uses are kept."""
        groups = chunks(views.shape[0], self.plan.group)
        if filter_name:
            groups = _groups_of(self._backprojector(self.geometry.volume, filter_name).views_used, self.plan.group)
        return self.stored(label, views, groups, self.plan.batch)

    def stored_volume(self, label: str, volume: Stack) -> Stack:
        # With no copy for the backend to project from, a slab can be twice as thick.
        thickness = self.plan.slab * (1 if self.cluster else 2)
        return self.stored(label, volume, self.slabs(thickness), thickness)

    def map_voxels(self, label: str, function: Callable[..., Float32], *volumes: Stack) -> Stack:
        """A new volume, of which each voxel is `function` of the same voxel of `volumes`."""
        result = Computed(volumes[0].shape, lambda slices: function(*(volume[slices] for volume in volumes)))
        return self.stored(label, result, self.slabs(), ceil_div(self.plan.slab, _VOXELWISE_COPIES))

    def map_blocks(self, label: str, task: Callable[[Block], Result], halo: int) -> list[Result]:
        """Run `task` on blocks of the volume that overlap by `halo` voxels."""
        every = blocks(self.geometry.volume.shape, halo, self.plan.block, self.plan.parts * thread_count())
        groups = [every[run] for run in chunks(len(every), thread_count() if self.scratch else len(every))]
        return [
            each for group in self.run(label, lambda group: parallel_map(task, group), groups) for each in group
        ]

    @cached_property
    def _projectors(self) -> Callable[[int, int], Projector]:
        geometry, backend = self.geometry, self.backend
        return lru_cache(1)(lambda *ends: Projector(backend, _select(geometry, slice(*ends)), part_of=geometry))

    def projector(self, views: slice) -> Projector:
        return self._projectors(views.start, views.stop)

    def _backprojector(self, grid: VolumeGrid, filter_name: str | None = None) -> Backprojector:
        if filter_name is None:
            return Backprojector(self.backend, self.geometry, grid)
        return weighted_backprojector(self.backend, self.geometry, grid, self.filters[filter_name].margins)

    def _with_spare(self, rows: slice) -> slice:
        spare = spare_rows(self.backend)
        return slice(max(0, rows.start - spare), min(self.geometry.detector_shape[0], rows.stop + spare))

    def _transposed(self, volume: Stack, views: range) -> Float32:
        indices = np.asarray(views)
        grid = self.geometry.volume
        geometry, seen = self.geometry.select_views(indices), self._whole_backprojector.slices_seen(indices)
        total = np.zeros(geometry.projection_shape, dtype=np.float32)
        for slices in chunks_of(seen, self.slabs()[0].stop):
            slab = grid.slab(slices)
            rows = self._with_spare(rows_reached(geometry.with_volume(slab)))
            total[:, rows] += self._backprojector(slab).transpose(volume[slices][None], indices, rows)[0]
        return total

    @cached_property
    def _whole_backprojector(self) -> Backprojector:
        return self._backprojector(self.geometry.volume)

    def map_projections(
        self, volume: Stack, task: Callable[[slice, Float32], Result], views: range | None = None
    ) -> list[Result]:
        """Project `volume` into all views or some, and run `task` on each batch of them.

        The task gets the batch and its line integrals, which it may change.
        """
        views = views or range(self.geometry.views)

        def project(group: range) -> list[Result]:
            runs = chunks(len(group), self.plan.batch if group.step == 1 else 1)
            batches = [slice(group[run][0], group[run][-1] + 1) for run in runs]
            if self.geometry.is_2d or (
                self.scratch is None and len(runs) == 1 and not axial_travel_of(self.geometry)
            ):
                return [task(batch, self.projector(batch).forward(volume[:][None])[0]) for batch in batches]
            sums = self._transposed(volume, group)  # one reading of the volume serves the whole group
            return [
                task(batch, self.projector(batch).line_integrals(sums[run]))
                for batch, run in zip(batches, runs, strict=True)
            ]

        groups = [views[run] for run in chunks(len(views), self.plan.group)]
        return [each for results in self.run("Projecting", project, groups) for each in results]

    def _start(self, start: Stack | None, slices: slice) -> Float32:
        if start is None:
            return np.zeros(self.geometry.volume.slab(slices).shape, dtype=np.float32)
        return np.require(start[slices], requirements=("C", "O"))  # a copy, if that is a part of an array

    def backprojection(self, views: Stack, start: Stack | None, filter_name: str | None = None) -> Computed:
        """`start` plus the back-projection of `views`, which have been through that filter.

        With no filter, they have been through `Projector.before_backprojection`, and this is the adjoint.
        """

        def slab(slices: slice) -> Float32:
            volume = self._start(start, slices)
            geometry = self.geometry
            whole = self.plan.holds_volume
            grid = geometry.volume if whole else geometry.volume.slab(slices)
            backprojector = self._backprojector(grid, filter_name)
            size = self.plan.backprojected
            rows = None
            travels = axial_travel_of(geometry) is not None
            if not whole and not travels:
                rows = self._with_spare(rows_seen(geometry.with_volume(grid)))
                size = max(size, size * views.shape[1] // (rows.stop - rows.start + _BORDER_ROWS))
            groups = _groups_of(backprojector.views_used, size)
            count = sum(group.stop - group.start for group in groups)
            with progress("Reconstructing", count, shown=whole and len(groups) > 1) as advance:
                for group in groups:
                    if travels and not whole:
                        rows = self._with_spare(rows_seen(geometry.select_views(group).with_volume(grid)))
                    band = np.ascontiguousarray(views[group, rows or slice(None)])[None]
                    if filter_name is None and geometry.is_2d:
                        self.projector(group).add_backprojection(band, volume[None])
                    else:
                        backprojector.add(band, indices_of(group), volume[None], rows)
                    del band  # or it would stay in memory while the next group is read
                    advance(group.stop - group.start)
            backprojector.finish(volume[None])
            return volume

        return Computed(self.geometry.volume.shape, slab)
