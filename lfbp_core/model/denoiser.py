"""The stored form of a denoiser: a network that estimates the image's errors, and a floor that limits it.

The network works in units of the scan's error level, which is measured on each scan:

    level = strength * hypot(noise_gain * noise, contrast_gain * contrast)
    c = level * network(x / level)

`noise` is the RMS noise of the line integrals behind the object, over the pixel size at the axis and the root
of the number of views. `contrast` is as in `primal_dual`.

The floor first takes the slow changes within each slice out of the correction c, so grey values stay as they were.
It then goes through the scales, from single voxels up. At each scale, S smooths the correction by one more level of
the "a trous" kernel (1, 2, 1) / 4. `matter` rises from 0 in air to 1 at 1.5 times the coarsest limit:

    c = c - S c + (1 - share^strength * matter) * clip(S c, -limit * level, limit * level)

and the result is x - c. So a change that stands out from the noise at any scale is given back to the image, and in
matter a share of every smaller one is too. The floor is not part of the graph, and holds for any network.
"""

from typing import Annotated, Literal

from pydantic import Field

from lfbp_core.support.schema import Number, Positive, Schema, Whole

DENOISER_GRAPH = "denoiser.onnx"
_Voxels = Annotated[Whole, Field(ge=0, le=64)]
_Stride = Annotated[Whole, Field(ge=1, le=16)]
_Gain = Annotated[Number, Field(ge=0)]


class FloorScale(Schema):
    limit: Positive
    share: Annotated[Number, Field(ge=0, le=1)]


class Tiling(Schema):
    """How a volume can be cut for the graph without changing the result. Triples are (z, y, x), in voxels."""

    stride: tuple[_Stride, _Stride, _Stride]  # tiles start and end at multiples of this
    reach: tuple[_Voxels, _Voxels, _Voxels]  # tiles overlap by this
    context: _Voxels = 0  # slices that the graph takes on each side of `stride` slices, and gives no result for


class DenoiseStep(Schema):
    step: Literal["denoise"] = "denoise"
    graph: str = DENOISER_GRAPH
    tiling: Tiling
    sees_first_image: bool = False  # whether the graph takes the result of the step `fbp` as a second channel
    noise_gain: _Gain
    contrast_gain: _Gain
    floor: Annotated[tuple[FloorScale, ...], Field(min_length=1, max_length=4)]  # finest first
    trained_on: dict[str, tuple[Number, Number]]  # the least and the greatest of some traits of the training scans
