"""Keeps the line integrals that a preview has read, so that the next one need not read them again."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.pipeline.repairs import report_repairs
from lfbp_deploy.pipeline.stacked import AnyScan

_SMALL_PIXELS = 2**26  # such a scan is read whole, so that any slice follows at once
_SPARE_ROWS = 8  # for the next few slices, or a small change of the roll


class KeptRows:
    """For each view, the latest run of rows. Nothing more is kept once they take `budget` bytes."""

    def __init__(self, scan: AnyScan, budget: int) -> None:
        self._scan, self._room = scan, budget
        self._kept: dict[int, tuple[int, Float32]] = {}
        self._faults, self._pixels = Counter[str](), 0
        pixels = math.prod(scan.shape)
        self._spare = scan.shape[1] if pixels <= min(_SMALL_PIXELS, budget // 4) else _SPARE_ROWS

    def _held(self, view: int, rows: slice) -> Float32 | None:
        first, lines = self._kept.get(view, (0, None))
        if lines is None or rows.start < first or rows.stop > first + len(lines):
            return None
        return lines[rows.start - first : rows.stop - first]

    def _keep(self, view: int, first: int, lines: Float32) -> None:
        if old := self._kept.pop(view, None):
            self._room += old[1].nbytes
        if lines.nbytes <= self._room:
            self._kept[view], self._room = (first, lines.copy()), self._room - lines.nbytes

    def read(self, views: Sequence[int] | Indices, rows: slice | None = None) -> Float32:
        """As the scan's own `read`."""
        height = self._scan.shape[1]
        rows = rows or slice(0, height)
        found = {int(view): lines for view in views if (lines := self._held(int(view), rows)) is not None}
        if missing := [int(view) for view in views if view not in found]:
            first, stop = max(0, rows.start - self._spare), min(height, rows.stop + self._spare)
            band = None if stop - first == height else slice(first, stop)
            self._scan.take_faults()  # those of the scan's set-up
            for view, lines in zip(missing, self._scan.read(missing, band), strict=True):
                self._keep(view, first, lines)
                found[view] = lines[rows.start - first : rows.stop - first]
            self._faults += self._scan.take_faults()
            self._pixels += len(missing) * self._scan.pixels_read // self._scan.shape[0]
        return np.stack([found[int(view)] for view in views])

    def report_faults(self) -> None:
        """Those of all rows that have been read."""
        report_repairs(self._faults, max(1, self._pixels))
