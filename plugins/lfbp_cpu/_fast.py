"""The backend `fast`: two-stage back-projection or gridding where they pay, and else the exact kernels."""

from copy import copy

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32

from ._backend import CpuBackend, check_arrays
from ._gridding import GriddingBackend
from ._routes import Route, Way, choose_route
from ._sectors import Orbit
from ._sinograms import Sinograms, slice_rows

_GRIDDING = GriddingBackend()


class FastBackend(CpuBackend):
    name = "fast"
    spare_rows = 6  # that the resampling filter reads beyond a slab's shadow
    _may_grid = False

    def speed(self) -> float:
        return -1.0  # `auto` keeps to exact backends

    def unmatched(self) -> "FastBackend":
        """With gridding too, which has no transpose."""
        twin = copy(self)
        twin._may_grid = True  # noqa: SLF001
        return twin

    def _route(self, geometry: Geometry, backward: bool = True) -> Route:
        gridding = backward and self._may_grid and not _GRIDDING.why_unsupported(geometry)
        return choose_route(geometry, gridding=gridding and not _GRIDDING.why_unavailable())

    def gain(self, geometry: Geometry) -> float:
        return self._route(geometry).gain

    def why_exact(self, geometry: Geometry) -> str | None:
        return self._route(geometry).why_exact

    def needs_whole_sinograms(self, geometry: Geometry) -> bool:
        return self._route(geometry).way == "gridding"

    def _exchange(self, backward: bool, way: Way, views: Float32, geometry: Geometry, volumes: Float32) -> None:
        """Add the two-stage back-projection of `views` to `volumes`, or its transpose to them."""
        from . import _by_sector

        if way == "slices" and (rows := slice_rows(geometry)) is not None:
            _by_sector.exchange_slices(
                backward, Sinograms(views, rows), Orbit(geometry), volumes, self._radius, self._falloff
            )
        else:
            _by_sector.exchange_volumes(backward, views, Orbit(geometry), volumes, self._radius)

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        check_arrays(filtered, geometry, volumes)
        if (way := self._route(geometry).way) == "exact":
            super().add_backprojection(filtered, geometry, volumes)
        elif way == "gridding":
            _GRIDDING.add_backprojection(filtered, geometry, volumes)
        else:
            self._exchange(True, way, filtered, geometry, volumes)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        if (way := self._route(geometry, backward=False).way) == "exact":
            return super().compute_transpose(volumes, geometry)
        views = np.zeros((len(volumes), *geometry.projection_shape), dtype=np.float32)
        check_arrays(views, geometry, volumes)
        self._exchange(False, way, views, geometry, volumes)
        return views
