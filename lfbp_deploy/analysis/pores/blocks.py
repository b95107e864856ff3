"""Sums what is needed to measure each flaw in one block.

A flaw is sized as a star is by aperture photometry: the deficit is summed over its core and a skirt, less the mean
of a shell around those. Blur moves the deficit about, but keeps its sum.

All results are sums or maxima over the block's own voxels, so the pieces of a flaw add up exactly.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Indices, unit
from lfbp_deploy.analysis.pores.cores import SHELL, Block, Cores, border_of, skirt_of
from lfbp_deploy.analysis.pores.survey import Survey
from lfbp_deploy.analysis.pores.voxels import Voxels, grown, neighbour_steps
from lfbp_deploy.methods.iterative.smoothing import Axes, trimmed

WIDE, NARROW, DENSE = range(3)
SUMS = ("core", "deep", "aperture", "in_aperture", "shell", "in_shell", "weight", "z", "y", "x")
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples pick voxels evenly
_LATTICE = np.array([each for each in product(range(-2, 3), repeat=3) if each > (0, 0, 0) and math.gcd(*each) == 1])
DIRECTIONS = unit(np.vstack([np.eye(3), _LATTICE[np.count_nonzero(_LATTICE, axis=1) > 1]]))  # z, y and x come first


class Pieces(NamedTuple):
    """The pieces of flaws that a block holds, by their label. Voxels are numbered through the whole volume.

    sums: `(pieces, SUMS)`. peaks: the greatest contrast.
    extents: `(pieces, 2, DIRECTIONS)`, how far the core reaches against and along each.
    contacts: `(2, n)`, narrow and wide pieces that touch.
    shared: `(2, n)`, voxels that other blocks see too, and their labels.
    rims: the same for some voxels of the wide voids' surface. samples: the labels on the survey's lattice.
    """

    kinds: Array
    sums: Array
    peaks: Array
    extents: Array
    contacts: Indices
    shared: Indices
    rims: Indices
    samples: Array


def _labelled(cores: Cores) -> tuple[Array, Indices]:
    """The label of each voxel, from 1 on, and the kind of each label."""
    from scipy.ndimage import label

    wide, wide_count = label(cores.wide)
    labels, count = label(cores.narrow | cores.dense, np.ones((3, 3, 3)))
    kinds = np.repeat([WIDE, NARROW], [1 + wide_count, count])
    flat = np.flatnonzero(cores.narrow | cores.dense)
    own = labels.take(flat) + wide_count
    kinds[own[cores.dense.take(flat)]] = DENSE
    wide.put(flat, own)
    return wide, kinds


def _layers_around(labels: Array, count: int, axes: Axes) -> list[Indices]:
    """Layers of voxels around all cores. Each voxel gets the label of the nearest, in place."""
    taken, layers = labels > 0, []
    for _ in range(count):
        wider = grown(taken, axes)
        layer = np.flatnonzero(wider ^ taken)
        found = np.zeros(len(layer), labels.dtype)
        for step in neighbour_steps(labels, axes):
            found = np.where(found, found, labels.take(layer + step, mode="clip"))
        labels.put(layer, found)
        taken = wider
        layers.append(layer)
    return layers


def extremes(extreme: np.ufunc, labels: Indices, values: Array, count: int) -> Float32:
    """The greatest or the least value for each label."""
    result = np.full((count, *values.shape[1:]), -np.inf if extreme is np.maximum else np.inf, np.float32)
    extreme.at(result, labels, values.astype(np.float32))
    return result


class _Labelled:
    """The cores of a block and of as much around it as their shells reach."""

    def __init__(self, block: Block, threshold: float) -> None:
        self._block = block
        self._axes = block.axes
        self._skirt = skirt_of(block.survey)
        self._reach = self._skirt + SHELL + 1
        spare = border_of(block.survey) - self._reach
        deficits = block.deficits()
        found = block.cores(deficits, threshold)
        self._cores = Cores(*(np.ascontiguousarray(trimmed(each, spare - 3, self._axes)) for each in found))
        self._deficits = np.ascontiguousarray(trimmed(deficits, spare, self._axes))
        self._is_own = self._inside(self._reach, self._axes)
        self._is_real = np.ones(self._deficits.shape, bool)  # and no mirror image
        for axis, line in enumerate(block.indices(self._deficits)):
            first = block.own[axis].start - self._reach * (axis in self._axes)
            self._is_real &= (line == first + np.arange(len(line))).reshape(-1, *[1] * (2 - axis))
        for flags in (self._cores.wide, self._cores.narrow, self._cores.dense):
            flags &= self._is_real
        self.labels, self.kinds = _labelled(self._cores)
        self._is_core = self.labels > 0
        changes = self.labels[..., 1:] != self.labels[..., :-1]
        self._starts, self._ends = np.zeros((2, *self.labels.shape), bool)  # of each run of a core along x
        self._starts[..., 1:] = changes & self._is_core[..., 1:]
        self._ends[..., :-1] = changes & self._is_core[..., :-1]

    def _inside(self, border: int, axes: Axes) -> Array:
        flags = np.zeros(self._deficits.shape, bool)
        trimmed(flags, border, axes)[...] = True
        return flags

    def _numbered(self, flags: Array) -> Indices:
        flat = np.flatnonzero(flags)
        numbers = np.ravel_multi_index(tuple(self._block.places(flat, flags)), self._block.voxels.shape)
        return np.stack([numbers, self.labels.take(flat)])

    def shared(self) -> Indices:
        """Blocks span all columns, so each sees the same runs, and their first voxels are enough to join them."""
        return self._numbered(self._starts & ~self._inside(2 * self._reach, self._axes[:-1]))

    def rims(self) -> Indices:
        wide = self._cores.wide
        rims = self._numbered(wide & self._is_own & grown(~wide & self._is_real, self._axes))
        return rims[:, rims[0] * _GOLDEN % 1 < 1 / self._block.survey.stride]

    def samples(self) -> Array:
        stride = self._block.survey.stride
        lattice = tuple(slice(-run.start % stride, None, stride) for run in self._block.own)
        return trimmed(self.labels, self._reach, self._axes)[lattice].copy()

    def contacts(self) -> Indices:
        labels, narrow = self.labels, np.flatnonzero(self._cores.narrow & self._is_own)
        steps = neighbour_steps(labels, self._axes)
        pairs = np.hstack([[labels.take(narrow), labels.take(narrow + step)] for step in steps])
        return np.unique(pairs[:, (pairs[1] > 0) & (self.kinds[pairs[1]] == WIDE)], axis=1)

    def extents(self) -> Float32:
        outline = np.flatnonzero(
            (self._starts | self._ends) & self._is_own
        )  # a shape reaches no further than these
        points = (self._block.places(outline, self.labels).T * self._block.voxels.voxel_size).astype(np.float32)
        labels = self.labels.take(outline)
        extents = np.empty((len(self.kinds), 2, len(DIRECTIONS)), np.float32)
        for at, direction in enumerate(DIRECTIONS.astype(np.float32)):
            heights = (points * direction).sum(axis=1)
            for side, values in enumerate((-heights, heights)):
                extents[:, side, at] = extremes(np.maximum, labels, values, len(self.kinds))
        return extents

    def sums_and_peaks(self) -> tuple[Array, Float32]:
        """Deep inside a wide void, each voxel counts as 1, whatever its noise and its streaks."""
        cores, count = self._cores, len(self.kinds)
        labels = self.labels.copy()

        def total(flat: Indices, values: Array | None = None) -> Array:
            return np.bincount(labels.take(flat), values, count)

        core = np.flatnonzero(self._is_core & self._is_own & ~cores.is_deep)
        deep = np.bincount(labels[cores.is_deep & self._is_own], minlength=count)
        layers = [each[self._is_own.take(each)] for each in _layers_around(labels, self._skirt + SHELL, self._axes)]
        aperture, shell = np.concatenate([core, *layers[: self._skirt]]), np.concatenate(layers[self._skirt :])
        contrasts = np.abs(cores.fine.take(core))
        sums = [total(core) + deep, deep]
        sums += [total(flat, values) for flat in (aperture, shell) for values in (self._deficits.take(flat), None)]
        sums += [total(core, contrasts * each) for each in (1, *self._block.places(core, labels))]
        return np.stack(sums, axis=1), extremes(np.maximum, labels.take(core), contrasts, count)


def search_block(voxels: Voxels, survey: Survey, slices: slice, rows: slice, threshold: float) -> Pieces:
    """threshold: in standard deviations of the local noise."""
    found = _Labelled(Block(voxels, survey, slices, rows), threshold)
    sums, peaks = found.sums_and_peaks()
    return Pieces(
        found.kinds, sums, peaks, found.extents(), found.contacts(), found.shared(), found.rims(), found.samples()
    )
