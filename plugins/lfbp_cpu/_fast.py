"""The backend `fast`: two-stage back-projection where that is faster and accurate, and else the exact kernels."""

from typing import Literal

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32

from ._backend import CpuBackend, check_arrays
from ._sectors import Orbit
from ._sinograms import Sinograms, slice_rows

Route = Literal["exact", "volume", "slices", "gridding"]
_LEAST_GAIN = 1.3  # less is not worth an approximation
_LEAST_VIEWS = 3  # in a sector


def _costs(orbit: Orbit, *, gridding: bool) -> dict[Route, float]:
    """Rough processor cycles for each voxel column, by each route that is open. They were fitted on Zen 3."""
    geometry, (du, dt, dv) = orbit.geometry, orbit.pitches
    (depth, height, width), (dz, dy, dx) = geometry.volume.shape, geometry.volume.voxel_size
    views, sectors, cells = geometry.views, len(np.unique(orbit.numbers)), dx * dy / (du * dt)
    pixels, rows = views * geometry.detector_shape[1] / (height * width), depth * dz / dv + 10
    costs: dict[Route, float] = {
        "volume": views * cells * 0.22 * rows + sectors * (1.5 * depth + 12) + 9 * pixels * rows
    }
    if slice_rows(geometry) is None:
        return costs | {"exact": views * (0.9 * depth + 50 if depth >= 32 else 2.1 * depth)}
    costs |= {"exact": views * (0.33 * max(depth, 8) if depth >= 4 else 1.4 * depth)}
    costs |= {"slices": depth * (views * cells * 0.45 + 6 * sectors + 30 * pixels)}
    return costs | ({"gridding": 170 * (1 + pixels) * (depth + 6)} if gridding else {})


def _route(geometry: Geometry, *, gridding: bool = False) -> tuple[Route, float, str]:
    """The fastest route, its gain over the exact kernels, and why there is none."""
    with np.errstate(all="ignore"):
        orbit = Orbit(geometry)
        if why := orbit.why_unsuited():
            return "exact", 1.0, why
    costs = _costs(orbit, gridding=gridding)
    best = min(costs, key=costs.__getitem__)
    if (gain := costs["exact"] / costs[best]) < _LEAST_GAIN or geometry.views < _LEAST_VIEWS * len(
        set(orbit.numbers)
    ):
        return (
            "exact",
            1.0,
            "there are too few views or voxels, or the voxels are too large, to gain from two stages",
        )
    return best, gain, ""


class FastBackend(CpuBackend):
    name = "fast"
    spare_rows = 6  # that the resampling filter reads beyond a slab's shadow

    def speed(self) -> float:
        return -1.0  # `auto` keeps to exact backends

    def gain(self, geometry: Geometry) -> float:
        return _route(geometry)[1]

    def why_exact(self, geometry: Geometry) -> str | None:
        return _route(geometry)[2] or None

    def _exchange(self, backward: bool, views: Float32, geometry: Geometry, volumes: Float32) -> bool:
        """Add the back-projection of `views` to `volumes`, or its transpose to them. False if it cannot help."""
        route = _route(geometry)[0]
        if route == "exact":
            return False
        from . import _by_sector

        check_arrays(views, geometry, volumes)
        if route == "slices":
            rows = slice_rows(geometry)
            assert rows is not None
            _by_sector.exchange_slices(backward, Sinograms(views, rows), Orbit(geometry), volumes, self._falloff)
        else:
            _by_sector.exchange_volumes(backward, views, Orbit(geometry), volumes)
        return True

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        if not self._exchange(True, filtered, geometry, volumes):
            super().add_backprojection(filtered, geometry, volumes)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        views = np.zeros((len(volumes), *geometry.projection_shape), dtype=np.float32)
        return (
            views
            if self._exchange(False, views, geometry, volumes)
            else super().compute_transpose(volumes, geometry)
        )
