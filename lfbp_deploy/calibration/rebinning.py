"""A stretch of a helical or a stacked scan as a circular scan, which calibration knows how to fit.

Each view of a helix is shifted along its rows until all show the same heights on the axis. That is single-slice
rebinning (Noo, Defrise and Clackdoyle, 1999). Opposite rays then cross, as they do on a circle.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.selecting import spread_views
from lfbp_core.geometry.vectors import axial_travel_of, height_columns, reframe
from lfbp_core.support.arrays import Float32, Indices, ceil_div
from lfbp_deploy.calibration.sample import reduced

_SAMPLES_A_TURN = 3
_SAMPLE_SIDE = 64  # pixels
_MOST_SHIFT = 0.7  # of the detector's height
_LEAST_ARC = 0.56  # of a turn, so that some rays have an opposite


class Rebinned:
    """The stretch that shows the strongest edges. `read` gives a view by its place among those of `circle`."""

    def __init__(self, read: Callable[[int], Float32], geometry: Geometry) -> None:
        travel = axial_travel_of(geometry)
        rows, columns = geometry.detector_shape
        assert travel
        sampled = spread_views(geometry, _SAMPLES_A_TURN)
        edges = [
            np.square(np.diff(reduced(read(int(view))[None], ceil_div(columns, _SAMPLE_SIDE)))).mean()
            for view in sampled
        ]
        stretches: list[Indices] = list(travel.parts)
        if not stretches:
            half = np.pi * np.clip(_MOST_SHIFT / travel.pitch, _LEAST_ARC, 1)
            stretches = [
                np.flatnonzero(np.abs(travel.angles - travel.angles[view] + 1e-9) < half) for view in sampled
            ]
        longest = max(map(len, stretches))
        whole = [each for each in stretches if len(each) > 0.9 * longest]
        self._views = max(whole, key=lambda each: np.interp(each, sampled, edges).mean())
        self._read = read
        self._levels = travel.levels[self._views]
        row = travel.view_height / rows * np.sign(geometry.vectors[0, 11])
        rises = (self._levels.mean() - self._levels) / row
        self._shifts = rises
        first = int(np.ceil(-rises.min() - 1e-6))
        self._rows = slice(first, max(first + 1, rows - int(np.ceil(rises.max() - 1e-6))))

    def circle(self, geometry: Geometry) -> Geometry:
        """The circular scan that stands for this stretch of `geometry`. Its keys stay those of the whole."""
        vectors = geometry.vectors[self._views]
        vectors[:, height_columns(geometry)] -= self._levels[:, None]
        volume = replace(geometry.volume, center=(0.0, *geometry.volume.center[1:]))
        level = Geometry(geometry.beam, vectors, geometry.detector_shape, volume)
        return replace(reframe(level, rows=self._rows), description=geometry.description, origins=geometry.origins)

    def read(self, place: int) -> Float32:
        view = self._read(int(self._views[place]))
        rows = np.clip(np.arange(self._rows.start, self._rows.stop) + self._shifts[place], 0, len(view) - 1.001)
        above = rows.astype(np.int64)
        shares = (rows % 1).astype(np.float32)[:, None]
        return np.asarray(view[above] * (1 - shares) + view[above + 1] * shares)
