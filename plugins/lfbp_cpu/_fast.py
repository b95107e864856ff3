"""The backend `fast`: two-stage back-projection or gridding where they pay, and else the exact kernels."""

from copy import copy

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32

from ._backend import CpuBackend, check_arrays
from ._gridding import GriddingBackend
from ._routes import Route, Way, choose_route
from ._sectors import Division
from ._sinograms import Sinograms, slice_rows

_GRIDDING = GriddingBackend()


class FastBackend(CpuBackend):
    name = "fast"
    spare_rows = 6  # that the resampling filter reads beyond a slab's shadow
    _plan: tuple[Route, Division] | None = None

    def speed(self, geometry: Geometry | None) -> float:
        return -1.0  # `auto` keeps to exact backends

    def planned_for(self, geometry: Geometry, *, projecting: bool) -> "FastBackend":
        # Gridding has no transpose.
        gridding = not (projecting or _GRIDDING.why_unsupported(geometry) or _GRIDDING.why_unavailable())
        division = Division(geometry)
        route = choose_route(division, gridding=gridding)
        twin = copy(self)
        vars(twin).update(_plan=(route, division), whole_sinograms=route.way == "gridding")
        return twin

    def gain(self) -> float:
        assert self._plan
        return self._plan[0].gain

    def why_exact(self) -> str | None:
        assert self._plan
        return self._plan[0].why_exact

    def _way(self, geometry: Geometry) -> tuple[Way, Division]:
        """A part of the planned geometry goes the way of the whole, or its image would depend on the cutting."""
        division = Division(geometry)
        if self._plan is None or not division.has_pixels_of(self._plan[1]):
            return choose_route(division, gridding=False).way, division
        route, whole = self._plan
        division = Division(geometry, whole.count)
        return "exact" if division.why_unsuited() else route.way, division

    def _exchange(self, backward: bool, way: Way, views: Float32, division: Division, volumes: Float32) -> None:
        """Add the two-stage back-projection of `views` to `volumes`, or its transpose to them."""
        from . import _by_sector

        rows = slice_rows(division.geometry) if way == "slices" else None
        if rows is None:
            _by_sector.exchange_volumes(backward, views, division, volumes, self._radius)
        else:
            _by_sector.exchange_slices(
                backward, Sinograms(views, rows), division, volumes, self._radius, self._falloff
            )

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        check_arrays(filtered, geometry, volumes)
        way, division = self._way(geometry)
        if way == "exact":
            super().add_backprojection(filtered, geometry, volumes)
        elif way == "gridding":
            _GRIDDING.add_backprojection(filtered, geometry, volumes)
        else:
            self._exchange(True, way, filtered, division, volumes)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        way, division = self._way(geometry)
        if way in ("exact", "gridding"):
            return super().compute_transpose(volumes, geometry)
        views = np.zeros((len(volumes), *geometry.projection_shape), dtype=np.float32)
        check_arrays(views, geometry, volumes)
        self._exchange(False, way, views, division, volumes)
        return views
