"""Work in pieces. Each task writes only its own part of a scratch file, so it may be repeated or run elsewhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import Plan, view_groups
from lfbp_deploy.execution.scratch import ArrayFile
from lfbp_deploy.messages import progress
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.scans.rings import ring_remover
from lfbp_deploy.writers.destination import Slices

_BORDER_ROWS = 3  # that a backend adds to each view
Runner = Callable[[str, str, Sequence[tuple[Any, ...]]], list[Any]]
"""From a label, the name of a method of the work, and the arguments of each task, to the tasks' results."""


class PiecewiseWork(ABC):
    """`prepare` hands all tasks to a runner. After it, `slab` gives any slices of the volume, on any machine."""

    def __init__(self, scan: PreparedScan, depth: int, plan: Plan, scratch: Path) -> None:
        self.scan, self.depth, self.plan, self.scratch = scan, depth, plan, scratch
        self._corrected = ArrayFile(scratch / "corrected", scan.shape)
        self._cleaned = ArrayFile(scratch / "cleaned", scan.shape)
        self._remove_rings = ring_remover(scan.shape[2]) if scan.options.rings else None

    @property
    def scratch_bytes(self) -> int:
        return 2 * self._cleaned.size if self._remove_rings else 0

    def groups(self) -> list[Indices]:
        return view_groups(self.scan.shape[0], self.plan.group)

    def read(self, views: Indices) -> Float32:
        return self._cleaned.read(views) if self._remove_rings else self.scan.read(views)

    def store_corrected(self, views: Indices) -> None:
        self._corrected.write(views, self.scan.read(views))

    def remove_rings(self, rows: slice) -> None:
        assert self._remove_rings
        everything = np.arange(self.scan.shape[0])
        sinograms = self._corrected.read(everything, rows)
        self._remove_rings(sinograms)
        self._cleaned.write(everything, sinograms, rows.start)

    def prepare(self, run: Runner) -> None:
        if self._remove_rings:
            self._corrected.create()
            self._cleaned.create()
            run("Reading", "store_corrected", [(group,) for group in self.groups()])
            run(
                "Removing rings",
                "remove_rings",
                [(rows,) for rows in chunks(self.scan.shape[1], self.plan.ring_rows)],
            )

    @abstractmethod
    def slab(self, slices: slice) -> Float32: ...

    def run_here(self, label: str, name: str, tasks: Sequence[tuple[Any, ...]]) -> list[Any]:
        results = []
        with progress(label, len(tasks)) as advance:
            for arguments in tasks:
                results.append(getattr(self, name)(*arguments))
                advance(1)
        return results

    def slices(self) -> Slices:
        log.info("To fit the memory budget, slabs of %d slices are made in turn.", min(self.plan.slab, self.depth))
        self.prepare(self.run_here)
        return Slices(self._slab_by_slab(), lambda index: self.slab(slice(index, index + 1))[0])

    def _slab_by_slab(self) -> Iterator[Float32]:
        with progress("Writing", self.depth) as advance:
            for run in chunks(self.depth, self.plan.slab):
                # Copies, or the last slice would keep its slab alive beside the next one.
                yield from map(np.copy, self.slab(run))
                advance(run.stop - run.start)


def add_stored_views(
    filtered: ArrayFile, geometry: Geometry, backend: Backend, volume: Float32, group: int
) -> None:
    """Back-project into the volume of `geometry`, from the rows that it sees. `group` whole views fit in memory."""
    rows = rows_seen(geometry)
    band = reframe(geometry, rows=rows)
    size = group * max(1, geometry.detector_shape[0] // (band.detector_shape[0] + _BORDER_ROWS))
    for views in view_groups(band.views, size):
        backend.add_backprojection(filtered.read(views, rows)[None], band.select_views(views), volume[None])
