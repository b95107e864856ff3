"""Least squares, min |A x - y|^2, by Nesterov's accelerated gradient descent. With a bound at 0, it is FISTA.

    x = max(z - A' M (A z - y) / L, 0),   t' = (1 + sqrt(1 + 4 t^2)) / 2,   z = x + (t - 1) / t' * (x - x before)

M weights the rays, and L is the largest eigenvalue of A'A (Nesterov, 1983; Beck and Teboulle, 2009).
"""

from collections.abc import Iterator

import numpy as np

from lfbp_core.geometry.vectors import Geometry
from lfbp_core.operators.backend import Backend, choose_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32
from lfbp_core.support.errors import LfbpError

_POWER_STEPS = 4  # the bound is then within a few percent


class LeastSquares:
    def __init__(self, geometry: Geometry, backend: str | Backend, weights: Float32 | None = None) -> None:
        """`weights` are M, from 0 to 1, as (views, rows, columns)."""
        self._weights = weights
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

    def iterates(self, measured: Float32, *, nonnegative: bool, start: Float32 | None = None) -> Iterator[Float32]:
        """The volumes (batch, z, y, x) after each iteration, from (batch, views, rows, columns)."""
        volumes = ahead = np.zeros((len(measured), *self._shape), dtype=np.float32) if start is None else start
        pace = 1.0
        while True:
            residual = self._projector.forward(ahead)
            residual -= measured
            if self._weights is not None:
                residual *= self._weights
            latest = ahead - self._step * self._projector.adjoint(residual)
            if nonnegative:
                np.maximum(latest, 0, out=latest)
            last_pace, pace = pace, (1 + (1 + 4 * pace**2) ** 0.5) / 2
            ahead = latest + (last_pace - 1) / pace * (latest - volumes)
            volumes = latest
            yield volumes
