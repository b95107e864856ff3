"""Finds the cores of the voids and the inclusions in one block of a volume.

A deficit is the share by which a voxel falls short of the local material, from 0 there to 1 in air. A flaw's core
is where the smoothed deficit stands out from the noise, and is over half of its peak.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Indices
from lfbp_deploy.analysis.pores.survey import Survey
from lfbp_deploy.analysis.pores.voxels import Voxels, grown, nearby, neighbour_steps, shifted
from lfbp_deploy.methods.iterative.smoothing import Axes, smoothed_inside, trimmed

SHELL = 3  # voxels, around a core's skirt
_LEAST_CONTRASTS = (0.1, 0.06)  # at each smoothing, however little noise there is
_LEAST_EXCESS = 2.0  # times that, for an inclusion, since edges overshoot
_RING_MARGINS = (1.3, 0.8)  # times a ring's contrast, at each smoothing
_SURELY_VOID = 0.5  # a deeper deficit counts even on a ring or a slope
_HALF_WIDE = 2  # voxels; a wide void holds a cube of 5
_JOINING = 2  # voxels by which a core grows below the threshold, so that a faint crack stays in one piece
_RAY, _RISE = 8, 1.5  # voxels, and the factor by which a deficit grows along them on a slope
_FILTERED = 13  # voxels on which a core depends
_STEPS = 100  # of a deficit, when it is rounded to one byte


class Cores(NamedTuple):
    """is_deep: far inside a wide void. fine: the deficits, smoothed once."""

    wide: Array
    narrow: Array
    dense: Array
    is_deep: Array
    fine: Float32


def skirt_of(survey: Survey) -> int:
    return max(3, math.ceil(3.3 * survey.blur))


def border_of(survey: Survey) -> int:
    """The voxels around a block that it reads."""
    return skirt_of(survey) + SHELL + _FILTERED


class Block:
    """Some rows of some slices, with all their columns."""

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

    def interpolated(self, samples: Float32, like: Array) -> Float32:
        """The survey's samples at each voxel. The last axis comes first, as that is the quickest."""
        steps = [line / self.survey.stride for line in self.indices(like)]
        samples = samples[tuple(slice(int(each.min()), int(each.max()) + 2) for each in steps)]
        for axis in (2, 1, 0):
            below = steps[axis].astype(np.int64) - int(steps[axis].min())
            rises = np.diff(samples, axis=axis, append=samples.take([-1], axis)).take(below, axis)
            rises *= (steps[axis] % 1).astype(np.float32).reshape(-1, *[1] * (2 - axis))
            samples = samples.take(below, axis)
            samples += rises
        return samples

    def _measured(self, like: Array) -> Array:
        slices, rows, columns = self.indices(like)
        stride = self.survey.stride
        return np.asarray(self.survey.field[slices].take(rows // stride, 1).take(columns // stride, 2))

    def deficits(self) -> Float32:
        """What the scan does not measure counts as air."""
        image = self.voxels.bordered(*self.own[:2], border_of(self.survey))
        image -= np.float32(self.survey.air)
        image /= self.interpolated(self.survey.grey - self.survey.air, image)
        image *= self._measured(image)
        return np.subtract(1, image, out=image)

    def standing_out(
        self, smoothings: tuple[Float32, Float32], threshold: float, level: int, allowed: Array, sign: int
    ) -> Array:
        """The cores of voids in one smoothing of the deficits, or with a sign of -1 those of inclusions."""
        survey = self.survey
        smooth = smoothings[level]
        is_dense = sign < 0
        least = _LEAST_CONTRASTS[level] * (_LEAST_EXCESS if is_dense else 1)
        lowest = max(least, threshold * float(survey.noise[level].min()))
        cores = allowed & (smooth < -lowest if is_dense else smooth > lowest)
        if not cores.any():
            return cores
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
        cores[...] = False
        cores.put(flat[sign * smooth.take(flat) > limits], True)
        for _ in range(_JOINING):
            cores = grown(cores, self.axes) & is_high
        return cores

    def cores(self, deficits: Float32, threshold: float) -> Cores:
        """They have the border of `deficits`, less 3."""
        axes = self.axes
        fine = smoothed_inside(deficits, 1, axes)
        coarse = _smoothed_again(fine, axes)
        fine = np.ascontiguousarray(trimmed(fine, 2, axes))
        unmeasured = ~self._measured(fine)
        is_void = (fine > 0.5) | unmeasured
        is_deep = nearby(np.minimum, is_void, _HALF_WIDE, axes) | unmeasured
        wide = nearby(np.maximum, is_deep, 2 * _HALF_WIDE, axes) & is_void
        found = partial(self.standing_out, (fine, coarse), threshold)
        narrow = found(0, ~wide, 1)
        # The coarser smoothing would join flaws that the finer one tells apart.
        narrow |= found(1, ~nearby(np.maximum, wide | narrow, skirt_of(self.survey), axes), 1)
        dense = found(0, ~nearby(np.maximum, wide | narrow, 1, axes), -1)
        return Cores(wide, narrow, dense, is_deep, fine)


def _slopes_under(coarse: Float32, flat: Indices, axes: Axes) -> Float32:
    """How much of each deficit is only a slope that leads up to air, as a cone beam leaves at a flat end."""
    own = coarse.take(flat)
    slopes = np.zeros_like(own)
    for step in neighbour_steps(coarse, axes):
        ray = coarse.take(flat + step * np.arange(_RAY + 1)[:, None], mode="clip")
        slopes = np.maximum(slopes, ray.min(axis=0) * (ray[-1] > _RISE * own))
    return slopes


def _smoothed_again(fine: Float32, axes: Axes) -> Float32:
    """From the first smoothing to the second."""
    for axis in 2 * axes:
        fine = shifted(fine, axis, 2, None) + shifted(fine, axis, None, -2)
    fine *= np.float32(0.25 ** len(axes))
    return fine
