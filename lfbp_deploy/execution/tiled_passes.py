"""A model's unrolled passes, in tiles."""

import math
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.model.steps import extrapolate, run_steps
from lfbp_core.overhang.frame import Frame
from lfbp_core.priors.edges import (
    DEPTH_REACH,
    apply_edge_step,
    edge_moments,
    moments_shape,
    nearby_strengths,
    overall_strength,
)
from lfbp_core.support.arrays import Float64, Indices
from lfbp_core.support.messages import log
from lfbp_deploy.execution.budget import plan_tiles
from lfbp_deploy.execution.pieces import Runner
from lfbp_deploy.execution.scratch import ArrayFile
from lfbp_deploy.execution.tiles import Stored, TileWork
from lfbp_deploy.iterative.noise import Noise
from lfbp_deploy.methods.learned import UnrolledModel
from lfbp_deploy.scans.prepared import PreparedScan

_VOLUMES_AT_ONCE = 4  # the last two images, the one that momentum makes of them, and the next


class PassWork(TileWork):
    def __init__(
        self, scan: PreparedScan, method: UnrolledModel, frame: Frame, budget: int, scratch: Path, *, parts: int = 1
    ) -> None:
        """There are at least `parts` groups and slabs, to keep a cluster busy."""
        widened = method.widened.with_volume(frame.geometry.volume)
        plan = plan_tiles(widened, budget, model_bytes=method.held_bytes, rings=scan.options.rings, parts=parts)
        super().__init__(scan, method, frame, widened, plan, scratch)
        self._steps, self._stages = method.steps, method.stages
        self._moments_shape = moments_shape(self._grid.shape)
        self._moments = ArrayFile(
            scratch / "moments", (self._grid.shape[0], 1, math.prod(self._moments_shape[1:])), "float64"
        )

    @property
    def scratch_bytes(self) -> int:
        return super().scratch_bytes + self._moments.size + _VOLUMES_AT_ONCE * self.volume("any").size

    def filter_scan(self, graph: str, group: Indices) -> None:
        self._store_scan(self._stages[graph], group)

    def filter_residual(self, graph: str, source: str, group: Indices) -> None:
        for views, _, residual in self._residuals(source, group):
            if self._frame.mask:
                self._frame.mask.apply(residual, views)
            self._store_filtered(self._stages[graph], residual, views)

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

    def _reconstruct(self, run: Runner, noise: Noise) -> Stored:
        self._moments.create()
        (result,) = deque(run_steps(self._steps, _OnDisk(self, run)), maxlen=1)
        return result


def _single(slices: slice) -> list[slice]:
    return [slice(index, index + 1) for index in range(slices.start, slices.stop)]


class _OnDisk:
    """The `Operators` of a `PassWork`."""

    def __init__(self, work: PassWork, run: Runner) -> None:
        self._work, self._run, self._passes = work, run, 0

    def filtered_backprojection(self, graph: str) -> Stored:
        self._run("Filtering", "filter_scan", [(graph, group) for group in self._work.groups()])
        return self._work.backprojected(self._run, "backproject", None)

    def extrapolated(self, volume: Stored, before: Stored | None, momentum: float) -> Stored:
        return self._work.new_volume(
            self._run, "Adding momentum", "extrapolate", volume.name, before and before.name, momentum
        )

    def corrected(self, graph: str, volume: Stored) -> Stored:
        self._passes += 1
        log.info("Pass %d.", self._passes)
        self._run("Projecting", "filter_residual", [(graph, volume.name, group) for group in self._work.groups()])
        return self._work.backprojected(self._run, "backproject", volume.name)

    def rebuilt_from_edges(self, numbers: Mapping[str, Any], volume: Stored) -> Stored:
        totals = self._run(
            "Finding edges", "store_moments", [(volume.name, slices) for slices in self._work.slabs()]
        )
        overall = overall_strength(np.sum(totals, axis=0))
        return self._work.new_volume(
            self._run, "Rebuilding from edges", "rebuild_from_edges", dict(numbers), overall, volume.name
        )

    def clipped(self, volume: Stored) -> Stored:
        return self._work.new_volume(self._run, "Clipping", "clip", volume.name)
