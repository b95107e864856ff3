"""Which views are next to each other in angle, and how far the object's shadow can move between them."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Float32, Indices, length, unit

_DIRECTIONS = unit(np.array([each for each in product((-1.0, 0, 1), repeat=3) if any(each)]))
_CLEAR_OF_SOURCE = 0.6  # of its distance


class Neighbours(NamedTuple):
    """read: gives the two views, corrected like the one between them. reach: in stored rows and columns."""

    read: Callable[[], list[Float32]]
    reach: tuple[int, int]


class AngularOrder:
    """`binning` is the number of stored rows and columns in each of the geometry's pixels."""

    def __init__(self, geometry: Geometry, binning: tuple[int, int] = (1, 1)) -> None:
        helix = helix_of(geometry)
        self.views: Indices = np.argsort(helix.heights if helix else trace_orbit(geometry).azimuths, kind="stable")
        self._place, self._matrices, self._binning = np.argsort(self.views), geometry.matrices, binning
        origin = np.median(geometry.matrices[:, 1::-1, 3], axis=0)
        halves = np.maximum(origin, geometry.detector_shape - origin) * np.median(pitch_at_origin(geometry), axis=0)
        radius = float(halves[1] if helix else halves.max())
        if geometry.beam == "cone":
            radius = min(radius, _CLEAR_OF_SOURCE * float(length(geometry.vectors[:, :3]).min()))
        self._points = np.c_[radius * _DIRECTIONS, np.ones(len(_DIRECTIONS))].T

    def beside(self, view: int) -> list[int]:
        """The view before and the view after. At an end of the arc, only one."""
        place = int(self._place[view])
        return [int(self.views[at]) for at in (place - 1, place + 1) if 0 <= at < len(self.views)]

    def reach(self, view: int) -> tuple[int, int]:
        """The most rows and columns by which a point in the field of view moves from there to those beside it."""
        shadows = self._matrices[[view, *self.beside(view)]] @ self._points
        pixels = shadows[:, 1::-1] / np.maximum(shadows[:, 2:], 1e-3)
        rows, columns = np.abs(pixels - pixels[0]).max(axis=(0, 2)) * self._binning
        return round(rows), int(np.ceil(columns))
