"""Keeps the line integrals that a preview has read, so that the next one need not read them again."""

import math

import numpy as np

from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.pipeline.views import Views

_SMALL_PIXELS = 2**26  # such a scan is read whole, so that any slice follows at once
_SPARE_ROWS = 8  # for the next few slices, or a small change of the roll


class RowCache:
    """For each view, the latest run of rows. Nothing more is kept once they take `budget` bytes."""

    def __init__(self, views: Views, budget: int) -> None:
        self._views = views
        self._room = budget
        self._kept: dict[int, tuple[int, Float32]] = {}
        self._height = views.geometry.detector_shape[0]
        is_small = math.prod(views.geometry.projection_shape) <= min(_SMALL_PIXELS, budget // 4)
        self._spare = self._height if is_small else _SPARE_ROWS

    def _held(self, view: int, rows: slice) -> Float32 | None:
        first, lines = self._kept.get(view, (0, None))
        if lines is None or rows.start < first or rows.stop > first + len(lines):
            return None
        return lines[rows.start - first : rows.stop - first]

    def _keep(self, view: int, first: int, lines: Float32) -> None:
        if view in self._kept:
            self._room += self._kept.pop(view)[1].nbytes
        if lines.nbytes <= self._room:
            self._kept[view] = first, lines.copy()
            self._room -= lines.nbytes

    def read(self, views: Indices, rows: slice | None) -> Float32:
        """As `Views.read`."""
        rows = rows or slice(0, self._height)
        found = {view: self._held(view, rows) for view in views.tolist()}
        missing = [view for view, lines in found.items() if lines is None]
        if missing:
            band = slice(max(0, rows.start - self._spare), min(self._height, rows.stop + self._spare))
            for view, lines in zip(missing, self._views.read(np.array(missing), band), strict=True):
                self._keep(view, band.start, lines)
                found[view] = lines[rows.start - band.start : rows.stop - band.start]
        return np.array([found[view] for view in views.tolist()])
