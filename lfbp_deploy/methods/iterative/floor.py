"""The floor under a denoiser, whose formula `lfbp_core.model.denoiser` gives.

It is a multiresolution constraint on the residual (Davies and Kovac, 2001): what a denoiser removes must look like
noise at every scale.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from lfbp_core.model.denoiser import FloorScale
from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.iterative.smoothing import Axes, reach_of, smoothed, smoothed_inside, trimmed

Floor = tuple[FloorScale, ...]
GREY_LEVEL = 4  # of smoothing, a Gaussian of 6.5 voxels; the network cannot change anything slower
_MATTER = 1.5  # times the coarsest limit; a smoothed image below this may be the noise in air
# For each scale: the limit, in standard deviations if the errors were Gaussian, and the share that is always kept.
# A tight limit on single voxels would leave the noise's peaks standing as specks.
_SCALES = ((5.0, 0.25), (2.5, 0.28), (2.0, 0.25))
_SAMPLED = 3.0  # deviations; a sample shows no quantile much beyond this


def floor_for(errors_at: Callable[[int], Float32], *, after_passes: bool = False) -> Floor:
    """errors_at: typical errors of the image after smoothing at a level, in units of the error level.

    after_passes: the errors are not noise that hides specks, so no share of single voxels is kept.
    """
    scales = []
    for level, (deviations, share) in enumerate(_SCALES):
        sampled = min(deviations, _SAMPLED)
        quantile = np.quantile(np.abs(errors_at(level)), math.erf(sampled / math.sqrt(2)))
        kept = 0.0 if after_passes and level == 0 else share
        scales.append(FloorScale(limit=float(quantile) * deviations / sampled, share=kept))
    return tuple(scales)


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
