"""Every geometry on a GPU, and 2D ones on a CPU."""

from lfbp_core import CudaBackend, Geometry, LfbpError
from lfbp_core.support.arrays import Float32

from ._algorithms import run_algorithm
from ._planar import PlanarOperator


def _has_gpu() -> bool:
    import astra

    return bool(astra.use_cuda())  # has_feature("cuda") is true without one


class AstraBackend(CudaBackend):
    name = "astra"

    def why_unavailable(self) -> str | None:
        try:
            import astra  # noqa: F401
        except (ImportError, OSError) as error:
            return f"ASTRA cannot be imported ({error}); it comes with the extra 'astra'"
        return None

    def why_unsupported(self, geometry: Geometry) -> str | None:
        if _has_gpu():
            return super().why_unsupported(geometry)
        if self.lies_in_plane(geometry):
            return None
        return "ASTRA needs an NVIDIA GPU for a 3D geometry, and there is none"

    def speed(self, geometry: Geometry | None) -> float:
        # A driver alone is not a GPU, and ASTRA's CPU code is far slower than ours.
        usable = super().speed(geometry) > 1 and self.why_unavailable() is None and _has_gpu()
        return super().speed(geometry) if usable else 0.02

    def _planar(self, geometry: Geometry) -> PlanarOperator | None:
        if reason := self.why_unsupported(geometry):  # ASTRA itself would kill the process
            raise LfbpError(f"{reason}. Use the backend 'cpu'.")
        return None if _has_gpu() else PlanarOperator(geometry)

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        if planar := self._planar(geometry):
            planar.add_backprojection(filtered[:, :, 0], volumes[:, 0])
        else:
            super().add_backprojection(filtered, geometry, volumes)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        if planar := self._planar(geometry):
            return planar.transpose(volumes[:, 0])[:, :, None]
        return super().compute_transpose(volumes, geometry)

    def run_cuda(self, forward: bool, geometry: Geometry, volume: Float32, sinogram: Float32) -> None:
        grid, rays = self.astra_geometries(geometry)
        run_algorithm("FP3D_CUDA" if forward else "BP3D_CUDA", (grid, volume), (rays, sinogram))
