"""The contract of a back-projection engine, and how one is chosen."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ._errors import LfbpError, dimensions
from ._geometry import Geometry, is_flat
from ._plugins import registry
from ._projector import Projector
from ._types import Array, Float32


def _real(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise LfbpError(f"{what} must hold real numbers, not {array.dtype}.")
    return array


def as_projections(values: ArrayLike, shape: tuple[int, int, int]) -> Float32:
    """`values` as contiguous float32 of `shape`, (views, rows, columns). One row may come without its axis."""
    array = _real(values, "Projections")
    array = array[:, None] if array.ndim == 2 and shape[1] == 1 else array
    if array.ndim != 3:
        raise LfbpError(f"Projections must be (views, rows, columns), {shape}, not {array.shape}.")
    check_scan_shape(array.shape, shape)
    return np.ascontiguousarray(array, dtype=np.float32)


def check_scan_shape(found: tuple[int, ...], expected: tuple[int, ...], owner: str = "the geometry") -> None:
    if found[1:] != expected[1:]:
        hint = " Are rows and columns swapped? See --transpose." if found[:0:-1] == expected[1:] else ""
        raise LfbpError(
            f"The scan's detector shape is {dimensions(found[1:])} (rows x columns), "
            f"but {owner} has {dimensions(expected[1:])}.{hint}"
        )
    if found[0] != expected[0]:
        raise LfbpError(f"The scan has {found[0]} views, but {owner} has {expected[0]}.")


def as_volume(values: ArrayLike, geometry: Geometry) -> Float32:
    array = _real(values, "A volume")
    array = array[None] if array.ndim == 2 else array
    if array.shape != geometry.volume.shape:
        raise LfbpError(
            f"The volume is {dimensions(array.shape)}, but the geometry has {dimensions(geometry.volume.shape)}."
        )
    return np.ascontiguousarray(array, dtype=np.float32)


class Backend(ABC):
    """A back-projection engine.

    Callers use `backproject`, `transpose` and `project`, which check their input. A plugin sets `name`
    and writes `add_backprojection`; with `compute_transpose` too, it can train and iterate.
    """

    name: ClassVar[str]

    def why_unavailable(self) -> str | None:
        """Why this machine cannot run the backend at all, or None if it can."""
        return None

    def why_unsupported(self, geometry: Geometry) -> str | None:
        """Why it cannot handle this geometry here, or None if it can."""
        return None

    def speed(self) -> float:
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

    def backproject(self, filtered: ArrayLike, geometry: Geometry) -> Float32:
        """The volume (z, y, x) from views (views, rows, columns); in 2D, also (y, x) from (views, columns).

        Each voxel sums the bilinear samples at its shadows, times (L0 / L)^2. Nothing else is scaled.
        """
        require(self, geometry)
        volumes = np.zeros((1, *geometry.volume.shape), dtype=np.float32)
        self.add_backprojection(as_projections(filtered, geometry.projection_shape)[None], geometry, volumes)
        return volumes[0, 0] if np.ndim(filtered) == 2 and is_flat(geometry) else volumes[0]

    def transpose(self, volume: ArrayLike, geometry: Geometry) -> Float32:
        """The transpose of `backproject`, as gradients need it. Shapes are those of `backproject`, reversed."""
        require(self, geometry)
        views = self.compute_transpose(as_volume(volume, geometry)[None], geometry)[0]
        return views[:, 0] if np.ndim(volume) == 2 and is_flat(geometry) else views

    def project(self, volume: ArrayLike, geometry: Geometry) -> Float32:
        """Line integrals (views, rows, columns) through a volume in attenuation per unit length."""
        require(self, geometry)
        views = Projector(self, geometry).forward(as_volume(volume, geometry)[None])[0]
        return views[:, 0] if np.ndim(volume) == 2 and is_flat(geometry) else views


def _obstacle(backend: Backend, geometry: Geometry | None) -> str | None:
    return backend.why_unavailable() or (backend.why_unsupported(geometry) if geometry else None)


def require(backend: Backend, geometry: Geometry | None) -> Backend:
    if reason := _obstacle(backend, geometry):
        raise LfbpError(f"The backend '{backend.name}' cannot be used: {reason}. Use the backend 'cpu'.")
    return backend


def get_backend(name: str = "auto", geometry: Geometry | None = None, *, projecting: bool = False) -> Backend:
    """The named backend, or with `auto` the fastest one that runs here and supports `geometry`.

    With `projecting`, it must also be able to project.
    """
    if name.strip().lower() != "auto":
        backend = require(registry().find("lfbp_backends", name), geometry)
        if projecting and not backend.can_project:
            raise LfbpError(f"The backend '{name}' cannot project, which this needs. Use the backend 'cpu'.")
        return backend

    def speed(backend: Backend) -> float:
        try:
            return float(backend.speed())
        except Exception:
            return -1.0

    offered: list[Backend] = [offer.value for offer in registry().offers("lfbp_backends").values()]
    for backend in sorted(offered, key=speed, reverse=True):
        try:
            if (backend.can_project or not projecting) and not _obstacle(backend, geometry):
                return backend
        except Exception:  # one plugin's fault must not stop the others; `lfbp plugins` shows it
            continue
    raise LfbpError("No backend can run here. `lfbp plugins` says why.")


def choose_backend(backend: str | Backend, geometry: Geometry, projecting: bool = False) -> Backend:
    if isinstance(backend, str):
        return get_backend(backend, geometry, projecting=projecting)
    return require(backend, geometry)
