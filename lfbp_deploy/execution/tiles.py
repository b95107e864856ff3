"""A model's passes with the scan and the volume on disk.

Projection and back-projection are sums, so they can be cut anywhere: a group of views is projected from one slab
after another, and a slab is back-projected from one group after another. That is the same arithmetic as in memory,
so slabs need no overlap and leave no seam.
"""

import math
import weakref
from collections import deque
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.model.steps import extrapolate, run_steps
from lfbp_core.operators.projector import Projector
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.outside import CoarseObject
from lfbp_core.priors.edges import (
    DEPTH_REACH,
    apply_edge_step,
    edge_moments,
    moments_shape,
    nearby_strengths,
    overall_strength,
)
from lfbp_core.support.arrays import Float32, Float64, Indices, ceil_div
from lfbp_core.support.files import remove
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import plan_tiles
from lfbp_deploy.execution.pieces import PiecewiseWork, Runner, add_stored_views
from lfbp_deploy.execution.scratch import ArrayFile
from lfbp_deploy.methods.learned import UnrolledModel
from lfbp_deploy.scans.prepared import PreparedScan

_VOLUMES_AT_ONCE = 4  # the last two images, the one that momentum makes of them, and the next


class TileWork(PiecewiseWork):
    """Volumes are the names of scratch files. Each task reads some and writes a part of a new one."""

    def __init__(
        self, scan: PreparedScan, method: UnrolledModel, frame: Frame, budget: int, scratch: Path, *, parts: int = 1
    ) -> None:
        """There are at least `parts` groups and slabs, to keep a cluster busy."""
        self._method, self._frame, self._grid = method, frame, frame.geometry.volume
        self._widened = method.widened.with_volume(self._grid)
        plan = plan_tiles(
            self._widened, budget, model_bytes=method.held_bytes, rings=scan.options.rings, parts=parts
        )
        super().__init__(scan, method.geometry.volume.shape[0], plan, scratch)
        self._inside = ArrayFile(scratch / "inside", scan.shape)
        self._filtered = ArrayFile(scratch / "filtered", self._widened.projection_shape)
        self._moments_shape = moments_shape(self._grid.shape)
        self._moments = ArrayFile(
            scratch / "moments", (self._grid.shape[0], 1, math.prod(self._moments_shape[1:])), "float64"
        )
        # Masked rays matter only in the rows that see the working grid, which for a few slices are few.
        self._rows = rows_seen(frame.geometry) if frame.mask else slice(0, scan.shape[1])

    @property
    def scratch_bytes(self) -> int:
        stored = (self._inside, self._filtered, self._moments)
        return (
            super().scratch_bytes + sum(each.size for each in stored) + _VOLUMES_AT_ONCE * self.volume("any").size
        )

    def volume(self, name: str) -> ArrayFile:
        return ArrayFile(self.scratch / name, self._grid.shape)

    def slabs(self, size: int | None = None) -> list[slice]:
        depth = self._grid.shape[0]
        return chunks(depth, ceil_div(depth, ceil_div(depth, size or self.plan.slab)))

    def _load(self, name: str, slices: slice) -> Float32:
        return self.volume(name).read(range(slices.start, slices.stop))

    def _store(self, name: str, slices: slice, values: Float32) -> None:
        self.volume(name).write(range(slices.start, slices.stop), values)

    @cached_property
    def _coarse(self) -> CoarseObject:
        faults = self.scan.take_faults()
        coarse = CoarseObject(self._frame, self._method.backend, self.read)
        self.scan.faults = faults  # these views are read again, and would count twice
        return coarse

    def _store_filtered(self, graph: str, views: Float32, indices: Indices) -> None:
        self._filtered.write(indices, self._method.stages[graph](views, indices)[:, self._rows], self._rows.start)

    def filter_scan(self, graph: str, group: Indices) -> None:
        for run in chunks(len(group), self.plan.batch):
            views = self.read(group[run])
            unexplained = views - self._coarse.whole_views(group[run]) if self._frame.has_outside else views
            self._store_filtered(graph, unexplained, group[run])
            if self._frame.has_outside:
                views -= self._coarse.outside_views(group[run])
            self._inside.write(group[run], views[:, self._rows], self._rows.start)

    def filter_residual(self, graph: str, source: str, group: Indices) -> None:
        geometry, backend = self._frame.geometry.select_views(group), self._method.backend
        transposed = np.zeros(geometry.projection_shape, dtype=np.float32)
        for slices in self.slabs():
            part = geometry.with_volume(self._grid.slab(slices))
            rows = rows_seen(part)
            transposed[:, rows] += backend.compute_transpose(
                self._load(source, slices)[None], reframe(part, rows=rows)
            )[0]
        for run in chunks(len(group), self.plan.batch):
            projector = Projector(backend, geometry.select_views(run), part_of=self._frame.geometry)
            residual = np.zeros_like(transposed[run])
            residual[:, self._rows] = self._inside.read(group[run], self._rows)
            residual[:, self._rows] -= projector.line_integrals(transposed[run])[:, self._rows]
            if self._frame.mask:
                self._frame.mask.apply(residual, group[run])
            self._store_filtered(graph, residual, group[run])

    def backproject(self, source: str | None, target: str, slices: slice) -> None:
        geometry = self._widened.with_volume(self._grid.slab(slices))
        if source:
            volume = self._load(source, slices)
        else:
            volume = (
                self._coarse.image(slices)
                if self._frame.has_outside
                else np.zeros(geometry.volume.shape, np.float32)
            )
        add_stored_views(self._filtered, geometry, self._method.backend, volume, ceil_div(self.plan.group, 2))
        self._store(target, slices, volume)

    def extrapolate(self, source: str, before: str | None, momentum: float, target: str, slices: slice) -> None:
        for one in _single(slices):
            earlier = self._load(before, one) if before else None
            self._store(target, one, extrapolate(self._load(source, one), earlier, momentum))

    def clip(self, source: str, target: str, slices: slice) -> None:
        volume = self._load(source, slices)
        self._store(target, slices, np.maximum(volume, 0, out=volume))

    def store_moments(self, source: str, slices: slice) -> Float64:
        moments = edge_moments(self._load(source, slices))
        self._moments.write(range(slices.start, slices.stop), moments.reshape(len(moments), 1, -1))
        return np.asarray(moments.sum(axis=(0, 2, 3)))

    def rebuild_from_edges(
        self, numbers: dict[str, float], overall: float, source: str, target: str, slices: slice
    ) -> None:
        near = range(max(0, slices.start - DEPTH_REACH), min(self._grid.shape[0], slices.stop + DEPTH_REACH))
        moments = self._moments.read(near).reshape(-1, *self._moments_shape[1:])
        nearby = nearby_strengths(moments, slice(slices.start - near.start, slices.stop - near.start))
        del moments
        volume = self._load(source, slices)
        apply_edge_step(volume, numbers, (nearby, overall))
        self._store(target, slices, volume)

    def prepare(self, run: Runner) -> None:
        super().prepare(run)
        for each in (self._inside, self._filtered, self._moments):
            each.create()
        (result,) = deque(run_steps(self._method.steps, _OnDisk(self, run)), maxlen=1)
        self.volume(result.name).path.replace(self.volume("result").path)

    def slab(self, slices: slice) -> Float32:
        first, (_, rows, columns) = self._frame.crop[0].start or 0, self._frame.crop
        wanted = range(first + slices.start, first + slices.stop)
        return np.ascontiguousarray(self.volume("result").read(wanted, rows)[:, :, columns])


