"""Least squares as a method. `lfbp_core.operators.descent` has its equations."""

from itertools import islice
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError, VolumeGrid
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.descent import LeastSquares
from lfbp_core.overhang.outside import start_from
from lfbp_core.support.arrays import Float32
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.filtering import check_finite
from lfbp_deploy.methods.method import Method

DEFAULT_ITERATIONS = 50


class Nesterov(Method):
    def __init__(
        self,
        geometry: Geometry,
        *,
        iterations: int,
        nonnegative: bool,
        backend: str | Backend,
        extent: VolumeGrid | None = None,
    ) -> None:
        if iterations < 1:
            raise LfbpError(f"The number of iterations must be 1 or more, not {iterations}.")
        self.geometry, self._iterations, self._nonnegative = geometry, iterations, nonnegative
        self.extent = extent
        self.backend = choose_backend(backend, geometry, projecting=True)

    def run(self, measured: Float32) -> Float32:
        check_finite(measured, np.arange(len(measured)))
        frame = self.frame(measured.__getitem__)
        solver = LeastSquares(frame.geometry, self.backend, frame.mask.stacked() if frame.mask else None)
        inside, _, image = start_from(frame, self.backend, measured)
        iterates = solver.iterates(
            inside[None], nonnegative=self._nonnegative, start=None if image is None else image[None]
        )
        with progress("Iterating", self._iterations) as advance:
            for volumes in islice(iterates, self._iterations):
                volume: Float32 = volumes[0]
                advance(1)
        return np.ascontiguousarray(volume[frame.crop])

    def provenance(self) -> dict[str, Any]:
        settings = {"iterations": self._iterations, "nonnegative": self._nonnegative}
        return {"method": "nesterov", **settings, "backend": self.backend.name}

    def needs(self, what: str) -> str:
        return f"Nesterov needs {what}"
