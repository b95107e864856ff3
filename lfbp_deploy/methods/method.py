"""The one interface behind which every way of reconstructing stands."""

import math
from abc import ABC, abstractmethod
from typing import Any

from lfbp_core import Backend, Geometry, VolumeGrid
from lfbp_core.overhang.detection import ReadViews
from lfbp_core.overhang.frame import Frame, frame_for, overhang_of
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log
from lfbp_deploy.iterative.trust import Fit

_SCAN_COPIES = 5  # the scan, a projection, its filtered residual, and the backend's own layouts of two
_VOLUME_COPIES = 6  # the last two images, the next, an update, and the backend's own layouts of two


class Method(ABC):
    """Reconstructs the scans of one geometry on one backend."""

    geometry: Geometry
    backend: Backend
    extent: VolumeGrid | None = None  # the whole volume, if `geometry` has only a part of it
    held_bytes = 0  # a model's graphs
    fit: Fit | None = None  # of the latest image, if the method has a prior

    @abstractmethod
    def run(self, measured: Float32) -> Float32:
        """Attenuation per unit length (z, y, x), from line integrals (views, rows, columns)."""

    @abstractmethod
    def provenance(self) -> dict[str, Any]:
        """What an output's header should say of the method."""

    @abstractmethod
    def needs(self, what: str) -> str:
        """A clause for messages, such as "Nesterov needs" and then `what`."""

    def note_fit(self, fit: Fit) -> None:
        self.fit = fit
        if not fit.explains:
            log.warning(
                "The image does not explain the scan: it leaves a residual of %s. Check the axis, the direction "
                "of rotation, the distances and the flat field, and compare the image with a classical filter's.",
                fit,
            )

    def frame(self, read: ReadViews) -> Frame:
        """The working grid for the scan that `read` gives: the volume, and the halo that it needs."""
        return frame_for(self.geometry, overhang_of(self.geometry, read, self.extent), self.extent)

    def memory_needed(self, frame: Frame) -> int:
        """Bytes for `run`, with its input and its result."""
        scan, volume = math.prod(self.geometry.projection_shape), math.prod(frame.geometry.volume.shape)
        copies = _SCAN_COPIES + (frame.mask is not None) + 2 * frame.has_outside
        return self.held_bytes + 4 * (copies * scan + _VOLUME_COPIES * volume)
