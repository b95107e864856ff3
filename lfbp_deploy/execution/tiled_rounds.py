"""The rounds of total variation and of `passes: auto`, in tiles."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lfbp_core.overhang.frame import Frame
from lfbp_core.support.arrays import Indices
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks, thread_count
from lfbp_deploy.execution.budget import plan_tiles
from lfbp_deploy.execution.pieces import Runner
from lfbp_deploy.execution.scratch import ArrayFile
from lfbp_deploy.execution.tiles import Stored, TileWork
from lfbp_deploy.iterative.memory import MemoryFilter, Update
from lfbp_deploy.iterative.noise import Noise
from lfbp_deploy.iterative.priors import Block, Cleaning, Iterate, blocks, clean_blocks, reach_of
from lfbp_deploy.iterative.solver import run_rounds
from lfbp_deploy.methods.iterating import RoundsMethod
from lfbp_deploy.scans.prepared import PreparedScan

_VOLUMES_AT_ONCE = 10  # the first image, the last, the next, what the prior is given, and two fields of three


class RoundWork(TileWork):
    """An iterate is a list of names: its image's, and then its field's."""

    def __init__(
        self, scan: PreparedScan, method: RoundsMethod, frame: Frame, budget: int, scratch: Path, *, parts: int = 1
    ) -> None:
        widened = method.widened.with_volume(frame.geometry.volume)
        reach = max(reach_of(each.variation, each.shrinkage) for each in method.rounds.rounds)
        plan = plan_tiles(
            widened, budget, model_bytes=method.held_bytes, rings=scan.options.rings, parts=parts, reach=reach
        )
        super().__init__(scan, method, frame, widened, plan, scratch)
        self._rounds, self._first, self._parts = method.rounds, method.first, parts
        self._scales = method.scales
        self.filter = MemoryFilter(frame)
        self._leads = ArrayFile(self._filtered.path, scan.shape)  # once the first image is made

    @property
    def scratch_bytes(self) -> int:
        return super().scratch_bytes + 2 * self.memory("any").size + _VOLUMES_AT_ONCE * self.volume("any").size

    def memory(self, name: str) -> ArrayFile:
        """m for all views, and then their last residuals."""
        views, rows, columns = self.scan.shape
        return ArrayFile(self.scratch / name, (2 * views, rows, columns))

    def block_groups(self, reach: int) -> list[list[Block]]:
        """Each is one task."""
        threads = thread_count()
        every = blocks(self._grid.shape, reach, self.plan.block, self._parts * threads)
        return [every[run] for run in chunks(len(every), threads)]

    def store_scan(self, group: Indices) -> None:
        self._store_scan(self._first, group)

    def store_start(self, source: str | None, target: str, slices: slice) -> None:
        self._store(target, slices, self._start(source, slices))

    def remember(self, update: Update, image: str, last: str, new: str, group: Indices) -> float:
        energy = 0.0
        for views, projector, residual in self._residuals(image, group):
            places = np.concatenate([views, views + self.scan.shape[0]])
            memory = self.memory(last).read(places)
            energy += self.filter.remember(update, residual, memory.reshape(2, *residual.shape), views)
            self.memory(new).write(places, memory)
            self._leads.write(views, projector.before_backprojection(residual))
        return energy

    def add_leads(self, source: str, target: str, slices: slice) -> None:
        self._store(
            target, slices, self._add_views(self._leads, self._frame.geometry, self._load(source, slices), slices)
        )

    def _iterate(self, names: Sequence[str]) -> Iterate:
        return Iterate(self.volume(names[0]), [self.volume(name) for name in names[1:]])

    def clean(self, cleaning: Cleaning, target: str, last: list[str], new: list[str], chosen: list[Block]) -> float:
        return clean_blocks(cleaning, self.volume(target), self._iterate(last), self._iterate(new), chosen)

    def _reconstruct(self, run: Runner, noise: Noise) -> Stored:
        scales = self._scales(self._frame, self._sample(), noise)
        run("Reading", "store_scan", [(group,) for group in self.groups()])
        state = _OnDisk(self, run, self.backprojected(run, "backproject" if self._first else "store_start", None))
        run_rounds(self._rounds, scales, state)
        return state.last[0]


class _OnDisk:
    """The `State` of a `RoundWork`."""

    def __init__(self, work: RoundWork, run: Runner, first: Stored) -> None:
        self._work, self._run, self._first = work, run, first
        self._shape = work.volume(first.name).shape
        self.voxels, self.eigenvalue = math.prod(self._shape), work.filter.eigenvalue

    def _new_memory(self) -> Stored:
        return Stored(self._work.memory(self._work.new_name()))

    def begin(self) -> None:
        self.last, self._target, self._memory, self._passes = [self._first], self._first, self._new_memory(), 0

    def correct(self, update: Update) -> float:
        self._passes += 1
        log.info("Pass %d.", self._passes)
        image, last, self._memory = self.last[0].name, self._memory, self._new_memory()
        tasks = [(update, image, last.name, self._memory.name, group) for group in self._work.groups()]
        energy = sum(self._run("Projecting", "remember", tasks))
        self._target = self._work.backprojected(self._run, "add_leads", image)
        return float(energy)

    def clean(self, cleaning: Cleaning) -> float:
        count, last = 1 + cleaning.field_count(self._shape), self.last
        self.last = [Stored(self._work.volume(self._work.new_name())) for _ in range(count)]
        names = [[each.name for each in iterate] for iterate in (last, self.last)]
        tasks = [(cleaning, self._target.name, *names, group) for group in self._work.block_groups(cleaning.reach)]
        change = sum(self._run("Applying the prior", "clean", tasks))
        self._target = self._first  # frees its file
        return float(change)
