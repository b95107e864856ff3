"""How the plate solver cuts its work on a workspace.

Nothing is cut sideways. A task has whole slices, some frequencies of all layers, or some views. So every way of
cutting does the same sums, and leaves no seam.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from lfbp_core import get_backend
from lfbp_core.operators.shortcuts import LayerEngine
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.threads import chunks, parallel_map, thread_count
from lfbp_deploy.methods.plates.layers import Layers
from lfbp_deploy.methods.plates.planar_views import PlanarViews
from lfbp_deploy.methods.workspace.arrays import Stack, WritableStack
from lfbp_deploy.methods.workspace.workspace import Workspace, chunks_of

_BLOCK = 2**20  # values that a thread works on at a time
_GROUP_BYTES = 2**29  # of views; each group reads all layers and adds to them, so it should be large
MakeViews = Callable[[slice, Float32], None]  # fills the spectra of some views


def _engine(space: Workspace) -> LayerEngine:
    """Whichever backend projects, so that the image is the same on every PC."""
    engine = get_backend("cpu")
    assert isinstance(engine, LayerEngine)
    return engine


def _layers(space: Workspace) -> Layers:
    return Layers(space.padded)


def _views(space: Workspace) -> PlanarViews:
    return PlanarViews(space.padded, space.once(_layers))


@dataclass(frozen=True)
class Tasks:
    """A cluster pickles this, so it reaches the tables through the workspace."""

    space: Workspace

    @property
    def layers(self) -> Layers:
        return self.space.once(_layers)

    @property
    def views(self) -> PlanarViews:
        return self.space.once(_views)

    @property
    def engine(self) -> LayerEngine:
        return self.space.once(_engine)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Of the layers' spectra."""
        return self.layers.count, *self.layers.spectrum_shape

    def _parts(self, count: int) -> list[slice]:
        return chunks(count, ceil_div(count, self.space.plan.parts))

    def on_rows(self, work: Callable[[slice], None], rows: slice | None = None) -> None:
        """Run `work` on blocks of the spectra's rows, on this machine."""
        count, height, width = self.shape
        size = min(min(_BLOCK, self.space.plan.block) // (count * width), ceil_div(height, thread_count()))
        parallel_map(work, chunks_of(rows or slice(0, height), size))

    def map_rows(self, label: str, work: Callable[[slice], None]) -> None:
        self.space.run(label, partial(self.on_rows, work), self._parts(self.shape[1]))

    def map_slices(self, label: str, work: Callable[[Layers, slice], None]) -> None:
        def run(slices: slice) -> None:
            parallel_map(partial(work, self.layers), chunks_of(slices, 1))

        self.space.run(label, run, self._parts(self.space.geometry.volume.shape[0]))

    def project(self, read: Callable[[slice], Float32], views: slice, spectra: Float32) -> None:
        """Fill `spectra` with some views of the layers, whose rows `read` gives."""
        shifts = self.views.shifts
        self.on_rows(lambda rows: self.engine.project_layers(read(rows), rows.start, views.start, shifts, spectra))

    def _add_views(self, spectra: Float32, first: int, start: Stack | None, total: WritableStack) -> None:
        shifts = self.views.shifts

        def add(rows: slice) -> None:
            sums = np.zeros((total.shape[0], rows.stop - rows.start, total.shape[2]), np.float32)
            if start is not None:
                sums[...] = start[:, rows]
            self.engine.backproject_layers(spectra, rows.start, first, shifts, sums)
            total[:, rows] = sums

        self.on_rows(add)

    def backprojection(self, label: str, make: MakeViews, start: Stack | None = None) -> Stack:
        """`start` plus A' of all views. They are made group by group, and never stored."""
        space = self.space
        sides = self.shape[1:]
        parts = self._parts(space.geometry.views)
        totals = [space.new(self.shape) for _ in parts]
        room = min(_GROUP_BYTES // 4, space.plan.group * math.prod(space.geometry.detector_shape))
        size = ceil_div(parts[0].stop, ceil_div(parts[0].stop, max(1, room // math.prod(sides))))

        def add_part(number: int) -> None:
            buffer = np.empty((size, *sides), np.float32)
            so_far = None if number else start
            for views in chunks_of(parts[number], size):
                spectra = buffer[: views.stop - views.start]
                make(views, spectra)
                self._add_views(spectra, views.start, so_far, totals[number])
                so_far = totals[number]

        space.run(label, add_part, range(len(parts)))
        if len(totals) == 1:
            return totals[0]
        result = space.new(self.shape)

        def add_up(rows: slice) -> None:
            result[:, rows] = np.asarray(sum(each[:, rows] for each in totals))

        self.map_rows(label, add_up)
        return result
