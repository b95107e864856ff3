"""What the backends on ASTRA's CUDA code share: its geometry dictionaries, and its scale against ours."""

import ctypes
import sys
import threading
from abc import abstractmethod
from contextlib import suppress
from functools import cache, cached_property
from typing import Any

import numpy as np

from lfbp_core.geometry.vectors import Geometry, VolumeGrid, reframe, rows_seen, split_vectors
from lfbp_core.operators.backend import Backend
from lfbp_core.operators.projector import ray_density
from lfbp_core.support.arrays import Float32, length
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks

_GPU_SPEED = 20.0
_PIECE_BYTES = 2**28  # enough to keep a GPU busy
_ROWS_PER_SLICE = 4  # sums the interpolated profile to within 1%
# ASTRA copies each launch's geometry into the GPU's one constant memory, and takes no lock of its own.
_ONE_LAUNCH = threading.Lock()
# The host's copying for a batch of slices takes twice as long as all of the `cpu` backend's work.
_SPEED_IN_2D = 0.5


@cache
def has_nvidia_driver() -> bool:
    """Much quicker than importing ASTRA to ask."""
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _finely_sliced(geometry: Geometry) -> Geometry:
    """A 2D geometry, with thin rows that cover the slice's whole projection. Its height goes as 1 / L."""
    depths = np.clip(geometry.corner_shadows[:, 2], 0.1, None)
    steps = geometry.volume.voxel_size[0] * geometry.magnification / (_ROWS_PER_SLICE * depths.max())
    vectors = geometry.vectors.copy()
    vectors[:, 9:12] *= (steps / length(vectors[:, 9:12]))[:, None]
    rows = 2 * int(np.ceil(_ROWS_PER_SLICE * depths.max() / depths.min())) + 1
    return Geometry(geometry.beam, vectors, (rows, geometry.detector_shape[1]), geometry.volume)


def _middle_is_seen(geometry: Geometry) -> bool:
    shadows = geometry.matrices @ np.array([*geometry.volume.center[::-1], 1.0])
    pixels = shadows[:, 1::-1] / np.maximum(shadows[:, 2:], 1e-9)
    return bool(((pixels > -0.5) & (pixels < np.subtract(geometry.detector_shape, 0.5))).all(axis=1).any())


class CudaBackend(Backend):
    """A base for backends on ASTRA's 3D CUDA kernels, or on any with their layout and scale. Write `run_cuda`.

    ASTRA's projection is ray-driven, so its transpose has the right scale but is not exact.
    """

    @staticmethod
    def astra_geometries(geometry: Geometry) -> tuple[dict[str, Any], dict[str, Any]]:
        """The volume and the projection geometry, for ASTRA's 3D code."""
        grid = geometry.volume
        window: dict[str, float] = {}
        for axis, count, size, middle in zip("ZYX", grid.shape, grid.voxel_size, grid.center, strict=True):
            window |= {f"WindowMin{axis}": middle - count * size / 2, f"WindowMax{axis}": middle + count * size / 2}
        volume = dict(zip(("GridSliceCount", "GridRowCount", "GridColCount"), grid.shape, strict=True))
        detector = dict(zip(("DetectorRowCount", "DetectorColCount"), geometry.detector_shape, strict=True))
        kind = "cone_vec" if geometry.beam == "cone" else "parallel3d_vec"
        return {**volume, "option": window}, {"type": kind, **detector, "Vectors": geometry.vectors.copy()}

    @staticmethod
    def lies_in_plane(geometry: Geometry) -> bool:
        """Whether this is a 2D scan whose slice is exactly what the detector's row sees."""
        return geometry.is_2d and bool(np.abs(geometry.corner_shadows[:, 1]).max() < 1e-6)

    @abstractmethod
    def run_cuda(self, forward: bool, geometry: Geometry, volume: Float32, sinogram: Float32) -> None:
        """Overwrite `sinogram` (rows, views, columns) if `forward`, or else `volume`, in ASTRA's own scale."""

    def speed(self, geometry: Geometry | None) -> float:
        if not has_nvidia_driver():
            return 0.02
        return _SPEED_IN_2D if geometry is not None and geometry.is_2d else _GPU_SPEED

    def why_unsupported(self, geometry: Geometry) -> str | None:
        return self._fault

    @cached_property
    def _fault(self) -> str | None:
        """A kernel that cannot be launched, as on a card too new or too old for it, gives zeros and no error."""
        rays = [[0, 50, 0, 0, -50, 0, 2, 0, 0, 0, 0, 2], [50, 0, 0, -50, 0, 0, 0, -2, 0, 0, 0, 2]]
        trial = Geometry("cone", np.array(rays), (8, 8), VolumeGrid((3, 3, 3), (1, 1, 1)))
        volume = np.zeros((1, 3, 3, 3), dtype=np.float32)
        with suppress(LfbpError):
            CudaBackend.add_backprojection(self, np.ones((1, 2, 8, 8), dtype=np.float32), trial, volume)
        if np.allclose(volume, len(rays), rtol=0.1):
            return None
        log.warning("The backend '%s' is not used, since the GPU failed a trial. Check its driver.", self.name)
        return "the GPU gave a wrong answer to a known back-projection"

    def _run(self, forward: bool, geometry: Geometry, given: Float32) -> Float32:
        shape = (geometry.detector_shape[0], geometry.views, geometry.detector_shape[1])
        result = np.full(shape if forward else geometry.volume.shape, np.nan, dtype=np.float32)
        given = np.require(given, requirements=("C", "W", "A"))
        with _ONE_LAUNCH:
            self.run_cuda(forward, geometry, *((given, result) if forward else (result, given)))
        return result

    def _checked(self, forward: bool, geometry: Geometry, given: Float32) -> Float32:
        """Guard against ASTRA's silent failures.

        After one, the NaNs in the output are still there, or an input of ones gives only zeros.
        """
        result = self._run(forward, geometry, given)
        unwritten = np.isnan(result.max()) and np.isfinite(given).all()
        if not unwritten and not result.any() and given.any() and _middle_is_seen(geometry):
            unwritten = not self._run(forward, geometry, np.ones_like(given)).any()
        if unwritten:
            raise LfbpError(
                f"The backend '{self.name}' left its output unwritten, as it does when the GPU fails or runs out "
                "of memory. Lower --memory, or use the backend 'cpu'."
            )
        return result

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        # ASTRA weighs by (voxel volume / pixel area) * (D / L)^2, and we by (L0 / L)^2.
        area = length(np.cross(*split_vectors(geometry)[2:]))
        factors = (area / (np.prod(geometry.volume.voxel_size) * geometry.magnification**2)).astype(np.float32)
        # ASTRA overwrites its output, so it gets a copy. Pieces no larger than the views keep that within the
        # budget.
        for slices in chunks(volumes.shape[1], min(filtered[0].nbytes, _PIECE_BYTES) // volumes[0, 0].nbytes):
            piece = geometry.with_volume(geometry.volume.slab(slices))
            rows = rows_seen(piece)
            piece = reframe(piece, rows=rows)
            for views, volume in zip(filtered, volumes, strict=True):
                sinogram = np.multiply(views[:, rows].swapaxes(0, 1), factors[:, None], order="C")
                volume[slices] += self._checked(False, piece, sinogram)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        sampled = _finely_sliced(geometry) if self.lies_in_plane(geometry) else geometry
        views = np.stack([self._checked(True, sampled, volume).swapaxes(0, 1) for volume in volumes])
        views /= ray_density(sampled)
        return np.ascontiguousarray(views if sampled is geometry else views.sum(axis=2, keepdims=True))