def _single(slices: slice) -> list[slice]:
    return [slice(index, index + 1) for index in range(slices.start, slices.stop)]


class _Stored:
    """A volume's scratch file, which goes when no step needs it any more."""

    def __init__(self, file: ArrayFile) -> None:
        file.create()
        self.name = file.path.name
        weakref.finalize(self, remove, file.path)


class _OnDisk:
    """The `Operators` of a `TileWork`."""

    def __init__(self, work: TileWork, run: Runner) -> None:
        self._work, self._run, self._volumes, self._passes = work, run, 0, 0

    def _new(self, label: str, task: str, *arguments: Any, slab: int | None = None) -> _Stored:
        self._volumes += 1
        target = _Stored(self._work.volume(f"volume-{self._volumes}"))
        self._run(label, task, [(*arguments, target.name, slices) for slices in self._work.slabs(slab)])
        return target

    def _backprojected(self, source: str | None) -> _Stored:
        # With no copy for the backend to project from, a slab can be twice as thick.
        return self._new("Back-projecting", "backproject", source, slab=2 * self._work.plan.slab)

    def filtered_backprojection(self, graph: str) -> _Stored:
        self._run("Filtering", "filter_scan", [(graph, group) for group in self._work.groups()])
        return self._backprojected(None)

    def extrapolated(self, volume: _Stored, before: _Stored | None, momentum: float) -> _Stored:
        return self._new("Adding momentum", "extrapolate", volume.name, before and before.name, momentum)

    def corrected(self, graph: str, volume: _Stored) -> _Stored:
        self._passes += 1
        log.info("Pass %d.", self._passes)
        self._run("Projecting", "filter_residual", [(graph, volume.name, group) for group in self._work.groups()])
        return self._backprojected(volume.name)

    def rebuilt_from_edges(self, numbers: Mapping[str, Any], volume: _Stored) -> _Stored:
        totals = self._run(
            "Finding edges", "store_moments", [(volume.name, slices) for slices in self._work.slabs()]
        )
        overall = overall_strength(np.sum(totals, axis=0))
        return self._new("Rebuilding from edges", "rebuild_from_edges", dict(numbers), overall, volume.name)

    def clipped(self, volume: _Stored) -> _Stored:
        return self._new("Clipping", "clip", volume.name)
