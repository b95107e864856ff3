"""A method that projects, with the scan and the volume on disk.

Projection and back-projection are sums, so they can be cut anywhere: a group of views is projected from one slab
after another, and a slab is back-projected from one group after another. That is the same arithmetic as in memory,
so slabs need no overlap and leave no seam.
"""

import weakref
from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.vectors import reframe, rows_reached
from lfbp_core.operators.projector import Projector
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.outside import CoarseObject
from lfbp_core.support.arrays import Float32, Float64, Indices, ceil_div
from lfbp_core.support.files import remove
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import Plan
from lfbp_deploy.execution.pieces import PiecewiseWork, Runner, add_stored_views
from lfbp_deploy.execution.scratch import ArrayFile
from lfbp_deploy.iterative.noise import Noise, measure_noise, sample_of
from lfbp_deploy.iterative.trust import checked_views, fit_from, fit_sums
from lfbp_deploy.methods.filtering import FilterStage
from lfbp_deploy.methods.method import Method
from lfbp_deploy.scans.prepared import PreparedScan


class Stored:
    """A scratch file, which goes when no step needs it any more."""

    def __init__(self, file: ArrayFile) -> None:
        file.create()
        self.name = file.path.name
        weakref.finalize(self, remove, file.path)


class TileWork(PiecewiseWork):
    """Volumes are the names of scratch files. Each task reads some and writes a part of a new one."""

    def __init__(
        self, scan: PreparedScan, method: Method, frame: Frame, widened: Geometry, plan: Plan, scratch: Path
    ) -> None:
        """`widened` is the geometry of the filtered views, on the working grid."""
        super().__init__(scan, method.geometry.volume.shape[0], plan, scratch)
        self._method, self._frame, self._grid, self._widened = method, frame, frame.geometry.volume, widened
        self._inside = ArrayFile(scratch / "inside", scan.shape)
        self._filtered = ArrayFile(scratch / "filtered", widened.projection_shape)
        # Masked rays matter only in the rows that see the working grid, which for a few slices are few.
        self._rows = rows_reached(frame.geometry) if frame.mask else slice(0, scan.shape[1])
        self._numbers = count()

    @property
    def scratch_bytes(self) -> int:
        return super().scratch_bytes + self._inside.size + self._filtered.size

    def volume(self, name: str) -> ArrayFile:
        return ArrayFile(self.scratch / name, self._grid.shape)

    def new_name(self) -> str:
        return f"array-{next(self._numbers)}"

    def slabs(self, size: int | None = None) -> list[slice]:
        depth = self._grid.shape[0]
        return chunks(depth, ceil_div(depth, ceil_div(depth, size or self.plan.slab)))

    def new_volume(self, run: Runner, label: str, task: str, *arguments: Any, slab: int | None = None) -> Stored:
        target = Stored(self.volume(self.new_name()))
        run(label, task, [(*arguments, target.name, slices) for slices in self.slabs(slab)])
        return target

    def backprojected(self, run: Runner, task: str, source: str | None) -> Stored:
        # With no copy for the backend to project from, a slab can be twice as thick.
        return self.new_volume(run, "Back-projecting", task, source, slab=2 * self.plan.slab)

    def _load(self, name: str, slices: slice) -> Float32:
        return self.volume(name)[slices, :]

    def _store(self, name: str, slices: slice, values: Float32) -> None:
        self.volume(name)[slices, :] = values

    def _read_again(self, views: Indices) -> Float32:
        faults = self.scan.take_faults()
        found = self.read(views)
        self.scan.faults = faults  # they would count twice
        return found

    @cached_property
    def _coarse(self) -> CoarseObject:
        return CoarseObject(self._frame, self._method.backend, self._read_again)

    def _store_filtered(self, stage: FilterStage, views: Float32, indices: Indices) -> None:
        self._filtered.write(indices, stage(views, indices)[:, self._rows], self._rows.start)

    def _store_scan(self, stage: FilterStage | None, group: Indices) -> None:
        for run in chunks(len(group), self.plan.batch):
            views = self.read(group[run])
            if stage:
                unexplained = views - self._coarse.whole_views(group[run]) if self._frame.has_outside else views
                self._store_filtered(stage, unexplained, group[run])
            if self._frame.has_outside:
                views -= self._coarse.outside_views(group[run])
            self._inside.write(group[run], views[:, self._rows], self._rows.start)

    def _residuals(self, source: str, group: Indices) -> Iterator[tuple[Indices, Projector, Float32]]:
        """y - A x, a few views at a time."""
        geometry, backend = self._frame.geometry.select_views(group), self._method.backend
        transposed = np.zeros(geometry.projection_shape, dtype=np.float32)
        for slices in self.slabs():
            part = geometry.with_volume(self._grid.slab(slices))
            rows = rows_reached(part)
            transposed[:, rows] += backend.compute_transpose(
                self._load(source, slices)[None], reframe(part, rows=rows)
            )[0]
        for run in chunks(len(group), self.plan.batch):
            projector = Projector(backend, geometry.select_views(run), part_of=self._frame.geometry)
            residual = np.zeros_like(transposed[run])
            residual[:, self._rows] = self._inside.read(group[run], self._rows)
            residual[:, self._rows] -= projector.line_integrals(transposed[run])[:, self._rows]
            yield group[run], projector, residual

    def _start(self, source: str | None, slices: slice) -> Float32:
        if source:
            return self._load(source, slices)
        if self._frame.has_outside:
            return self._coarse.image(slices)
        return np.zeros(self._grid.slab(slices).shape, dtype=np.float32)

    def _add_views(self, views: ArrayFile, geometry: Geometry, volume: Float32, slices: slice) -> Float32:
        part = geometry.with_volume(self._grid.slab(slices))
        add_stored_views(views, part, self._method.backend, volume, ceil_div(self.plan.group, 2))
        return volume

    def backproject(self, source: str | None, target: str, slices: slice) -> None:
        self._store(
            target, slices, self._add_views(self._filtered, self._widened, self._start(source, slices), slices)
        )

    def sum_fit(self, noise: Noise, source: str, group: Indices) -> Float64:
        sums = [
            fit_sums(self._frame, noise, self._inside.read(views), residual, views)
            for views, _, residual in self._residuals(source, group)
        ]
        return np.asarray(np.sum(sums, axis=0))

    def _sample(self) -> Float32:
        return sample_of(self._read_again, self.scan.shape)

    @abstractmethod
    def _reconstruct(self, run: Runner, noise: Noise) -> Stored: ...

    def prepare(self, run: Runner) -> None:
        super().prepare(run)
        self._inside.create()
        self._filtered.create()
        noise, views = measure_noise(self._sample()), checked_views(self.scan.shape[0])
        result = self._reconstruct(run, noise)
        tasks = [(noise, result.name, views[part]) for part in chunks(len(views), self.plan.group)]
        self._method.note_fit(self._frame, fit_from(np.sum(run("Checking", "sum_fit", tasks), axis=0)))
        self.volume(result.name).path.replace(self.volume("result").path)

    def slab(self, slices: slice) -> Float32:
        first, (_, rows, columns) = self._frame.crop[0].start or 0, self._frame.crop
        wanted = slice(first + slices.start, first + slices.stop)
        return np.ascontiguousarray(self.volume("result")[wanted, rows][:, :, columns])
