"""A box of a scan at full resolution, which is read once and can then be reconstructed many times.

Only the detector rows and the views that the box needs are kept, so the cost hardly grows with the part's length.
"""

import math
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, VolumeGrid, get_backend
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.selecting import rows_needed, spread_views, views_needed
from lfbp_core.geometry.vectors import reframe, travel_of
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32, ceil_div
from lfbp_core.support.leftovers import hidden_folder
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import chunks, thread_count
from lfbp_deploy.calibration.sample import coarsened, reduced
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.material import material_in
from lfbp_deploy.engine.work import workspace_for
from lfbp_deploy.methods.classical import windowed_fbp
from lfbp_deploy.methods.iterative.noise import Noise, measure_noise, sample_of
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.workspace.arrays import (
    Computed,
    Stack,
    WritableStack,
    cropped,
    reader_of,
    scratch_array,
)
from lfbp_deploy.methods.workspace.workspace import indices_of
from lfbp_deploy.pipeline.rings import RemoveRings
from lfbp_deploy.pipeline.stacked import AnyScan

_SURVEY_SIDE, _SURVEY_VIEWS = 96, 64
_SPARE_ROWS = 16  # for a filter that also runs across the rows
_BATCH_PIXELS = 2**25
_HELD_SHARE = 1 / 8  # of the budget, for each copy of the views; larger ones go to scratch files


def _window_sums(values: Array, window: list[int]) -> Array:
    for axis, side in enumerate(window):
        totals = np.cumsum(np.insert(values, 0, 0, axis), axis, dtype=np.float64)
        values = totals.take(range(side, totals.shape[axis]), axis) - totals.take(
            range(totals.shape[axis] - side), axis
        )
    return values


def telling_box(scan: AnyScan, most: tuple[int, int, int]) -> VolumeGrid:
    """A box of at most that shape, where a coarse reconstruction shows the most material and the most edges."""
    geometry, grid = scan.geometry, scan.geometry.volume
    shape = np.minimum(grid.shape, most)
    if tuple(shape) == grid.shape:
        return grid
    factor = ceil_div(max(grid.shape[1:] if travel_of(geometry) else grid.shape), _SURVEY_SIDE)
    views = spread_views(geometry, _SURVEY_VIEWS)
    coarse = coarsened(geometry.select_views(views), factor)
    method = windowed_fbp(coarse, classical_weights(coarse), "hann", cutoff=1.0, backend="auto")
    image = smoothed(method.run(np.concatenate([reduced(scan.read([view]), factor) for view in views])), 1)
    material = material_in(image, coarse).astype(np.float32)
    edges = np.abs(material - smoothed(material, 1))
    scale = np.divide(grid.shape, image.shape)
    window = np.clip(np.round(shape / scale), 1, image.shape).astype(int).tolist()
    scores = _window_sums(material, window) * _window_sums(edges, window)
    # Among boxes that are about as good, the middle one has the smallest cone angle and needs the fewest rows.
    offsets = np.moveaxis(np.indices(scores.shape), 0, -1) - (np.array(scores.shape) - 1) / 2
    scores = (scores + 1e-9) * np.exp(-2 * np.square(offsets / image.shape).sum(axis=-1))
    middle = (np.array(np.unravel_index(scores.argmax(), scores.shape)) + np.divide(window, 2)) * scale
    firsts = np.clip(np.round(middle - shape / 2), 0, grid.shape - shape).astype(int)
    return grid.box(tuple(slice(first, first + side) for first, side in zip(firsts, shape, strict=True)))


class Excerpt:
    """geometry: that of `views`, with the scan's whole volume.

    The rows and views are those that the method of `choice` needs for the box. `budget` is in bytes.
    """

    def __init__(self, scan: AnyScan, choice: MethodChoice, box: VolumeGrid, budget: int, scratch: Path) -> None:
        self.box, self._budget, self._scratch, self._rings = box, budget, scratch, scan.options.rings
        self._files, self._backend = 0, choice.exact_backend
        working = choice.method_in(scan.geometry, box, checked=True).padded_grid(scan.read).geometry
        views, rows = views_needed(working), rows_needed(working, _SPARE_ROWS)
        geometry = scan.geometry if len(views) == scan.shape[0] else scan.geometry.select_views(views)
        self.geometry: Geometry = geometry if rows == slice(0, scan.shape[1]) else reframe(geometry, rows=rows)
        # The noise is measured on the whole detector, so that methods smooth just as much as for the whole volume.
        self.sample = sample_of(scan.read, scan.shape)
        # What a method fits on its first image holds for the later ones, so that they differ only by their views.
        self._findings: dict[int, dict[str, Any]] = {}
        self._batch = min(_BATCH_PIXELS, budget // 32) // math.prod(scan.shape[1:])
        self.views = self.stored(
            "Reading", Computed(self.geometry.projection_shape, lambda part: scan.read(views[part])[:, rows])
        )

    @cached_property
    def noise(self) -> Noise:
        return measure_noise(self.sample)

    def stored(self, label: str, views: Stack) -> Stack:
        """Views that are `Computed`, worked out once."""
        kept: WritableStack
        if 4 * math.prod(views.shape) <= _HELD_SHARE * self._budget:
            kept = np.empty(views.shape, np.float32)
        else:
            self._files += 1
            kept = scratch_array(self._scratch / f"views-{self._files}", views.shape)
        with progress(label, views.shape[0]) as advance:
            for part in chunks(views.shape[0], max(self._batch, thread_count())):
                kept[part] = views[part]
                advance(part.stop - part.start)
        return kept

    def projection(self, volume: Float32) -> Stack:
        """The line integrals of a volume that fills the box."""
        geometry = self.geometry.with_volume(self.box)
        backend = get_backend(self._backend, geometry, projecting=True)
        return Computed(
            geometry.projection_shape,
            lambda part: Projector(backend, geometry.select_views(part), part_of=geometry).forward(volume[None])[0],
        )

    def image(self, choice: MethodChoice, views: Stack | None = None, every: int = 1) -> Float32:
        """The box (z, y, x), from the scan or from other `views` in its place, or from only every k-th of them."""
        given, geometry = self.views if views is None else views, self.geometry
        views = given
        if every > 1:
            geometry = geometry.select_views(slice(None, None, every))
            views = Computed(geometry.projection_shape, lambda part: reader_of(given)(every * indices_of(part)))
        method = choice.method_in(geometry, self.box, checked=True)
        padded, budget = method.padded_grid(reader_of(views)), int((1 - 2 * _HELD_SHARE) * self._budget)
        with hidden_folder(self._scratch / "image") as scratch:
            space = workspace_for(method, padded, budget, scratch, rings=bool(self._rings))
            state = State(views, sample=self.sample, findings=self._findings.setdefault(every, {}))
            if self._rings:
                RemoveRings(self._rings).apply(space, state)
            image = cropped(method.apply(space, state), padded.crop, self.box.shape)
            result = np.empty(image.shape, np.float32)
            for part in chunks(len(result), space.plan.slab):
                result[part] = image[part]
        return result
