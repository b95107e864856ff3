"""Searches a volume block by block, joins the pieces of each flaw, and tells pores from other voids."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Indices, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import chunks, parallel_map, thread_count
from lfbp_deploy.analysis.pores.blocks import DENSE, SUMS, WIDE, Pieces, extremes, search_block
from lfbp_deploy.analysis.pores.cores import border_of
from lfbp_deploy.analysis.pores.shapes import Flaws, measured
from lfbp_deploy.analysis.pores.survey import Survey
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH

THRESHOLD = 5.6  # deviations; Gaussian noise passes it in about one voxel of 100 million
_BYTES, _SURVEY_BYTES = 38, 100  # for each voxel of a block, and for each sample of the survey
_SIDES = (8, 200)  # of a block, along z and y
_CAVITY_SHARE, _CAVITY_WIDTH = 0.02, 16  # of the part, and voxels; a closed void past both may be designed
_PRIOR_VOXELS = 100  # a shell of few voxels says little
_DARKEST_SHELL = 0.25  # a flaw lies in material
_END_SLICES = 3
_LEAST_VOLUME = 0.25  # voxels


@dataclass(frozen=True)
class Found:
    """Volumes are in the volume's unit, cubed, or for a single slice squared.

    part_volume: with its pores. is_part: the survey's samples that lie in the part.
    """

    flaws: Flaws
    part_volume: float
    is_part: Array


def _blocks(voxels: Voxels, survey: Survey, budget: int) -> list[tuple[slice, slice]]:
    """They span all columns, since files keep those together."""
    depth, height, width = voxels.shape
    border = 2 * border_of(survey)
    room = (budget - _SURVEY_BYTES * survey.grey.size) / thread_count()

    def needed(side: int) -> int:
        return (
            _BYTES * math.prod(min(side, each) + border * (each > 1) for each in (depth, height)) * (width + border)
        )

    fitting = [side for side in range(_SIDES[0], _SIDES[1] * (1 + 9 * (depth == 1)) + 1) if needed(side) <= room]
    if not fitting:
        least = (needed(_SIDES[0]) * thread_count() + _SURVEY_BYTES * survey.grey.size) // 10**6 + 1
        raise LfbpError(f"The analysis needs more memory. Give --memory {least}MB or more.")
    slabs, bands = (chunks(side, ceil_div(side, ceil_div(side, fitting[-1]))) for side in (depth, height))
    return list(product(slabs, bands))


def _groups(count: int, pairs: Indices) -> Indices:
    """For each of `count` things, a number that all which `pairs` (2, n) connect share."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    graph = coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), shape=(count, count))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def _merged(pieces: Pieces, groups: Indices) -> Pieces:
    count = int(groups.max()) + 1
    kinds = extremes(np.minimum, groups, pieces.kinds, count).astype(np.int64)
    sums = np.stack([np.bincount(groups, column, count) for column in pieces.sums.T], axis=1)
    peaks, extents = (extremes(np.maximum, groups, each, count) for each in (pieces.peaks, pieces.extents))
    rims = np.stack([pieces.rims[0], groups[pieces.rims[1]]])
    return Pieces(
        kinds, sums, peaks, extents, groups[pieces.contacts], pieces.shared[:, :0], rims, groups[pieces.samples]
    )


def _joined(found: list[Pieces], blocks: list[tuple[slice, slice]], survey: Survey) -> Pieces:
    """The label 0 stands for the material in every block."""
    firsts = np.cumsum([0, *(len(each.kinds) for each in found)])
    samples = np.zeros(survey.grey.shape, np.int64)
    for block, each, first in zip(blocks, found, firsts, strict=False):
        on_lattice = (slice(*(ceil_div(end, survey.stride) for end in (run.start, run.stop))) for run in block)
        samples[*on_lattice] = each.samples + first

    def renumbered(name: str, rows: list[int]) -> Indices:
        return np.hstack(
            [getattr(each, name) + np.c_[rows] * first for each, first in zip(found, firsts, strict=False)]
        )

    kinds, sums, peaks, extents = (np.concatenate([each[field] for each in found]) for field in range(4))
    shared = renumbered("shared", [0, 1])
    voxel, label = shared[:, np.argsort(shared[0])]
    pairs = np.stack([label[:-1], label[1:]])[:, voxel[:-1] == voxel[1:]]
    pairs = pairs[:, kinds[pairs[0]] == kinds[pairs[1]]]
    pieces = Pieces(
        kinds, sums, peaks, extents, renumbered("contacts", [1, 1]), shared, renumbered("rims", [0, 1]), samples
    )
    return _merged(pieces, _groups(len(kinds), np.hstack([pairs, [0 * firsts[:-1], firsts[:-1]]])))


