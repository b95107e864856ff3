"""Least squares by Nesterov's accelerated gradient descent."""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.geometry.array_shapes import as_projections
from lfbp_core.operators.backend import choose_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32
from lfbp_deploy.messages import progress
from lfbp_deploy.methods.containment import Containment

_POWER_STEPS = 4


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

    def iterates(self, measured: Float32, nonnegative: bool) -> Iterator[Float32]:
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


def nesterov(
    projections: ArrayLike,
    geometry: Geometry,
    *,
    iterations: int = 50,
    nonnegative: bool = False,
    backend: str | Backend = "auto",
) -> Float32:
    """The least-squares volume after `iterations`. Shapes and units are those of `Reconstructor.reconstruct`."""
    measured = as_projections(projections, geometry.projection_shape)
    if iterations < 1:
        raise LfbpError(f"The number of iterations must be 1 or more, not {iterations}.")
    if not np.isfinite(measured).all():
        raise LfbpError("The projections hold NaN or infinity. `lfbp reconstruct` repairs such pixels.")
    engine = choose_backend(backend, geometry, projecting=True)
    Containment(engine, geometry).check(measured)
    with progress("Iterating", iterations) as advance:
        for volumes in islice(LeastSquares(geometry, engine).iterates(measured[None], nonnegative), iterations):
            volume: Float32 = volumes[0]
            advance(1)
    return volume[0] if np.ndim(projections) == 2 and geometry.is_2d else volume
