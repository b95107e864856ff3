"""The one interface behind which every way of reconstructing stands."""

import math
from abc import ABC, abstractmethod
from typing import Any

from lfbp_core import Backend, Geometry, VolumeGrid
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.silhouette import ReadViews
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log
from lfbp_deploy.iterative.trust import Fit
from lfbp_deploy.methods.framing import Framing

_EXPLAINS, _STANDS_OUT = 0.3, 1.25  # of the residual; a wrong axis leaves no more behind dense parts than elsewhere
_SCAN_COPIES = 5  # the scan, a projection, its filtered residual, and the backend's own layouts of two
_VOLUME_COPIES = 6  # the last two images, the next, an update, and the backend's own layouts of two


class Method(ABC):
    """Reconstructs the scans of one geometry on one backend."""

    geometry: Geometry
    backend: Backend
    extent: VolumeGrid | None = None  # the whole volume, if `geometry` has only a part of it
    framing = Framing()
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

    def _likely_cause(self, frame: Frame, fit: Fit) -> str:
        if fit.negative > _EXPLAINS * fit.residual:
            return (
                "Some line integrals are negative, which an image without negative voxels cannot give. That comes "
                "of phase contrast, or of a flat field or air level that is too dark."
            )
        if fit.dense > _STANDS_OUT:
            return "It is largest behind dense parts: metal hardens the beam or stops it. Try --beam-hardening."
        if self.framing.whole and frame.mask and self.framing.is_plate(self.geometry, self.extent):
            return "Matter outside --box may be the cause. Try a larger box."
        if frame.has_outside:
            return (
                "The object is wider than the volume, and what lies outside is only estimated. Try a wider volume."
            )
        return ""

    def note_fit(self, frame: Frame, fit: Fit) -> None:
        self.fit = fit
        if not fit.explains:
            cause = self._likely_cause(frame, fit)
            log.warning(
                "The image does not explain the scan: it leaves a residual of %s. %s the axis, the direction of "
                "rotation, the distances and the flat field. Compare the image with a classical filter's.",
                fit,
                f"{cause} If that is not it, check" if cause else "Check",
            )

    def frame(self, read: ReadViews) -> Frame:
        """The working grid for the scan that `read` gives: the volume, and the halo that it needs."""
        return self.framing.frame(self.geometry, read, self.extent)

    def memory_needed(self, frame: Frame) -> int:
        """Bytes for `run`, with its input and its result."""
        scan, volume = math.prod(self.geometry.projection_shape), math.prod(frame.geometry.volume.shape)
        copies = _SCAN_COPIES + (frame.mask is not None) + 2 * frame.has_outside
        return self.held_bytes + 4 * (copies * scan + _VOLUME_COPIES * volume)
