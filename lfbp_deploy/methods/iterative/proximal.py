"""The proximal step of the primal-dual method: denoise the image by the prior, and clip it at 0.

The priors' loops are imported only when needed, as numba is slow to load.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfbp_core.model.primal_dual import Shrinkage
from lfbp_core.support.arrays import Float32
from lfbp_deploy.methods.workspace.arrays import Shape, Stack, WritableStack
from lfbp_deploy.methods.workspace.blocks import Block

LEAST_DEPTH = 8  # slices; fewer are shrunk one by one, as they would be mostly padding


class Iterate(NamedTuple):
    """An image, and the dual field with which its TV denoising ended. The next denoising starts from that."""

    image: Stack
    field: Sequence[Stack] = ()


class Prior(NamedTuple):
    """`tv_weight` and `threshold` are in the image's units. `restored_share` is the share of its change to undo."""

    tv_weight: float
    shrinkage: Shrinkage | None
    threshold: float
    restored_share: float

    @property
    def reach(self) -> int:
        return reach_of(self.tv_weight, self.shrinkage)

    def field_count(self, shape: Shape) -> int:
        """The components of the dual field: one for each axis of the gradient."""
        if not self.tv_weight:
            return 0
        return 3 if shape[0] > 1 else 2


def reach_of(tv_weight: float, shrinking: Shrinkage | None) -> int:
    """How many voxels away a value can still change the result."""
    from lfbp_deploy.methods.iterative import shrinkage, variation

    reach = variation.STEPS + 1 if tv_weight else 0
    return reach + (shrinkage.reach_of(len(shrinking.levels)) if shrinking else 0)


def _shrunk(image: Float32, prior: Shrinkage, threshold: float, depth: int) -> Float32:
    from lfbp_deploy.methods.iterative import shrinkage

    numbers = prior.depth_weight, prior.twist_weight, prior.sharpness, prior.pull
    levels = [shrinkage.Level(threshold * share, *numbers) for share in prior.levels]
    if depth >= LEAST_DEPTH:
        return shrinkage.shrink(image, levels)
    return np.stack([shrinkage.shrink(each, levels) for each in image])


def apply_prior(
    prior: Prior, target: Stack, last: Iterate, image: WritableStack, field: Sequence[WritableStack], block: Block
) -> Float32:
    """Fill one block of `image` with max(P(target), 0). Returns its squared changes from `last`."""
    from lfbp_deploy.methods.iterative import variation

    result = given = np.ascontiguousarray(target[block.with_halo])
    if field:
        dual = np.zeros((len(field), *given.shape), dtype=np.float32)
        for part, earlier in zip(dual, last.field, strict=False):
            part[...] = earlier[block.with_halo]
        result = variation.denoise(given, dual, prior.tv_weight)
        for axis, kept in enumerate(field):
            kept[block.own] = dual[axis][block.within]
    if prior.shrinkage:
        result = _shrunk(result, prior.shrinkage, prior.threshold, target.shape[0])
    result = result[block.within]
    if prior.restored_share:
        result = result + prior.restored_share * (given[block.within] - result)
    result = np.maximum(result, 0)
    image[block.own] = result
    return np.square(result - last.image[block.own])
