"""Filtered back-projection, x = A' B y: FBP in 2D, and FDK (Feldkamp, Davis and Kress, 1984) in cone beam.

B weights and filters each view alone, and A' adds each view to each voxel alone. So views may come in any groups,
and the volume may be made in any pieces.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.fbp.weights import ClassicalWeights, classical_weights
from lfbp_core.geometry.helix import helix_of
from lfbp_core.operators.backend import choose_backend
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.silhouette import ReadViews
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.messages import log
from lfbp_deploy.methods.filtering import FilterStage, Ramp, voxel_footprint
from lfbp_deploy.methods.method import Method

_HALF_TURN = 0.98 * np.pi  # less a view or two, which no one would miss


class DirectMethod(Method):
    """`stage` is B, classical or learned. `widened` is the geometry of the views that it gives."""

    def __init__(
        self,
        geometry: Geometry,
        stage: FilterStage,
        backend: str | Backend,
        provenance: Mapping[str, Any],
        held: int = 0,
    ) -> None:
        self.geometry, self.filter, self._provenance = geometry, stage, provenance
        self.held_bytes = held
        self.widened = stage.widened(geometry)
        self.backend = choose_backend(backend, self.widened)

    def add_views(self, views: Float32, indices: Indices, volume: Float32) -> None:
        """Add the share of some views (n, rows, columns) to `volume`."""
        self.backend.add_backprojection(
            self.filter(views, indices)[None], self.widened.select_views(indices), volume[None]
        )

    def run(self, measured: Float32) -> Float32:
        volume = np.zeros(self.geometry.volume.shape, dtype=np.float32)
        filtered = self.filter(measured, np.arange(len(measured)))
        self.backend.add_backprojection(filtered[None], self.widened, volume[None])
        return volume

    def provenance(self) -> dict[str, Any]:
        return {**self._provenance, "backend": self.backend.name}

    def needs(self, what: str) -> str:
        return f"filtered back-projection needs {what}"

    def frame(self, read: ReadViews) -> Frame:
        return Frame(self.geometry)

    def memory_needed(self, frame: Frame) -> int:
        views = math.prod(self.geometry.projection_shape) + math.prod(self.widened.projection_shape)
        return self.held_bytes + 4 * (views + math.prod(self.geometry.volume.shape))


def windowed_fbp(
    geometry: Geometry, weights: ClassicalWeights, name: str, *, cutoff: float, backend: str | Backend
) -> DirectMethod:
    stage = FilterStage(Ramp(weights, name, cutoff, voxel_footprint(geometry)), weights.margins)
    return DirectMethod(geometry, stage, backend, {"method": "fbp", "filter": name, "cutoff": cutoff})


def check_not_helical(geometry: Geometry) -> None:
    if helix_of(geometry):
        raise LfbpError("The scan is helical, which filtered back-projection cannot handle. Use --method tv.")


def classical_fbp(geometry: Geometry, name: str, *, cutoff: float, backend: str | Backend) -> DirectMethod:
    """`windowed_fbp`, with a warning where the scan does not suit it."""
    check_not_helical(geometry)
    weights = classical_weights(geometry)
    if not weights.orbit.level:
        log.warning("This orbit has no textbook filter, so grey values are rough. A trained model does better.")
    elif weights.orbit.coverage < _HALF_TURN:
        log.warning(
            "The views cover only %.0f degrees, so some edges are lost.", np.rad2deg(weights.orbit.coverage)
        )
    return windowed_fbp(geometry, weights, name.lower(), cutoff=cutoff, backend=backend)
