"""TV denoising: the x >= 0 that minimises |x - z|^2 / 2 + weight * sum |grad x|.

Beck and Teboulle's fast gradient projection (2009) finds it as x = max(z + div p, 0), where no vector of the
field p is longer than the weight. Each call goes on from the last one's p, so a few steps suffice.
"""

import numpy as np

from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.iterative.jit import compiled

STEPS = 8  # each reaches one voxel further
_F = np.float32


@compiled
def _image_of(field: Float32, target: Float32, image: Float32) -> None:
    """max(target + div field, 0). The field is zero at the last voxel of its own axis."""
    depth, height, width = target.shape
    for z in range(depth):
        for y in range(height):
            row, given, across, down = image[z, y], target[z, y], field[0, z, y], field[1, z, y]
            above, has_above = field[1, z, y - 1], _F(y > 0)
            for x in range(width):
                row[x] = given[x] + across[x] + down[x] - has_above * above[x]
            if depth > 1:
                deep, before, has_before = field[2, z, y], field[2, z - 1, y], _F(z > 0)
                for x in range(width):
                    row[x] += deep[x] - has_before * before[x]
            later = row[1:]
            for x in range(width - 1):
                later[x] = max(later[x] - across[x], _F(0))
            row[0] = max(row[0], _F(0))


@compiled
def _ascend(image: Float32, field: Float32, ahead: Float32, weight: float, momentum: float, work: Float32) -> None:
    depth, height, width = image.shape
    axes, limit, pace = len(field), _F(weight), _F(momentum)
    step, lengths = _F(1 / (4 * axes)), work[axes]
    for z in range(depth):
        for y in range(height):
            row = image[z, y]
            lengths[:] = 0
            for axis in range(axes):
                moved, start = work[axis], ahead[axis, z, y]
                beside = (row[1:], image[z, min(y + 1, height - 1)], image[min(z + 1, depth - 1), y])[axis]
                moved[width - 1] = 0
                for x in range(len(beside)):
                    moved[x] = start[x] + step * (beside[x] - row[x])
                    lengths[x] += moved[x] * moved[x]
            for x in range(width):
                lengths[x] = limit / max(np.sqrt(lengths[x]), limit)
            for axis in range(axes):
                moved, last, start = work[axis], field[axis, z, y], ahead[axis, z, y]
                for x in range(width):
                    latest = moved[x] * lengths[x]
                    start[x] = latest + pace * (latest - last[x])
                    last[x] = latest


def denoise(target: Float32, field: Float32, weight: float) -> Float32:
    """The denoised `target` (z, y, x). `field` (axes, z, y, x) is p along x, y and z, and is updated in place."""
    for axis, part in enumerate(field):
        part.swapaxes(0, 2 - axis)[-1] = 0
    image, ahead = np.empty_like(target), field.copy()
    work = np.empty((4, target.shape[2]), dtype=np.float32)
    for step in range(STEPS):
        _image_of(ahead, target, image)
        _ascend(image, field, ahead, weight, step / (step + 3), work)
    _image_of(field, target, image)
    return image
