"""Finds the voids and the inclusions in one block, and sums what is needed to measure each.

A deficit is the share by which a voxel falls short of the local material, from 0 there to 1 in air. A flaw's core
is where the smoothed deficit stands out from the noise, and is over half of its peak. The flaw is sized as a star
is by aperture photometry: the deficit is summed over the core and a skirt, less the mean of a shell around those.
Blur moves the deficit about, but keeps its sum.

All results are sums, minima or maxima over the block's own voxels, so the pieces of a flaw add up exactly.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Indices, unit
from lfbp_deploy.analysis.pores.survey import Survey
from lfbp_deploy.analysis.pores.voxels import Voxels, grown, nearby, shifted
from lfbp_deploy.methods.iterative.smoothing import Axes, smoothed_inside, trimmed

WIDE, NARROW, DENSE = range(3)  # a wide void holds a cube of 5 voxels
SUMS = ("core", "deep", "aperture", "in_aperture", "shell", "in_shell", "weight", "z", "y", "x")
_LEAST_CONTRASTS = (0.1, 0.06)  # at each smoothing, however little noise there is
_LEAST_EXCESS = 2.0  # times that, for an inclusion, since edges overshoot
_RING_MARGINS = (1.3, 0.8)  # times a ring's contrast, at each smoothing
_SHELL, _HALF_WIDE, _JOINING, _FILTERED = 3, 2, 2, 13  # voxels
_SURELY_VOID = 0.5  # a deeper deficit counts even on a ring or a slope
_RAY, _RISE = 8, 1.5  # voxels, and the factor by which a deficit grows along them on a slope
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples pick voxels evenly
_STEPS = 100  # of a deficit, when it is rounded to one byte
_LATTICE = np.array([each for each in product(range(-2, 3), repeat=3) if each > (0, 0, 0) and math.gcd(*each) == 1])
DIRECTIONS = unit(np.vstack([np.eye(3), _LATTICE[np.count_nonzero(_LATTICE, axis=1) > 1]]))  # z, y and x come first


class Pieces(NamedTuple):
    """The pieces of flaws that a block holds, by their label. Voxels are numbered through the whole volume.

    sums: `(pieces, SUMS)`. peaks: `(pieces, 2)`, the greatest contrast, and that over the threshold.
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


class _Cores(NamedTuple):
    """is_deep: far inside a wide void. fine: the deficits, smoothed once. margins: over the threshold."""

    wide: Array
    narrow: Array
    dense: Array
    is_deep: Array
    fine: Float32
    margins: Array


def _skirt_of(survey: Survey) -> int:
    return max(3, math.ceil(3.3 * survey.blur))


def border_of(survey: Survey) -> int:
    """The voxels around a block that it reads."""
    return _skirt_of(survey) + _SHELL + _FILTERED


