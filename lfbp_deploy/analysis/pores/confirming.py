"""A denoiser or a prior can invent a pore, and changes the grey of a small one. So plain FBP has the last word."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lfbp_core.support.arrays import Array, Indices
from lfbp_deploy.analysis.pores.search import Found, search
from lfbp_deploy.analysis.pores.shapes import Flaws
from lfbp_deploy.analysis.pores.survey import Survey
from lfbp_deploy.analysis.pores.voxels import Voxels

_SUPPORT = 5.2  # deviations of plain FBP's noise
_SLACK = 1.5  # voxels


def overlapping(flaws: Flaws, others: Flaws, voxel_size: tuple[float, ...]) -> Array:
    """Which of `flaws` have one of `others` within them, or lie within one."""
    from scipy.spatial import KDTree

    def within(outer: Flaws, inner: Flaws) -> list[list[int]]:
        reach = outer.diameter / 2 + _SLACK * voxel_size[2]
        return list(KDTree(inner.center * voxel_size).query_ball_point(outer.center * voxel_size, reach))

    if not len(flaws) or not len(others):
        return np.zeros(len(flaws), bool)
    held: Indices = np.array([at for each in within(others, flaws) for at in each], np.int64)
    return np.asarray(np.isin(range(len(flaws)), held) | [bool(each) for each in within(flaws, others)])


def find(images: Sequence[tuple[Voxels, Survey]], budget: int) -> Found:
    """images: the volume, and if it needs support, plain FBP of its scan.

    Pores that both show get the size that plain FBP gives. The volume's other pores are "unconfirmed".
    """
    found = search(*images[0], budget)
    if len(images) == 1:
        return found
    voxel_size = images[0][0].voxel_size
    own, plain = found.flaws.of_kind("pore"), search(*images[1], budget, _SUPPORT).flaws.of_kind("pore")
    doubted = own[~overlapping(own, plain, voxel_size)]
    parts = [
        plain[overlapping(plain, own, voxel_size)],
        replace(doubted, kind=np.full(len(doubted), "unconfirmed")),
        found.flaws[found.flaws.kind != "pore"],
    ]
    return replace(found, flaws=Flaws.joined(parts))
