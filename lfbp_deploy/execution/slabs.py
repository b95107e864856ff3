"""Reconstruction in pieces: views are filtered in groups, and slabs back-projected from the rows that they see."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import Plan, view_groups
from lfbp_deploy.execution.view_store import ViewStore
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.reconstructor import Reconstructor
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.scans.rings import ring_remover

Stage = tuple[str, list[Callable[[], None]]]


class SlabWork:
    """Each task of `stages`, and each `slab`, may be repeated or run on another machine."""

    def __init__(self, scan: PreparedScan, reconstructor: Reconstructor, plan: Plan, scratch: Path) -> None:
        self._scan, self._reconstructor, self._plan = scan, reconstructor, plan
        self._widened = reconstructor._widened
        self._groups = view_groups(scan.shape[0], plan.group)
        self._corrected = ViewStore(scratch / "corrected", scan.shape)
        self._cleaned = ViewStore(scratch / "cleaned", scan.shape)
        self._filtered = ViewStore(scratch / "filtered", self._widened.projection_shape)
        self._remove_rings = ring_remover(scan.shape[2]) if scan.options.rings else None

    def stores(self, streaming: bool) -> list[ViewStore]:
        for_rings = [self._corrected, self._cleaned] if self._remove_rings else []
        return for_rings if streaming else [*for_rings, self._filtered]

    def _filter(self, group: Indices) -> Float32:
        return self._reconstructor._filter(
            self._cleaned.read(group) if self._remove_rings else self._scan.read(group), group
        )

    def _clean(self, rows: slice) -> None:
        assert self._remove_rings
        everything = np.arange(self._scan.shape[0])
        sinograms = self._corrected.read(everything, rows)
        self._remove_rings(sinograms)
        self._cleaned.write(everything, sinograms, rows.start)

    def stages(self, streaming: bool) -> list[Stage]:
        """What has to be stored first. When `streaming`, filtered views go straight into the volume instead."""

        def storing(store: ViewStore, make: Callable[[Indices], Float32]) -> list[Callable[[], None]]:
            return [lambda group=group: store.write(group, make(group)) for group in self._groups]  # type: ignore[misc]

        stages: list[Stage] = []
        if self._remove_rings:
            bands = chunks(self._scan.shape[1], self._plan.ring_rows)
            stages.append(("Reading", storing(self._corrected, self._scan.read)))
            stages.append(("Removing rings", [lambda rows=rows: self._clean(rows) for rows in bands]))  # type: ignore[misc]
        return stages if streaming else [*stages, ("Filtering", storing(self._filtered, self._filter))]

    def prepare(self, streaming: bool) -> None:
        for store in self.stores(streaming):
            store.create()
        for label, tasks in self.stages(streaming):
            with progress(label, len(tasks)) as advance:
                for task in tasks:
                    task()
                    advance(1)

    def whole(self) -> Float32:
        """The volume, when streaming."""
        volume = np.zeros(self._widened.volume.shape, dtype=np.float32)
        with progress("Reconstructing", self._scan.shape[0]) as advance:
            for group in self._groups:
                self._reconstructor.backend.add_backprojection(
                    self._filter(group)[None], self._widened.select_views(group), volume[None]
                )
                advance(len(group))
        return volume

    def slab(self, slices: slice) -> Float32:
        geometry = self._widened.with_volume(self._widened.volume.slab(slices))
        rows = rows_seen(geometry)
        geometry = reframe(geometry, rows=rows)
        volume = np.zeros(geometry.volume.shape, dtype=np.float32)
        size = self._plan.group * math.floor(self._widened.detector_shape[0] / (geometry.detector_shape[0] + 3))
        for group in view_groups(geometry.views, max(size, self._plan.group)):
            self._reconstructor.backend.add_backprojection(
                self._filtered.read(group, rows)[None], geometry.select_views(group), volume[None]
            )
        return volume

    def slices(self) -> Iterator[Float32]:
        depth = self._widened.volume.shape[0]
        with progress("Back-projecting", depth) as advance:
            for run in chunks(depth, self._plan.slab):
                # Copies, or the last slice would keep its slab alive beside the next one.
                yield from map(np.copy, self.slab(run))
                advance(run.stop - run.start)
