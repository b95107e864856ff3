"""Cuts a volume into blocks that overlap. A local filter then gives the same result in each as in the whole."""

import math
from itertools import product
from typing import NamedTuple

from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.threads import chunks
from lfbp_deploy.methods.workspace.arrays import Shape

BLOCK_COPIES = 24  # of a block, while a filter works on it


class Block(NamedTuple):
    """Each region is some slices, and some rows of them."""

    own: tuple[slice, slice]
    with_halo: tuple[slice, slice]

    @property
    def within(self) -> tuple[slice, slice]:
        """The block's own voxels, in an array that holds its halo too."""
        slices, rows = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(*self, strict=True))
        return slices, rows


def least_block(shape: Shape, halo: int) -> int:
    """In voxels. A thinner block would be nearly all halo."""
    return min(shape[0], 3 * halo) * min(shape[1], 3 * halo) * shape[2]


def blocks(shape: Shape, halo: int, most_voxels: int, threads: int = 1) -> list[Block]:
    """Blocks of whole rows, of at most `most_voxels` or `least_block`, and one for each thread if that pays."""
    counts = [1, 1]

    def side(axis: int) -> int:
        return ceil_div(shape[axis], counts[axis])

    def grown(run: slice, axis: int) -> slice:
        return slice(max(0, run.start - halo), min(shape[axis], run.stop + halo))

    while cuttable := [axis for axis in (0, 1) if side(axis) > max(halo, 1) and shape[axis] > 3 * halo]:
        axis = max(cuttable, key=side)
        voxels = math.prod(min(shape[each], side(each) + 2 * halo) for each in (0, 1)) * shape[2]
        if voxels <= most_voxels and (math.prod(counts) >= threads or side(axis) < 4 * halo):
            break
        counts[axis] += 1
    runs = product(chunks(shape[0], side(0)), chunks(shape[1], side(1)))
    return [Block((slices, rows), (grown(slices, 0), grown(rows, 1))) for slices, rows in runs]
