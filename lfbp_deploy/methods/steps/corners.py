"""`--skip-corners`: the voxels outside the cylinder that the scan measures from every direction."""

from dataclasses import dataclass

import numpy as np

from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.steps.step import State, Step
from lfbp_deploy.methods.workspace.arrays import Computed
from lfbp_deploy.methods.workspace.workspace import Workspace


@dataclass(frozen=True)
class ZeroCorners(Step):
    """x = 0, further than `radius` from the z axis. It works in place, so it must be the last step."""

    radius: float

    def apply(self, space: Workspace, state: State) -> None:
        image = state.image
        _, y, x = space.geometry.volume.coordinates()
        assert image is not None
        outside = np.hypot(y[:, None], x) > self.radius

        def zeroed(slices: slice) -> Float32:
            slab = image[slices]
            np.copyto(slab, 0, where=outside)
            return slab

        state.image = Computed(image.shape, zeroed)
