"""The backend as the plugin system sees it. numba is imported only when work arrives."""

from importlib.util import find_spec

from lfbp_core import Backend, Geometry
from lfbp_core.support.arrays import Float32


class CpuBackend(Backend):
    name = "cpu"

    def why_unavailable(self) -> str | None:
        return None if find_spec("numba") else "numba is not installed"

    def speed(self) -> float:
        return 1.0

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        from . import _dispatch

        _dispatch.add_backprojection(filtered, geometry, volumes)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        from . import _dispatch

        return _dispatch.transpose(volumes, geometry)