def _faces_touched(pieces: Pieces, voxels: Voxels) -> Indices:
    """How many of the volume's six faces. In a few slices, every void would touch the first and the last."""
    ends = np.array([[0, 0, 0], np.subtract(voxels.shape, 1)])
    touched = pieces.extents[..., :3] / voxels.voxel_size > ends - 0.5
    return np.asarray(touched[..., int(voxels.shape[0] < LEAST_DEPTH) :].sum(axis=(1, 2)))


def _is_large(counts: Array, voxels: Voxels, survey: Survey) -> Array:
    dimensions = len(voxels.axes)
    material = np.mean(survey.is_seen & (survey.smooth > (survey.usual + survey.air) / 2)) * math.prod(voxels.shape)
    return np.asarray(
        counts > max(_CAVITY_SHARE * material, _CAVITY_WIDTH**dimensions * math.pi / (2 * dimensions))
    )


def search(voxels: Voxels, survey: Survey, budget: int, threshold: float = THRESHOLD) -> Found:
    blocks = _blocks(voxels, survey, budget)
    with progress("Searching", len(blocks)) as advance:

        def searched(block: tuple[slice, slice]) -> Pieces:
            found = search_block(voxels, survey, *block, threshold)
            advance(1)
            return found

        pieces = _joined(parallel_map(searched, blocks), blocks, survey)
    # Air around the part, or a hole that runs through the volume.
    faces = _faces_touched(pieces, voxels)
    is_outside = (pieces.kinds == WIDE) & (faces + _is_large(pieces.sums[:, 0], voxels, survey) > 1)
    leads_out = is_outside[pieces.contacts[1]]
    groups = _groups(len(is_outside), pieces.contacts[:, ~leads_out])
    pieces, outside, opened = _merged(pieces, groups), groups[is_outside], groups[pieces.contacts[0, leads_out]]
    sums = dict(zip(SUMS, pieces.sums.T, strict=True))
    shell = sums["shell"] / (sums["in_shell"] + _PRIOR_VOXELS)
    counts = sums["deep"] + (sums["aperture"] - shell * sums["in_aperture"]) / (1 - shell.clip(max=0.5))
    kinds = np.full(len(counts), "pore", "U9")
    kinds[_is_large(counts, voxels, survey)] = "cavity"
    kinds[opened] = "open"
    kinds[(pieces.kinds != WIDE) & _leaves_the_volume(pieces, voxels)] = "open"
    kinds[pieces.kinds == DENSE] = "inclusion"
    kinds[outside] = "outside"
    kinds[0] = "material"
    is_part = np.isin(kinds, ("material", "pore", "inclusion"))
    part_volume = (math.prod(voxels.shape) - counts[~is_part].sum()) * voxels.cell
    counts = np.where(
        pieces.kinds == DENSE, np.minimum(sums["core"], -counts / np.maximum(pieces.peaks, 1e-3)), counts
    )
    is_real = (sums["weight"] > 0) & (counts > _LEAST_VOLUME) & (shell < _DARKEST_SHELL)
    is_real &= ~np.isin(kinds, ("material", "outside"))
    surface = pieces.rims[0, np.isin(kinds, ("outside", "cavity"))[pieces.rims[1]]]
    centers = np.stack([sums[axis][is_real] / sums["weight"][is_real] for axis in "zyx"], axis=1)
    chosen = (each[is_real] for each in (kinds, counts, pieces.peaks, pieces.extents))
    flaws = measured(voxels, survey.blur, surface, centers, *chosen)
    return Found(flaws, float(part_volume), is_part[pieces.samples])


def _leaves_the_volume(pieces: Pieces, voxels: Voxels) -> Array:
    """Whether each runs from one face to the opposite one, or lies flat on an end, where slices are often faded."""
    before, after = np.moveaxis(pieces.extents[..., :3] / voxels.voxel_size, 1, 0)
    is_thick = np.array(voxels.shape) >= LEAST_DEPTH
    spans = ((before + after > np.subtract(voxels.shape, 1.5)) & is_thick).any(axis=1)
    is_on_an_end = is_thick[0] & (np.minimum(after[:, 0], voxels.shape[0] - 1 + before[:, 0]) < _END_SLICES)
    return np.asarray(spans | (is_on_an_end & ((before + after).max(axis=1) > _CAVITY_WIDTH)))
