"""Reconstruction in pieces: views are filtered in groups, and slabs back-projected from the rows that they see."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import plan_slabs, view_groups
from lfbp_deploy.execution.view_store import ViewStore
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.direct import DirectMethod
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.scans.rings import ring_remover
from lfbp_deploy.writers.destination import Slices

Stage = tuple[str, list[Callable[[], None]]]


class SlabWork:
    """Each task of `stages`, and each `slab`, may be repeated or run on another machine.

    If the whole volume fits and the work is not `shared`, filtered views go straight into it and are never stored.
    """

    def __init__(
        self, scan: PreparedScan, method: DirectMethod, budget: int, scratch: Path, *, shared: bool = False
    ) -> None:
        self._scan, self._method, self._widened = scan, method, method.widened
        self.plan = plan_slabs(method.widened, budget, model_bytes=method.held_bytes, rings=scan.options.rings)
        self.streaming = not shared and self.plan.slab == method.geometry.volume.shape[0]
        self._groups = view_groups(scan.shape[0], self.plan.group)
        self._corrected = ViewStore(scratch / "corrected", scan.shape)
        self._cleaned = ViewStore(scratch / "cleaned", scan.shape)
        self._filtered = ViewStore(scratch / "filtered", self._widened.projection_shape)
        self._remove_rings = ring_remover(scan.shape[2]) if scan.options.rings else None
        self.stores = [self._corrected, self._cleaned] if self._remove_rings else []
        self.stores += [] if self.streaming else [self._filtered]

    @property
    def scratch_bytes(self) -> int:
        return sum(store.size for store in self.stores)

    def _read(self, group: Indices) -> Float32:
        return self._cleaned.read(group) if self._remove_rings else self._scan.read(group)

    def _filter(self, group: Indices) -> Float32:
        return self._method.filter(self._read(group), group)

    def _clean(self, rows: slice) -> None:
        assert self._remove_rings
        everything = np.arange(self._scan.shape[0])
        sinograms = self._corrected.read(everything, rows)
        self._remove_rings(sinograms)
        self._cleaned.write(everything, sinograms, rows.start)

    def stages(self) -> list[Stage]:
        """What has to be stored first."""

        def storing(store: ViewStore, make: Callable[[Indices], Float32]) -> list[Callable[[], None]]:
            return [lambda group=group: store.write(group, make(group)) for group in self._groups]  # type: ignore[misc]

        stages: list[Stage] = []
        if self._remove_rings:
            bands = chunks(self._scan.shape[1], self.plan.ring_rows)
            stages.append(("Reading", storing(self._corrected, self._scan.read)))
            stages.append(("Removing rings", [lambda rows=rows: self._clean(rows) for rows in bands]))  # type: ignore[misc]
        return stages if self.streaming else [*stages, ("Filtering", storing(self._filtered, self._filter))]

    def slices(self) -> Slices:
        for store in self.stores:
            store.create()
        for label, tasks in self.stages():
            with progress(label, len(tasks)) as advance:
                for task in tasks:
                    task()
                    advance(1)
        if self.streaming:
            return Slices.of(self._whole())
        log.info("To fit the memory budget, slabs of %d slices are made in turn.", self.plan.slab)
        return Slices(self._slab_by_slab(), lambda index: self.slab(slice(index, index + 1))[0])

    def _whole(self) -> Float32:
        volume = np.zeros(self._widened.volume.shape, dtype=np.float32)
        with progress("Reconstructing", self._scan.shape[0]) as advance:
            for group in self._groups:
                self._method.add_views(self._read(group), group, volume)
                advance(len(group))
        return volume

    def slab(self, slices: slice) -> Float32:
        geometry = self._widened.with_volume(self._widened.volume.slab(slices))
        rows = rows_seen(geometry)
        geometry = reframe(geometry, rows=rows)
        volume = np.zeros(geometry.volume.shape, dtype=np.float32)
        size = self.plan.group * math.floor(self._widened.detector_shape[0] / (geometry.detector_shape[0] + 3))
        for group in view_groups(geometry.views, max(size, self.plan.group)):
            self._method.backend.add_backprojection(
                self._filtered.read(group, rows)[None], geometry.select_views(group), volume[None]
            )
        return volume

    def _slab_by_slab(self) -> Iterator[Float32]:
        depth = self._widened.volume.shape[0]
        with progress("Back-projecting", depth) as advance:
            for run in chunks(depth, self.plan.slab):
                # Copies, or the last slice would keep its slab alive beside the next one.
                yield from map(np.copy, self.slab(run))
                advance(run.stop - run.start)
