"""The one interface behind which every way of reconstructing stands."""

import math
from abc import ABC, abstractmethod
from typing import Any

from lfbp_core import Backend, Geometry
from lfbp_core.support.arrays import Float32

_SCAN_COPIES = 5  # the scan, a projection, its filtered residual, and the backend's own layouts of two
_VOLUME_COPIES = 6  # the last two images, the next, an update, and the backend's own layouts of two


class Method(ABC):
    """Reconstructs the scans of one geometry on one backend."""

    geometry: Geometry
    backend: Backend

    @abstractmethod
    def run(self, measured: Float32) -> Float32:
        """Attenuation per unit length (z, y, x), from line integrals (views, rows, columns)."""

    @abstractmethod
    def provenance(self) -> dict[str, Any]:
        """What an output's header should say of the method."""

    @abstractmethod
    def needs(self, what: str) -> str:
        """A clause for messages, such as "Nesterov needs" and then `what`."""

    def memory_needed(self) -> int:
        """Bytes for `run`, with its input and its result."""
        scan, volume = math.prod(self.geometry.projection_shape), math.prod(self.geometry.volume.shape)
        return 4 * (_SCAN_COPIES * scan + _VOLUME_COPIES * volume)

    def halo_needed(self) -> int | None:
        """Voxels around a piece of the volume that must be made with it. None if only the whole can be made."""
        return None
