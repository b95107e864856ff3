"""Every geometry through tomosipo, which needs a GPU."""

import threading
from collections import OrderedDict
from typing import Any

from lfbp_core import CudaBackend, Geometry, LfbpError
from lfbp_core.support.arrays import Float32

CACHED_OPERATORS = 16


class TomosipoBackend(CudaBackend):
    name = "tomosipo"

    def __init__(self) -> None:
        self._operators: OrderedDict[Any, Any] = OrderedDict()
        self._lock = threading.Lock()

    def why_unavailable(self) -> str | None:
        try:
            import astra
            import tomosipo
        except (ImportError, OSError) as error:
            return f"it needs ASTRA, and tomosipo 0.7 from github.com/cicwi/tomosipo ({error})"
        if tuple(int(part) for part in tomosipo.__version__.split(".")[:2]) < (0, 7):
            return f"tomosipo {tomosipo.__version__} predates NumPy 2; install 0.7"
        return None if astra.use_cuda() else "tomosipo needs an NVIDIA GPU, and there is none"

    def speed(self, geometry: Geometry | None) -> float:
        return 0.9 * super().speed(geometry)  # the same kernels as `astra`, through one more layer

    def _operator(self, geometry: Geometry) -> Any:
        import astra
        import tomosipo

        key = (geometry.beam, geometry.detector_shape, geometry.volume, geometry.vectors.tobytes())
        if key not in self._operators:
            self._operators[key] = tomosipo.operator(*map(tomosipo.from_astra, self.astra_geometries(geometry)))
        self._operators.move_to_end(key)
        if len(self._operators) > CACHED_OPERATORS:  # tomosipo never frees a projector itself
            astra.projector3d.delete(self._operators.popitem(last=False)[1].astra_projector)
        return self._operators[key]

    def run_cuda(self, forward: bool, geometry: Geometry, volume: Float32, sinogram: Float32) -> None:
        if reason := self.why_unavailable():  # ASTRA itself would kill the process
            raise LfbpError(f"{reason}. Use the backend 'cpu'.")
        with self._lock:
            operator = self._operator(geometry)
            if forward:
                operator(volume, out=sinogram)
            else:
                operator.T(sinogram, out=volume)
