"""The contract of a back-projection engine, and how one is chosen."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core.geometry.array_shapes import as_projections, as_volume
from lfbp_core.geometry.vectors import Geometry
from lfbp_core.loading import GeometrySource, load_geometry
from lfbp_core.operators.projector import Projector
from lfbp_core.operators.weighted import WeighingEngine, needs_weighing
from lfbp_core.plugins.registry import Catalogue
from lfbp_core.support.arrays import Float32
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.messages import log
from lfbp_core.support.windows import check_windows_runtime


class Backend(ABC):
    """A back-projection engine.

    Callers use `backproject`, `transpose` and `project`, which check their input. A plugin sets `name`
    and writes `add_backprojection`; with `compute_transpose` too, it can train and iterate.
    """

    name: ClassVar[str]
    whole_sinograms: ClassVar[bool] = False
    """Whether a few views cost nearly as much as all. Large scans then come in thin slabs, not in groups."""

    def why_unavailable(self) -> str | None:
        """Why this machine cannot run the backend at all, or None if it can."""
        return None

    def why_unsupported(self, geometry: Geometry) -> str | None:
        """Why it cannot handle this geometry here, or None if it can."""
        return None

    def speed(self, geometry: Geometry | None) -> float:
        """Rough speed on this machine, where `cpu` is 1. `auto` tries the highest first."""
        return 0.0

    @abstractmethod
    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        """Add the back-projection of `filtered` (batch, views, rows, columns) to `volumes` (batch, z, y, x).

        Both are C-contiguous float32. `filtered` may be read-only.
        """

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        """The transpose of back-projection, from (batch, z, y, x) to (batch, views, rows, columns)."""
        raise LfbpError(f"The backend '{self.name}' cannot project. Use the backend 'cpu'.")

    @property
    def can_project(self) -> bool:
        return type(self).compute_transpose is not Backend.compute_transpose

    def backproject(self, filtered: ArrayLike, geometry: GeometrySource) -> Float32:
        """The volume (z, y, x) from views (views, rows, columns); in 2D, also (y, x) from (views, columns).

        Each voxel sums the bilinear samples at its shadows, times (L0 / L)^2. Nothing else is scaled.
        """
        geometry = load_geometry(geometry)
        require(self, geometry)
        volumes = np.zeros((1, *geometry.volume.shape), dtype=np.float32)
        self.add_backprojection(as_projections(filtered, geometry.projection_shape)[None], geometry, volumes)
        return volumes[0, 0] if np.ndim(filtered) == 2 and geometry.is_2d else volumes[0]

    def transpose(self, volume: ArrayLike, geometry: GeometrySource) -> Float32:
        """The transpose of `backproject`, as gradients need it. Shapes are those of `backproject`, reversed."""
        geometry = load_geometry(geometry)
        require(self, geometry)
        views = self.compute_transpose(as_volume(volume, geometry)[None], geometry)[0]
        return views[:, 0] if np.ndim(volume) == 2 and geometry.is_2d else views

    def project(self, volume: ArrayLike, geometry: GeometrySource) -> Float32:
        """Line integrals (views, rows, columns) through a volume in attenuation per unit length."""
        geometry = load_geometry(geometry)
        require(self, geometry)
        views = Projector(self, geometry).forward(as_volume(volume, geometry)[None])[0]
        return views[:, 0] if np.ndim(volume) == 2 and geometry.is_2d else views


BACKENDS: Catalogue[Backend] = Catalogue("lfbp_backends", "backend", Backend)


def _obstacle(backend: Backend, geometry: Geometry | None) -> str | None:
    return backend.why_unavailable() or (backend.why_unsupported(geometry) if geometry else None)


def require(backend: Backend, geometry: Geometry | None) -> Backend:
    if reason := _obstacle(backend, geometry):
        raise LfbpError(f"The backend '{backend.name}' cannot be used: {reason}. Use the backend 'cpu'.")
    return backend


def get_backend(name: str = "auto", geometry: GeometrySource | None = None, *, projecting: bool = False) -> Backend:
    """The named backend, or with `auto` the fastest one that runs here and supports `geometry`.

    With `projecting`, it must also be able to project.
    """
    return choose_backend(name, None if geometry is None else load_geometry(geometry), projecting=projecting)


def choose_backend(
    wanted: str | Backend, geometry: Geometry | None, *, projecting: bool = False, filtered: bool = False
) -> Backend:
    """filtered: it is to do a filtered back-projection, which for a helix takes weights for each voxel."""
    check_windows_runtime()
    weighing = filtered and geometry is not None and needs_weighing(geometry)
    if not isinstance(wanted, str) or wanted.strip().lower() != "auto":
        backend = require(BACKENDS.find(wanted) if isinstance(wanted, str) else wanted, geometry)
        if projecting and isinstance(wanted, str) and not backend.can_project:
            raise LfbpError(f"The backend '{wanted}' cannot project, which this needs. Use the backend 'cpu'.")
        if weighing and not isinstance(backend, WeighingEngine):
            raise LfbpError(
                f"The backend '{backend.name}' cannot weight each voxel, as filtered back-projection of a helix "
                "needs. Use the backend 'cpu', or --method tv."
            )
        return backend

    def speed(backend: Backend) -> float:
        try:
            return float(backend.speed(geometry))
        except Exception as error:  # one plugin's fault must not stop the others
            log.warning("The backend '%s' fails to state its speed, so it comes last: %s", backend.name, error)
            return -1.0

    for backend in sorted(BACKENDS.values(), key=speed, reverse=True):
        try:
            able = (backend.can_project or not projecting) and (isinstance(backend, WeighingEngine) or not weighing)
            if able and not _obstacle(backend, geometry):
                return backend
        except Exception:  # one plugin's fault must not stop the others; `lfbp plugins` shows it
            continue
    raise LfbpError("No backend can run here. `lfbp plugins` says why.")
