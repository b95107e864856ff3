"""A box of a scan at full resolution, which is read once and can then be reconstructed many times.

Only the detector rows and the views that the box needs are kept, so the cost hardly grows with the part's length.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import VolumeGrid, get_backend
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.selecting import rows_needed, spread_views, views_needed
from lfbp_core.geometry.vectors import axial_travel_of, reframe
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32, Indices, ceil_div
from lfbp_core.support.leftovers import hidden_folder
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import chunks, thread_count
from lfbp_deploy.calibration.coarse import coarsened, reduced
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.material import material_in
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.methods.classical import windowed_fbp
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_deploy.methods.workspace.arrays import (
    Stack,
    WritableStack,
    scratch_array,
)
from lfbp_deploy.pipeline.prepared import PreparedScan

_SURVEY_SIDE, _SURVEY_VIEWS = 96, 64
_SPARE_ROWS = 16  # for a filter that also runs across the rows
_BATCH_PIXELS = 2**25
_HELD_SHARE = 1 / 16  # of the budget, for each copy of the views; larger ones go to scratch files
_COPIES = 5  # that a study holds at once
_NUMBERS = count()  # of the scratch files, since excerpts may share a folder


def window_means(values: Array, window: list[int]) -> Array:
    """For each place at which a box of that shape fits."""
    from scipy.ndimage import uniform_filter

    inner = tuple(
        slice(side // 2, side // 2 + whole - side + 1) for side, whole in zip(window, values.shape, strict=True)
    )
    return np.asarray(uniform_filter(values, window, output=np.float64)[inner])


def most_detailed_box(scan: PreparedScan, most: tuple[int, int, int]) -> VolumeGrid:
    """A box of at most that shape, where a coarse reconstruction shows the most material and the most edges."""
    geometry = scan.geometry
    grid = scan.geometry.volume
    shape = np.minimum(grid.shape, most)
    if tuple(shape) == grid.shape:
        return grid
    factor = ceil_div(max(grid.shape[1:] if axial_travel_of(geometry) else grid.shape), _SURVEY_SIDE)
    views = spread_views(geometry, _SURVEY_VIEWS)
    coarse = coarsened(geometry.select_views(views), factor)
    method = windowed_fbp(coarse, classical_weights(coarse), "hann", cutoff=1.0, backend="auto")
    image = smoothed(method.run(np.concatenate([reduced(scan.read([view]), factor) for view in views])), 1)
    material = material_in(image, coarse).astype(np.float32)
    edges = np.abs(material - smoothed(material, 1))
    scale = np.divide(grid.shape, image.shape)
    window = np.clip(np.round(shape / scale), 1, image.shape).astype(int).tolist()
    scores = window_means(material, window) * window_means(edges, window)
    # Among boxes that are about as good, the middle one has the smallest cone angle and needs the fewest rows.
    offsets = np.moveaxis(np.indices(scores.shape), 0, -1) - (np.array(scores.shape) - 1) / 2
    scores = (scores + 1e-12) * np.exp(-2 * np.square(offsets / image.shape).sum(axis=-1))
    middle = (np.array(np.unravel_index(scores.argmax(), scores.shape)) + np.divide(window, 2)) * scale
    firsts = np.clip(np.round(middle - shape / 2), 0, grid.shape - shape).astype(int)
    return grid.box(tuple(slice(first, first + side) for first, side in zip(firsts, shape, strict=True)))


class Excerpt:
    """`lines` are the `rows` of the `needed` views, which the method of `choice` takes for the box.

    `budget` is in bytes. `without` are views to leave out. The geometry still has the scan's whole volume.
    """

    def __init__(
        self,
        scan: PreparedScan,
        choice: MethodChoice,
        box: VolumeGrid,
        budget: int,
        scratch: Path,
        without: ArrayLike = (),
    ) -> None:
        self.scan = scan
        self.box = box
        self._budget = budget
        self._scratch = scratch
        self._backend = choice.exact_backend
        self._fitted: dict[int, dict[str, Any]] = {}
        whole = scan.views
        working = choice.method_in(scan.geometry, box, checked=True).padded_grid(whole.read_whole).geometry
        self.needed = needed = np.setdiff1d(views_needed(working), without)
        self.rows = rows = rows_needed(working, _SPARE_ROWS)
        self.geometry = scan.geometry if len(needed) == scan.geometry.views else scan.geometry.select_views(needed)
        if rows != slice(0, scan.geometry.detector_shape[0]):
            self.geometry = reframe(self.geometry, rows=rows)
        self._batch = min(_BATCH_PIXELS, budget // 32) // math.prod(scan.geometry.detector_shape)
        self._whole = whole
        self.noise = whole.noise
        self.lines = self.read(scan)

    def read(self, scan: PreparedScan) -> Stack:
        """The same views and rows, of the scan or of a changed copy."""
        views = scan.views
        return self.stored("Reading", lambda part: views.read(self.needed[part], self.rows))

    def stored(self, label: str, compute: Callable[[slice], Float32]) -> Stack:
        """Line integrals for the excerpt's geometry, worked out once."""
        shape = self.geometry.projection_shape
        kept: WritableStack
        if 4 * math.prod(shape) <= _HELD_SHARE * self._budget:
            kept = np.empty(shape, np.float32)
        else:
            kept = scratch_array(self._scratch / f"views-{next(_NUMBERS)}", shape)
        with progress(label, shape[0]) as advance:
            for part in chunks(shape[0], max(self._batch, thread_count())):
                kept[part] = compute(part)
                advance(part.stop - part.start)
        return kept

    def projection(self, volume: Float32, views: slice) -> Float32:
        """The line integrals of a volume that fills the box."""
        geometry = self.geometry.with_volume(self.box)
        backend = get_backend(self._backend, geometry, projecting=True)
        return Projector(backend, geometry.select_views(views), part_of=geometry).forward(volume[None])[0]

    def image(self, choice: MethodChoice, lines: Stack | None = None, every: int = 1) -> Float32:
        """The box (z, y, x), from the scan or from other `lines` in its place, and from only every k-th view."""
        given = self.lines if lines is None else lines

        def read(views: Indices, rows: slice | None) -> Float32:
            return np.concatenate([given[view : view + 1, rows or slice(None)] for view in views])

        views = replace(self._whole, geometry=self.geometry, read=read, read_ahead=None).every(every)
        method = choice.method_in(views.geometry, self.box, checked=True)
        with hidden_folder(self._scratch / "image") as scratch:
            runner = Runner(views, method, int((1 - _COPIES * _HELD_SHARE) * self._budget), scratch)
            return runner.image(self._fitted.setdefault(every, {}))
