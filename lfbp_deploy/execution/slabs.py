"""A direct method in pieces: views are filtered in groups, and slabs back-projected from the rows that they see."""

from pathlib import Path

import numpy as np

from lfbp_core import CudaBackend
from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.execution.budget import plan_slabs
from lfbp_deploy.execution.pieces import PiecewiseWork, Runner, add_stored_views
from lfbp_deploy.execution.scratch import ArrayFile
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.direct import DirectMethod
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.writers.destination import Slices


class SlabWork(PiecewiseWork):
    """If the whole volume fits and the work is not `shared`, filtered views go straight into it."""

    def __init__(
        self, scan: PreparedScan, method: DirectMethod, budget: int, scratch: Path, *, shared: bool = False
    ) -> None:
        self.on_gpu = isinstance(method.backend, CudaBackend)
        plan = plan_slabs(
            method.widened,
            budget,
            model_bytes=method.held_bytes,
            rings=scan.options.rings,
            on_gpu=self.on_gpu,
            all_views=method.backend.whole_sinograms,
        )
        super().__init__(scan, method.geometry.volume.shape[0], plan, scratch)
        self._method, self._widened = method, method.widened
        self.streaming = not shared and plan.slab == self.depth
        self._filtered = ArrayFile(scratch / "filtered", self._widened.projection_shape)

    @property
    def scratch_bytes(self) -> int:
        return super().scratch_bytes + (0 if self.streaming else self._filtered.size)

    def store_filtered(self, views: Indices) -> None:
        self._filtered.write(views, self._method.filter(self.read(views), views))

    def prepare(self, run: Runner) -> None:
        super().prepare(run)
        if not self.streaming:
            self._filtered.create()
            run("Filtering", "store_filtered", [(group,) for group in self.groups()])

    def slab(self, slices: slice) -> Float32:
        geometry = self._widened.with_volume(self._widened.volume.slab(slices))
        volume = np.zeros(geometry.volume.shape, dtype=np.float32)
        add_stored_views(self._filtered, geometry, self._method.backend, volume, self.plan.group)
        return volume

    def slices(self) -> Slices:
        if not self.streaming:
            return super().slices()
        self.prepare(self.run_here)
        volume = np.zeros(self._widened.volume.shape, dtype=np.float32)
        with progress("Reconstructing", self.scan.shape[0]) as advance:
            for group in self.groups():
                self._method.add_views(self.read(group), group, volume)
                advance(len(group))
        return Slices.of(volume)