class _Block:
    def __init__(self, voxels: Voxels, survey: Survey, slices: slice, rows: slice) -> None:
        self.voxels = voxels
        self.survey = survey
        self.axes = voxels.axes
        self.own = (slices, rows, slice(0, voxels.shape[2]))

    def indices(self, like: Array) -> list[Indices]:
        """Along each axis, the index in the volume of each voxel of an array that has a border."""
        borders = [(has - (run.stop - run.start)) // 2 for has, run in zip(like.shape, self.own, strict=True)]
        lines = (np.arange(run.start - more, run.stop + more) for run, more in zip(self.own, borders, strict=True))
        periods = (2 * side for side in self.voxels.shape)
        return [
            np.minimum(line % period, -(line + 1) % period) for line, period in zip(lines, periods, strict=True)
        ]

    def places(self, flat: Indices, like: Array) -> Indices:
        """`(3, n)`: where some voxels of such an array lie in the volume."""
        return np.stack(
            [line[at] for line, at in zip(self.indices(like), np.unravel_index(flat, like.shape), strict=True)]
        )

    def interpolated(self, samples: Array, like: Array) -> Float32:
        """The survey's samples at each voxel. The last axis comes first, as that is the quickest."""
        steps = [line / self.survey.stride for line in self.indices(like)]
        samples = samples[tuple(slice(int(each.min()), int(each.max()) + 2) for each in steps)].astype(np.float32)
        for axis in (2, 1, 0):
            below = steps[axis].astype(np.int64) - int(steps[axis].min())
            rises = np.diff(samples, axis=axis, append=samples.take([-1], axis)).take(below, axis)
            rises *= (steps[axis] % 1).astype(np.float32).reshape(-1, *[1] * (2 - axis))
            samples = samples.take(below, axis)
            samples += rises
        return samples

    def deficits(self) -> Float32:
        image = self.voxels.bordered(*self.own[:2], border_of(self.survey))
        image -= np.float32(self.survey.air)
        image /= self.interpolated(self.survey.grey - self.survey.air, image)
        if not self.survey.is_seen.all():  # what the scan does not measure counts as air
            image *= self.interpolated(self.survey.is_seen, image) > 0
        return np.subtract(1, image, out=image)

    def standing_out(
        self, smoothings: tuple[Float32, Float32], level: int, threshold: float, allowed: Array, sign: int
    ) -> tuple[Array, Indices, Float32]:
        """The cores of voids in one smoothing of the deficits, or with a sign of -1 those of inclusions.

        Also the voxels that pass the threshold, and by what factor.
        """
        survey = self.survey
        smooth = smoothings[level]
        is_dense = sign < 0
        least = _LEAST_CONTRASTS[level] * (_LEAST_EXCESS if is_dense else 1)
        lowest = max(least, threshold * float(survey.noise[level].min()))
        cores = allowed & (smooth < -lowest if is_dense else smooth > lowest)
        if not cores.any():
            return cores, np.zeros(0, np.int64), np.zeros(0, np.float32)
        rounded = smooth * np.float32(sign * _STEPS)
        rounded = rounded.clip(0, 255 if is_dense else _STEPS, out=rounded).astype(np.uint8)
        peaks = (
            rounded if is_dense else np.maximum(rounded, ~allowed * np.uint8(_STEPS * (level == 0)))
        )  # air is all void
        peaks = nearby(np.maximum, peaks, max(2, round(2 * survey.blur + 0.2)), self.axes)
        is_high = allowed & (rounded >= peaks // 2) & (rounded >= int(_STEPS * least / 2))
        flat = np.flatnonzero(cores & is_high)
        places = self.places(flat, cores)
        nearest = tuple(places // survey.stride)
        limits = np.maximum(threshold * survey.noise[level][nearest], least)
        rings = (
            _RING_MARGINS[level] * survey.rings.at(places, bright=is_dense) / (survey.grey[nearest] - survey.air)
        )
        slopes = 0 if is_dense else _slopes_under(smoothings[1], flat, self.axes)
        rings -= survey.noise[0][nearest] / 2  # which the medians hold by chance
        limits = np.maximum(limits, np.minimum(limits + rings.clip(0) + slopes, _SURELY_VOID))
        margins = sign * smooth.take(flat) / limits
        flat, margins = flat[margins > 1], margins[margins > 1]
        cores[...] = False
        cores.put(flat, True)
        for _ in range(_JOINING):
            cores = grown(cores, self.axes) & is_high
        return cores, flat, margins

    def cores(self, deficits: Float32, threshold: float) -> _Cores:
        """They have the border of `deficits`, less 3."""
        axes = self.axes
        fine = smoothed_inside(deficits, 1, axes)
        coarse = _smoothed_again(fine, axes)
        fine = np.ascontiguousarray(trimmed(fine, 2, axes))
        is_void = fine > 0.5
        is_deep = nearby(np.minimum, is_void, _HALF_WIDE, axes)
        wide = nearby(np.maximum, is_deep, 2 * _HALF_WIDE, axes) & is_void
        margins = np.zeros(fine.shape, np.float16)

        def found(level: int, allowed: Array, sign: int) -> Array:
            cores, flat, factors = self.standing_out((fine, coarse), level, threshold, allowed, sign)
            margins.put(flat, factors)
            return cores

        narrow = found(0, ~wide, 1)
        # The coarser smoothing would join flaws that the finer one tells apart.
        narrow |= found(1, ~nearby(np.maximum, wide | narrow, _skirt_of(self.survey), axes), 1)
        dense = found(0, ~nearby(np.maximum, wide | narrow, 1, axes), -1)
        return _Cores(wide, narrow, dense, is_deep, fine, margins)


def _slopes_under(coarse: Float32, flat: Indices, axes: Axes) -> Float32:
    """How much of each voxel's deficit is only a slope that leads up to air, as a cone beam leaves at a flat end."""
    own = coarse.take(flat)
    slopes = np.zeros_like(own)
    for step in _neighbours(coarse, axes):
        ray = coarse.take(flat + step * np.arange(_RAY + 1)[:, None], mode="clip")
        slopes = np.maximum(slopes, ray.min(axis=0) * (ray[-1] > _RISE * own))
    return slopes


def _smoothed_again(fine: Float32, axes: Axes) -> Float32:
    """From the first smoothing to the second."""
    for axis in 2 * axes:
        fine = shifted(fine, axis, 2, None) + shifted(fine, axis, None, -2)
    fine *= np.float32(0.25 ** len(axes))
    return fine


def _labelled(cores: _Cores) -> tuple[Array, Indices]:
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


def _neighbours(array: Array, axes: Axes) -> list[int]:
    """The steps to the voxels that share a face, in the flattened array."""
    return [way * math.prod(array.shape[axis + 1 :]) for axis in axes for way in (1, -1)]


def _rings_around(labels: Array, count: int, axes: Axes) -> list[Indices]:
    """Layers of voxels around all cores. Each voxel gets the label of the nearest, in place."""
    taken, rings = labels > 0, []
    for _ in range(count):
        wider = grown(taken, axes)
        ring = np.flatnonzero(wider ^ taken)
        found = np.zeros(len(ring), labels.dtype)
        for step in _neighbours(labels, axes):
            found = np.where(found, found, labels.take(ring + step, mode="clip"))
        labels.put(ring, found)
        taken = wider
        rings.append(ring)
    return rings


def extremes(extreme: np.ufunc, labels: Indices, values: Array, count: int) -> Float32:
    """The greatest or the least value for each label."""
    result = np.full((count, *values.shape[1:]), -np.inf if extreme is np.maximum else np.inf, np.float32)
    extreme.at(result, labels, values.astype(np.float32))
    return result


def search_block(voxels: Voxels, survey: Survey, slices: slice, rows: slice, threshold: float) -> Pieces:
    """threshold: in standard deviations of the local noise."""
    block = _Block(voxels, survey, slices, rows)
    axes = block.axes
    skirt = _skirt_of(survey)
    reach = skirt + _SHELL + 1
    deficits = block.deficits()
    spare = border_of(survey) - reach
    cores = _Cores(
        *(np.ascontiguousarray(trimmed(each, spare - 3, axes)) for each in block.cores(deficits, threshold))
    )
    deficits = np.ascontiguousarray(trimmed(deficits, spare, axes))
    is_own, is_inner = np.zeros((2, *deficits.shape), bool)
    trimmed(is_own, reach, axes)[...] = True
    trimmed(is_inner, 2 * reach, axes[:-1])[...] = True
    is_real = np.ones(deficits.shape, bool)  # and no mirror image
    for axis, (line, run) in enumerate(zip(block.indices(deficits), block.own, strict=True)):
        is_real &= (line == np.arange(len(line)) + run.start - reach * (axis in axes)).reshape(
            -1, *[1] * (2 - axis)
        )
    cores = cores._replace(wide=cores.wide & is_real, narrow=cores.narrow & is_real, dense=cores.dense & is_real)
    labels, kinds = _labelled(cores)
    count = len(kinds)

    def numbered(flat: Indices) -> Indices:
        return np.stack([np.ravel_multi_index(tuple(block.places(flat, labels)), voxels.shape), labels.take(flat)])

    def total(flat: Indices, values: Array | None = None) -> Array:
        return np.bincount(labels.take(flat), values, count)

    is_core = cores.wide | cores.narrow | cores.dense
    # Blocks span all columns, so each sees the same runs of voxels along them.
    changes = labels[..., 1:] != labels[..., :-1]
    starts, ends = np.zeros((2, *labels.shape), bool)
    starts[..., 1:] = changes & is_core[..., 1:]
    ends[..., :-1] = changes & is_core[..., :-1]
    shared = numbered(np.flatnonzero(starts & ~is_inner))
    outline = np.flatnonzero((starts | ends) & is_own)
    rims = numbered(np.flatnonzero(cores.wide & is_own & grown(~cores.wide & is_real, axes)))
    firsts = [-run.start % survey.stride for run in block.own]
    samples = trimmed(labels, reach, axes)[tuple(slice(first, None, survey.stride) for first in firsts)].copy()
    narrow = np.flatnonzero(cores.narrow & is_own)
    pairs = np.hstack([[labels.take(narrow), labels.take(narrow + step)] for step in _neighbours(labels, axes)])
    contacts = np.unique(pairs[:, (pairs[1] > 0) & (kinds[pairs[1]] == WIDE)], axis=1)

    core = np.flatnonzero(is_core & is_own & ~cores.is_deep)
    deep = np.bincount(labels[cores.is_deep & is_own], minlength=count)
    rings = [ring[is_own.take(ring)] for ring in _rings_around(labels, skirt + _SHELL, axes)]
    aperture, shell = np.concatenate([core, *rings[:skirt]]), np.concatenate(rings[skirt:])
    contrasts = np.abs(cores.fine.take(core))
    sums = [total(core) + deep, deep]
    sums += [total(flat, values) for flat in (aperture, shell) for values in (deficits.take(flat), None)]
    sums += [total(core, contrasts * each) for each in (1, *block.places(core, labels))]
    peaks = [extremes(np.maximum, labels.take(core), each, count) for each in (contrasts, cores.margins.take(core))]
    points = (block.places(outline, labels).T * voxels.voxel_size).astype(np.float32)
    extents = np.empty((count, 2, len(DIRECTIONS)), np.float32)
    for at, direction in enumerate(DIRECTIONS.astype(np.float32)):
        heights = (points * direction).sum(axis=1)
        for side, values in enumerate((-heights, heights)):
            extents[:, side, at] = extremes(np.maximum, labels.take(outline), values, count)
    rims = rims[:, rims[0] * _GOLDEN % 1 < 1 / survey.stride]
    return Pieces(kinds, np.stack(sums, axis=1), np.stack(peaks, axis=1), extents, contacts, shared, rims, samples)
