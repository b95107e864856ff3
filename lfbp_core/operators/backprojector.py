"""Back-projection of a scan's views in any groups, and its transpose.

A view of a helical or a stacked scan sees only a short stretch of the part. It is added to those slices alone, so
the work grows in proportion to the part's length.
"""

from collections.abc import Iterator

import numpy as np

from lfbp_core.geometry.vectors import Geometry, VolumeGrid, axial_travel_of, heights_seen, reframe
from lfbp_core.operators.projector import Kernels
from lfbp_core.support.arrays import Array, Float32, Indices

_RUN = 64  # views of a helix that share one range of slices
Run = tuple[slice | Indices, slice]  # some of the views that were given, and the slices that they see


def _compact(places: Indices) -> slice | Indices:
    """A slice, if one picks the same views, since that copies nothing."""
    places = np.sort(places)
    return slice(places[0], places[-1] + 1) if places[-1] - places[0] < len(places) else places


class Backprojector:
    """Adds views of `geometry` to volumes (batch, z, y, x) on `grid`, with no weights. `finish` completes them.

    margins: the columns by which filtering has widened the views.
    """

    def __init__(
        self, backend: Kernels, geometry: Geometry, grid: VolumeGrid, margins: tuple[int, int] = (0, 0)
    ) -> None:
        self._backend = backend
        self._geometry = geometry
        self._grid = grid
        self._travel = axial_travel_of(geometry)
        self._heights = grid.coordinates()[0]
        self._margins = margins
        self._columns = slice(-margins[0], geometry.detector_shape[1] + margins[1])
        self._slices = np.tile([0, grid.shape[0]], (geometry.views, 1))  # the first and the stop, for each view
        if self._travel:
            reach = heights_seen(geometry, grid) + np.array([-1, 1]) * grid.voxel_size[0]
            self._slices = np.searchsorted(self._heights, reach)

    @property
    def views_used(self) -> Array:
        """`(views,)`: whether each adds anything."""
        return np.asarray(self._slices[:, 0] < self._slices[:, 1])

    def slices_seen(self, views: Indices) -> slice:
        """The slices to which any of these views adds."""
        used = self._slices[views[self.views_used[views]]]
        return slice(int(used[:, 0].min()), int(used[:, 1].max())) if len(used) else slice(0, 0)

    def _runs(self, views: Indices) -> Iterator[Run]:
        places = np.flatnonzero(self.views_used[views])
        travel = self._travel
        runs = [places]
        if travel and travel.parts:
            runs = [places[np.isin(views[places], part)] for part in travel.parts]
        elif travel:
            places = places[np.argsort(travel.angles[views[places]], kind="stable")]
            runs = []
            while len(places):
                angles = travel.angles[views[places[:_RUN]]]
                count = int(np.searchsorted(angles, angles[0] + np.pi, "right"))
                runs = [*runs, places[:count]]
                places = places[count:]
        for run in filter(len, runs):
            yield _compact(run), self.slices_seen(views[run])

    def _part(self, views: Indices, slices: slice, rows: slice | None) -> Geometry:
        geometry, grid = self._geometry, self._grid
        grid = grid if slices == slice(0, grid.shape[0]) else grid.slab(slices)
        if len(views) < geometry.views or (np.diff(views) < 0).any():
            geometry = geometry.select_views(views)
        geometry = geometry if grid == geometry.volume else geometry.with_volume(grid)
        return reframe(geometry, rows, self._columns) if rows or any(self._margins) else geometry

    def _add(self, filtered: Float32, views: Indices, part: Geometry, volumes: Float32, slices: slice) -> None:
        if (chosen := volumes[:, slices]).flags.c_contiguous:
            self._backend.add_backprojection(filtered, part, chosen)
            return
        for scan, volume in zip(filtered, chosen, strict=True):
            self._backend.add_backprojection(scan[None], part, volume[None])

    def add(self, filtered: Float32, views: Indices, volumes: Float32, rows: slice | None = None) -> None:
        """`filtered` is (batch, len(views), rows, columns). With `rows`, it holds only those."""
        for run, slices in self._runs(views):
            part = self._part(views[run], slices, rows)
            self._add(np.ascontiguousarray(filtered[:, run]), views[run], part, volumes, slices)

    def finish(self, volumes: Float32) -> None:
        """Add what was held back, once the last view is in."""

    def _transpose(self, volumes: Float32, views: Indices, part: Geometry, slices: slice) -> Float32:
        return self._backend.compute_transpose(np.ascontiguousarray(volumes[:, slices]), part)

    def transpose(self, volumes: Float32, views: Indices, rows: slice | None = None) -> Float32:
        """The transpose of `add` and `finish`."""
        if not self._travel:
            every = slice(0, self._grid.shape[0])
            return self._transpose(volumes, views, self._part(views, every, rows), every)
        sides = (
            each.stop - each.start for each in (rows or slice(0, self._geometry.detector_shape[0]), self._columns)
        )
        result = np.zeros((len(volumes), len(views), *sides), dtype=np.float32)
        for run, slices in self._runs(views):
            result[:, run] = self._transpose(volumes, views[run], self._part(views[run], slices, rows), slices)
        return result
