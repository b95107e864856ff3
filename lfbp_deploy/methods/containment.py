"""Methods that project the volume can match a scan only if the volume holds the whole object."""

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32, spread_evenly
from lfbp_core.support.messages import log

_VIEWS = 7
_MOST_OUTSIDE = 0.03  # an imperfect flat field leaves about this much in the air


class Containment:
    def __init__(self, backend: Backend, geometry: Geometry) -> None:
        self._views = spread_evenly(geometry.views, _VIEWS)
        full = np.ones((1, *geometry.volume.shape), dtype=np.float32)
        crossing = Projector(backend, geometry.select_views(self._views)).forward(full)[0] > 0
        # Rows that miss the volume altogether belong to other slices, and do no harm.
        self._inside, self._beside = crossing, crossing.any(axis=2, keepdims=True) & ~crossing

    def check(self, measured: Float32) -> None:
        """Warn if the line integrals (views, rows, columns) show matter beside the volume."""
        inside, beside = (float(measured[self._views].sum(where=rays)) for rays in (self._inside, self._beside))
        if inside > 0 and beside > _MOST_OUTSIDE * (inside + beside):
            log.warning(
                "%.0f%% of the scan's attenuation lies beside the volume, so grey values will be wrong. Passes and "
                "Nesterov need a volume that holds the whole object. Enlarge it, check the flat field, or use a "
                "method with no passes.",
                100 * beside / (inside + beside),
            )
