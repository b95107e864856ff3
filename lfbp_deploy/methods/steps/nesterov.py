"""Weighted least squares by Nesterov's accelerated gradient descent (1983). With a bound at 0, it is FISTA.

    x = max(z + A' M (y - A z) / L, 0)
    t' = (1 + sqrt(1 + 4 t^2)) / 2
    z = x + (t - 1) / t' * (x - previous x)

M weights the rays, and L is the largest eigenvalue of A'A.
"""

from dataclasses import dataclass

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32
from lfbp_core.support.listening import progress
from lfbp_deploy.methods.steps.step import State, Step, weigh
from lfbp_deploy.methods.workspace.arrays import Computed, Stack
from lfbp_deploy.methods.workspace.workspace import Workspace

_POWER_STEPS = 4  # the bound is then within a few percent


def filled(space: Workspace, value: float) -> Stack:
    """A volume with the same value in every voxel."""
    shape = space.geometry.volume.shape
    return Computed(shape, lambda slices: np.full((slices.stop - slices.start, *shape[1:]), value, np.float32))


def _largest_eigenvalue(space: Workspace) -> float:
    """By power iteration. A step past the true L diverges, so this gives Collatz and Wielandt's upper bound."""
    probe = filled(space, 1)
    bound = np.inf
    projected = space.new(space.geometry.projection_shape)

    def keep(part: slice, views: Float32) -> None:
        projected[part] = space.projector(part).before_backprojection(views)

    for _ in range(_POWER_STEPS):
        space.map_projections(probe, keep)
        image = space.stored_volume("Back-projecting", space.backprojection(projected, None))

        def peaks(slices: slice, image: Stack = image, probe: Stack = probe) -> tuple[float, float]:
            values = image[slices]
            return float((values).max()), float((values / probe[slices]).max())

        peak, ratio = np.max(space.run("Choosing the step", peaks, space.slabs()), axis=0).tolist()
        if not (bound := min(bound, ratio)) > 0:
            raise LfbpError("No ray crosses the volume. Check the geometry with `lfbp inspect --draw`.")
        probe = space.map_voxels(
            "Choosing the step", lambda values, peak=peak: np.maximum(values / peak, 1e-3), image
        )
    return bound


@dataclass(frozen=True)
class Nesterov(Step):
    iterations: int
    nonnegative: bool
    shows_progress: bool = True
    projects = needs_every_view = True
    view_buffers, volume_buffers = 2, 4

    def apply(self, space: Workspace, state: State) -> None:
        views = state.views
        weights = state.ray_weights
        step_size = np.float32(1 / _largest_eigenvalue(space))
        image = ahead = filled(space, 0) if state.image is None else state.image
        gradient = space.new(views.shape)
        t = 1.0
        state.image = None
        state.image_views = None

        def keep_gradient(part: slice, projected: Float32) -> None:
            residual = (views[part] - projected) * step_size
            weigh(space, weights, residual, part)
            gradient[part] = space.projector(part).before_backprojection(residual)

        with progress("Iterating", self.iterations, shown=self.shows_progress) as advance:
            for _ in range(self.iterations):
                space.map_projections(ahead, keep_gradient)
                previous = image
                image = space.stored_volume("Back-projecting", space.backprojection(gradient, ahead))
                if self.nonnegative:
                    image = space.map_voxels("Clipping", lambda values: np.maximum(values, 0), image)
                next_t = (1 + (1 + 4 * t**2) ** 0.5) / 2
                momentum, t = (t - 1) / next_t, next_t
                ahead = space.map_voxels(
                    "Adding momentum", lambda x, old, m=momentum: x + m * (x - old), image, previous
                )
                advance(1)
        state.image = image
