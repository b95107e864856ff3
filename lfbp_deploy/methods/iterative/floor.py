"""The floor under a denoiser, whose formula `lfbp_core.model.denoiser` gives.

It is a multiresolution constraint on the residual (Davies and Kovac, 2001): what a denoiser removes must look like
noise at every scale.
"""

from collections.abc import Sequence

import numpy as np

from lfbp_core.model.denoiser import FloorScale
from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.iterative.smoothing import Axes, reach_of, smoothed, smoothed_inside, trimmed

GREY_LEVEL = 4  # of smoothing, a Gaussian of 6.5 voxels; the network cannot change anything slower
_MATTER = 1.5  # times the coarsest limit; a smoothed image below this may be the noise in air


def floor_reach(scales: Sequence[FloorScale]) -> int:
    return sum(map(reach_of, range(len(scales))))


def image_reach(scales: Sequence[FloorScale]) -> int:
    return floor_reach(scales) + reach_of(len(scales) - 1)


def keep_grey_values(correction: Float32) -> None:
    """Take the slow changes out of each slice of a correction (z, y, x), in place."""
    for at in range(len(correction)):
        correction[at] -= smoothed(correction[at : at + 1], GREY_LEVEL)[0]


def limited(
    correction: Float32, image: Float32, scales: Sequence[FloorScale], level: float, strength: float, axes: Axes
) -> Float32:
    """The part of `correction` that the floor allows.

    Along `axes`, the correction comes with a border of `floor_reach`, and the image with one of `image_reach`. The
    result has none.
    """
    matter = smoothed_inside(image, len(scales) - 1, axes) * np.float32(
        strength / (_MATTER * scales[-1].limit * level)
    )
    np.clip(matter, 0, 1, out=matter)
    for at, scale in enumerate(scales):
        smooth = smoothed_inside(correction, at, axes)
        limit = np.float32(scale.limit * level)
        allowed = np.clip(smooth, -limit, limit)
        matter = trimmed(matter, reach_of(at), axes)
        if scale.share:
            allowed *= 1 - np.float32(scale.share**strength) * matter
        correction = allowed if at == 0 else trimmed(correction, reach_of(at), axes) - smooth + allowed
    return correction
