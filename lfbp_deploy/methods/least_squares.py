"""Least squares, min |A x - y|^2, by Nesterov's accelerated gradient descent. With a bound at 0, it is FISTA.

    x = max(z - A'(A z - y) / L, 0),   t' = (1 + sqrt(1 + 4 t^2)) / 2,   z = x + (t - 1) / t' * (x - x before)

L is the largest eigenvalue of A'A (Nesterov, 1983; Beck and Teboulle, 2009).
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.containment import Containment
from lfbp_deploy.methods.method import Method

DEFAULT_ITERATIONS = 50
_POWER_STEPS = 4  # the bound is then within a few percent


class LeastSquares:
    def __init__(self, geometry: Geometry, backend: str | Backend) -> None:
        self._projector = Projector(choose_backend(backend, geometry, projecting=True), geometry)
        self._shape = geometry.volume.shape
        self._step = np.float32(1 / self._largest_eigenvalue())

    def _largest_eigenvalue(self) -> float:
        """An upper bound, since a step past the true one diverges. It holds for any non-negative matrix."""
        probe, bound = np.ones((1, *self._shape), dtype=np.float32), np.inf
        for _ in range(_POWER_STEPS):
            image = self._projector.adjoint(self._projector.forward(probe))
            bound = min(bound, float((image / probe).max()))
            if not bound > 0:
                raise LfbpError("No ray crosses the volume. Check the geometry with `lfbp inspect --draw`.")
            probe = np.maximum(image / image.max(), 1e-3)
        return bound

    def iterates(self, measured: Float32, *, nonnegative: bool) -> Iterator[Float32]:
        """The volumes (batch, z, y, x) after each iteration, from (batch, views, rows, columns)."""
        volumes = ahead = np.zeros((len(measured), *self._shape), dtype=np.float32)
        pace = 1.0
        while True:
            residual = self._projector.forward(ahead)
            residual -= measured
            latest = ahead - self._step * self._projector.adjoint(residual)
            if nonnegative:
                np.maximum(latest, 0, out=latest)
            last_pace, pace = pace, (1 + (1 + 4 * pace**2) ** 0.5) / 2
            ahead = latest + (last_pace - 1) / pace * (latest - volumes)
            volumes = latest
            yield volumes


class Nesterov(Method):
    def __init__(self, geometry: Geometry, *, iterations: int, nonnegative: bool, backend: str | Backend) -> None:
        if iterations < 1:
            raise LfbpError(f"The number of iterations must be 1 or more, not {iterations}.")
        self.geometry, self._iterations, self._nonnegative = geometry, iterations, nonnegative
        self.backend = choose_backend(backend, geometry, projecting=True)

    def run(self, measured: Float32) -> Float32:
        if not np.isfinite(measured).all():
            raise LfbpError("The projections hold NaN or infinity. `lfbp reconstruct` repairs such pixels.")
        Containment(self.backend, self.geometry).check(measured)
        iterates = LeastSquares(self.geometry, self.backend).iterates(measured[None], nonnegative=self._nonnegative)
        with progress("Iterating", self._iterations) as advance:
            for volumes in islice(iterates, self._iterations):
                volume: Float32 = volumes[0]
                advance(1)
        return volume

    def provenance(self) -> dict[str, Any]:
        settings = {"iterations": self._iterations, "nonnegative": self._nonnegative}
        return {"method": "nesterov", **settings, "backend": self.backend.name}

    def needs(self, what: str) -> str:
        return f"Nesterov needs {what}"
