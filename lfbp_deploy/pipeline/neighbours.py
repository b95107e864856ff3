"""Which views are next to each other in angle, and how far the object's shadow can move between them."""

from functools import cached_property
from itertools import product

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of, origin_pixels, pitch_at_origin, view_origins
from lfbp_core.support.arrays import Indices, length, unit

_DIRECTIONS = unit(np.array([each for each in product((-1.0, 0, 1), repeat=3) if any(each)]))
_CLEAR_OF_SOURCE = 0.6  # of its distance


class AngularOrder:
    """`binning` is the number of stored rows and columns in each of the geometry's pixels."""

    def __init__(self, geometry: Geometry, binning: tuple[int, int] = (1, 1)) -> None:
        travel, helix = axial_travel_of(geometry), helix_of(geometry)
        if travel and travel.parts:
            runs = [part[AngularOrder(geometry.select_views(part)).views] for part in travel.parts]
        else:
            along = travel.angles if travel else helix.heights if helix else trace_orbit(geometry).azimuths
            runs = [np.argsort(along, kind="stable")]
        self.views: Indices = np.concatenate(runs)
        # For each place: the first and the last of its run. Views of two stacked circles are no neighbours.
        counts = [len(run) for run in runs]
        stops = np.cumsum(counts)
        self._ends = np.repeat([stops - counts, stops - 1], counts, axis=1)
        self._place = np.argsort(self.views)
        self._matrices = geometry.matrices
        self._binning = binning
        origin = np.median(origin_pixels(geometry), axis=0)
        halves = np.maximum(origin, geometry.detector_shape - origin) * np.median(pitch_at_origin(geometry), axis=0)
        radius = float(halves[1] if helix or travel else halves.max())
        self._origins = view_origins(geometry)
        if geometry.beam == "cone":
            radius = min(radius, _CLEAR_OF_SOURCE * float(length(geometry.vectors[:, :3] - self._origins).min()))
        self._points = radius * _DIRECTIONS

    def beside(self, view: int) -> list[int]:
        """The view before and the view after. At an end of the arc, only one."""
        place = int(self._place[view])
        first, last = self._ends[:, place]
        return [int(self.views[at]) for at in (place - 1, place + 1) if first <= at <= last]

    def inner_places(self) -> Indices:
        """Each view's place in `views`, or at an end of an arc, that of its neighbour."""
        first, last = self._ends[:, self._place]
        return np.asarray(np.clip(self._place, first + 1, last - 1))

    def reach(self, view: int) -> tuple[int, int]:
        """The most rows and columns by which a point in the field of view moves from there to those beside it."""
        points = np.c_[self._points + self._origins[view], np.ones(len(self._points))].T
        shadows = self._matrices[[view, *self.beside(view)]] @ points
        pixels = shadows[:, 1::-1] / np.maximum(shadows[:, 2:], 1e-3)
        rows, columns = np.abs(pixels - pixels[0]).max(axis=(0, 2)) * self._binning
        return round(rows), int(np.ceil(columns))


class Neighbourhood:
    """An `AngularOrder` by the views' `indices` among the stored ones. It is worked out only if it is needed."""

    def __init__(self, geometry: Geometry, indices: Indices, binning: tuple[int, int] = (1, 1)) -> None:
        self._geometry = geometry
        self._indices = indices
        self._binning = binning
        self._reaches: dict[int, tuple[int, int]] = {}

    @cached_property
    def _order(self) -> AngularOrder:
        return AngularOrder(self._geometry, self._binning)

    def beside(self, index: int) -> list[int]:
        return self._indices[self._order.beside(int(self._indices.searchsorted(index)))].tolist()

    def reach(self, index: int) -> tuple[int, int]:
        if index not in self._reaches:
            self._reaches[index] = self._order.reach(int(self._indices.searchsorted(index)))
        return self._reaches[index]
