"""The half of a round that works on the volume. A prior is local, so blocks with a halo give the whole's result.

The priors' loops are imported only when needed, as numba is slow to load.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple, Protocol

import numpy as np

from lfbp_core.model.rounds import Shrinkage
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.threads import chunks, parallel_map

LEAST_DEPTH = 8  # slices; fewer are shrunk one by one, as they would be mostly padding
BLOCK_COPIES = 24  # of a block, while the priors work on it
Region = tuple[slice, slice]  # slices and rows
Shape = tuple[int, ...]


class Voxels(Protocol):
    """A volume (z, y, x), in memory or in a file."""

    @property
    def shape(self) -> Shape: ...

    def __getitem__(self, region: Region, /) -> Float32: ...

    def __setitem__(self, region: Region, values: Float32, /) -> None: ...


class Iterate(NamedTuple):
    """An image, and the field that its step of total variation ended with, if it had one."""

    image: Voxels
    field: Sequence[Voxels] = ()


class Cleaning(NamedTuple):
    """One round's prior. `flattening` and `threshold` are in the units of the image."""

    flattening: float
    shrinkage: Shrinkage | None
    threshold: float
    last_word: float

    @property
    def reach(self) -> int:
        return reach_of(self.flattening, self.shrinkage)

    def field_count(self, shape: Shape) -> int:
        return 0 if not self.flattening else 3 if shape[0] > 1 else 2


def reach_of(flattening: float, shrinking: Shrinkage | None) -> int:
    """How many voxels away a value can still change the result."""
    from lfbp_deploy.iterative import shrinkage, variation

    reach = variation.STEPS + 1 if flattening else 0
    return reach + (shrinkage.reach_of(len(shrinking.levels)) if shrinking else 0)


class Block(NamedTuple):
    own: Region
    with_halo: Region

    @property
    def within(self) -> Region:
        """Its own part of an array that holds the halo too."""
        slices, rows = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(*self, strict=True))
        return slices, rows


def least_block(shape: Shape, reach: int) -> int:
    """Voxels. A thinner block would be nearly all halo."""
    return min(shape[0], 3 * reach) * min(shape[1], 3 * reach) * shape[2]


def blocks(shape: Shape, reach: int, most_voxels: int, threads: int = 1) -> list[Block]:
    """Blocks of whole rows, one for each thread if that pays, of at most `most_voxels` or `least_block`."""
    counts = [1, 1]

    def side(axis: int) -> int:
        return ceil_div(shape[axis], counts[axis])

    def grown(run: slice, axis: int) -> slice:
        return slice(max(0, run.start - reach), min(shape[axis], run.stop + reach))

    while cuttable := [axis for axis in (0, 1) if side(axis) > reach and shape[axis] > 3 * reach]:
        axis = max(cuttable, key=side)
        voxels = math.prod(min(shape[each], side(each) + 2 * reach) for each in (0, 1)) * shape[2]
        if voxels <= most_voxels and (math.prod(counts) >= threads or side(axis) < 4 * reach):
            break
        counts[axis] += 1
    runs = product(chunks(shape[0], side(0)), chunks(shape[1], side(1)))
    return [Block((slices, rows), (grown(slices, 0), grown(rows, 1))) for slices, rows in runs]


def _shrunk(image: Float32, prior: Shrinkage, threshold: float, depth: int) -> Float32:
    from lfbp_deploy.iterative import shrinkage

    numbers = prior.depth_weight, prior.twist_weight, prior.sharpness, prior.pull
    levels = [shrinkage.Level(threshold * share, *numbers) for share in prior.levels]
    if depth >= LEAST_DEPTH:
        return shrinkage.shrink(image, levels)
    return np.stack([shrinkage.shrink(each, levels) for each in image])


def clean_blocks(cleaning: Cleaning, target: Voxels, last: Iterate, new: Iterate, chosen: Sequence[Block]) -> float:
    """Fill these blocks of `new` with max(P(target), 0). Returns the sum of their squared changes from `last`."""
    from lfbp_deploy.iterative import variation

    def clean(block: Block) -> float:
        image = given = np.ascontiguousarray(target[block.with_halo])
        if new.field:
            field = np.zeros((len(new.field), *given.shape), dtype=np.float32)
            for part, earlier in zip(field, last.field, strict=False):
                part[...] = earlier[block.with_halo]
            image = variation.flatten(given, field, cleaning.flattening)
            for axis, kept in enumerate(new.field):
                kept[block.own] = field[axis][block.within]
        if cleaning.shrinkage:
            image = _shrunk(image, cleaning.shrinkage, cleaning.threshold, target.shape[0])
        image = image[block.within]
        if cleaning.last_word:
            image = image + cleaning.last_word * (given[block.within] - image)
        new.image[block.own] = image = np.maximum(image, 0)
        return float(np.square(image - last.image[block.own]).sum(dtype=np.float64))

    return sum(parallel_map(clean, chosen))
