"""Tells the user when a volume that was made without `--metal` may need it."""

import numpy as np

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Float32, binned, ceil_div, dilated
from lfbp_core.support.messages import log
from lfbp_deploy.metal.segmenting import greys_in
from lfbp_deploy.methods.iterative.smoothing import smoothed

_SLICES, _SIDE, _LEAST_SIDE = 32, 512, 32
_LEAST_RATIO = 5.0  # of the metal's grey to the matrix's
_LEAST_LINE = 0.7  # the line integral through the metal; less hardens a beam little
_STREAKED = 0.1  # the matrix's deviation, over its grey
_CLEAR = 4  # voxels from the metal and from the matrix's edge


def has_metal_streaks(image: Float32, voxel: float) -> bool:
    """For one slice (y, x) of ordinary CT."""
    y, x = np.ogrid[-1 : 1 : 1j * image.shape[0], -1 : 1 : 1j * image.shape[1]]
    volume = image[None]
    seen = np.hypot(y, x)[None] < 0.95
    if (greys := greys_in(volume, seen)) is None or greys.metal < _LEAST_RATIO * greys.matrix:
        return False
    metal = seen & (volume > greys.threshold)
    body = smoothed(np.minimum(volume, 2 * greys.matrix), 4) > greys.matrix / 2
    matrix = seen & ~dilated(metal | ~body, _CLEAR)
    line = voxel * max(float((volume * metal).sum(axis=axis).max()) for axis in (1, 2))
    if line < _LEAST_LINE or matrix.sum() < metal.sum():
        return False
    return bool(smoothed(volume, 1)[matrix].std() > _STREAKED * greys.matrix)


class MetalAdvice:
    """Looks at some slices as they are written, and judges the one with the most dense matter."""

    def __init__(self, grid: VolumeGrid) -> None:
        self._grid = grid
        self._factor = ceil_div(min(grid.shape[1:]), _SIDE)
        self._densest: Float32 | None = None
        self._most = 0.0

    def __call__(self, index: int, image: Float32) -> None:
        depth = self._grid.shape[0]
        step = ceil_div(self._grid.shape[0], _SLICES)
        if index % step == step // 2 and min(image.shape) >= _LEAST_SIDE:
            small = binned(image, self._factor, self._factor)
            if (amount := float(np.square(np.square(small, dtype=np.float64)).sum())) > self._most:
                self._densest = small.copy()
                self._most = amount
        is_done = index == depth - 1
        if (
            is_done
            and self._densest is not None
            and has_metal_streaks(self._densest, self._factor * self._grid.voxel_size[2])
        ):
            # Only advice, since a part's own texture looks the same.
            log.info("The material around the part's dense inserts is uneven. If it shows streaks, add --metal.")
