"""The sinogram of each slice, where slices keep to their own detector rows."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, Float64

from ._layout import NEGLIGIBLE, index_matrices


def slice_rows(geometry: Geometry) -> Float64 | None:
    """The detector row of each slice, if all slices share one 2D geometry and keep to their row."""
    matrices = index_matrices(geometry)
    depth, height, width = geometry.volume.shape
    first = matrices[0, 1, 3] / matrices[0, 2, 3] if matrices[0, 2, 3] else np.inf
    step = matrices[0, 1, 2] if depth > 1 else 0.0
    if not np.isfinite(first) or (depth > 1 and geometry.beam == "cone"):
        return None
    strays = matrices[:, 1] - first * matrices[:, 2] - (0, 0, step, 0)
    stray = (np.abs(strays) @ (width, height, depth - 1, 1)).max() + np.abs(matrices[:, 0, 2]).max() * (depth - 1)
    return first + step * np.arange(depth) if stray < NEGLIGIBLE else None


@dataclass(frozen=True)
class Sinograms:
    """`scans` are (batch, views, rows, columns). Levels count the slices of all volumes of the batch in turn."""

    scans: Float32
    rows: Float64

    def _sources(self, level: int, views: slice) -> Iterator[tuple[Float32, float]]:
        """The detector rows that a slice samples, (views, columns), with their weights."""
        scan, row = self.scans[level // len(self.rows)], self.rows[level % len(self.rows)]
        above = int(np.floor(row + NEGLIGIBLE))
        below = float(row - above) if row - above > NEGLIGIBLE else 0.0
        for at, share in ((above, 1 - below), (above + 1, below)):
            if share and 0 <= at < scan.shape[1]:
                yield scan[views, at], share

    def read(self, levels: slice, views: slice) -> Float32:
        """`(levels, views, columns)`."""
        found = np.zeros((levels.stop - levels.start, views.stop - views.start, self.scans.shape[3]), np.float32)
        for level, sinogram in enumerate(found, levels.start):
            for source, share in self._sources(level, views):
                sinogram += share * source
        return found

    def add(self, levels: slice, views: slice, sinograms: Float32) -> None:
        """The transpose of `read`."""
        for level, sinogram in enumerate(sinograms, levels.start):
            for target, share in self._sources(level, views):
                target += share * sinogram
