"""Which voxels of an image are metal."""

from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, dilated, grey_of
from lfbp_deploy.methods.iterative.smoothing import smoothed

_METAL, _METAL_IN_PLATE = 0.25, 0.45  # of the metal's grey; a thin pin is blurred to about half
_LEAST_RATIO = 3.0  # of those greys
_LEAST_MATRIX = 0.03  # of all attenuation; with less, the part is of one material
_CLEAR = 3  # voxels from the metal, past which its blur has ended


def streak_height(darkest: float) -> float:
    """A grey value that streaks and noise stay under. They reach about as far up as they do down."""
    return -1.3 * darkest


class Greys(NamedTuple):
    matrix: float
    metal: float
    share: float  # of the way from the one to the other, where metal begins

    @property
    def threshold(self) -> float:
        return self.matrix + self.share * (self.metal - self.matrix)


def greys_in(image: Float32, seen: Array, plate: float | None = None) -> Greys | None:
    """None, unless the `seen` voxels hold both a matrix and a much denser material.

    plate: the mean attenuation of a plate's matrix, which FBP does not show.
    """
    if not (peak := float(image.max(initial=0, where=seen))) > 0:
        return None
    dense = seen & (image > _METAL * peak)
    if plate is not None:  # the metal's streaks reach to almost half of its grey, and so set the threshold
        found = Greys(plate, grey_of(image, seen & (image > peak / 2)), _METAL_IN_PLATE)
    else:
        rest = seen & ~dilated(dense, _CLEAR)
        if not image[rest].sum(dtype=np.float64) > _LEAST_MATRIX * abs(image[seen].sum(dtype=np.float64)):
            return None
        metal = grey_of(image, dense)
        share = np.clip(streak_height(float(image.min(initial=0, where=seen))) / metal, _METAL, 0.5)
        found = Greys(grey_of(smoothed(image * rest, 2), rest), metal, float(share))
    return found if found.metal > _LEAST_RATIO * found.matrix else None
