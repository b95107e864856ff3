"""The first look at a volume: the grey value of its air, its material's local grey value and noise, and its blur.

They are fitted to a lattice of samples, by normalised convolution (Knutsson and Westin, 1993). Each round leaves
out the samples that stand out from the last, which are those of pores, inclusions and surfaces.
"""

import math
from dataclasses import dataclass

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32, otsu_threshold, spread_evenly
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import chunks, parallel_map, thread_count
from lfbp_deploy.analysis.pores.rings import Rings
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.methods.iterative.noise import NORMAL_MEDIAN
from lfbp_deploy.methods.iterative.smoothing import smoothed_inside, trimmed

_MOST_SAMPLES, _MOST_SLICES, _BYTES = 2**21, 32, 20  # the last is for each voxel of a slab
_GREY_WIDTH, _NOISE_WIDTH = 6.0, {3: 10.0, 2: 24.0}  # voxels, of the Gaussians; the second by the dimensions
_LEAST_WIDTH = 1.5  # in steps of the lattice
_ROUNDS, _OUTLIER, _TRUNCATED = 5, 3.0, 0.973  # the last is the variance that is left within that many deviations
_ALIKE = 0.35  # of the contrast; a sample that is further from the usual grey value is never the material
_LEAST_NOISE = 0.004  # of the contrast
_PRIOR = 0.002  # the weight of the whole part's value, where there are hardly any samples
_NEAR_EDGES = 0.05  # the weight of a sample that only the finer smoothing accepts, as all are in a thin wall
_LEAST_SIDE, _LEAST_AIR = 16, 30  # voxels, and samples
_BLURS = (0.3, 2.5)


@dataclass(frozen=True)
class Survey:
    """Sample (i, j, k) lies at the voxel `stride` * (i, j, k).

    air, usual: grey values of a void, and of the material.
    grey: the material's, at each sample.
    noise: the deviation of each smoothing of the volume, at each sample, as a share of the local contrast.
    smooth: the samples themselves. is_material: those that count as sound material.
    field: in every slice, the samples that the scan measures.
    blur: the standard deviation of the volume's edge spread, in voxels.
    """

    stride: int
    air: float
    usual: float
    grey: Float32
    noise: tuple[Float32, Float32]
    smooth: Float32
    is_material: Array
    field: Array
    blur: float
    rings: Rings
    is_air_assumed: bool

    @property
    def is_seen(self) -> Array:
        return self.field[:: self.stride]

    @property
    def usual_noise(self) -> float:
        return float(np.median(self.noise[0][self.is_material]))


def _sampled(voxels: Voxels, stride: int, rings: Rings, budget: int) -> Float32:
    """At each sample: the volume after the two smoothings, and the slope of the first."""
    axes = voxels.axes
    depth, height, width = voxels.shape
    fitting = budget // (_BYTES * height * width * thread_count()) - 6
    slabs = chunks(depth, stride * max(1, min(fitting, _MOST_SLICES) // stride))

    def sample(slab: slice) -> Float32:
        fine = smoothed_inside(voxels.bordered(slab, slice(0, height), 3), 1, axes)
        for index, image in enumerate(trimmed(fine, 2, axes), slab.start):
            rings.measure(index, image)

        def along(array: Float32, axis: int, offset: int = 0) -> Float32:
            return array[(*[slice(None)] * axis, slice(2 + offset, array.shape[axis] - 2 + offset, stride))]

        def moved(axis: int, offset: int) -> Float32:
            array = fine
            for each in axes:
                array = along(array, each, offset * (each == axis))
            return array

        coarse: Array = fine
        for axis in axes:
            coarse = (along(coarse, axis, -2) + 2 * along(coarse, axis) + along(coarse, axis, 2)) / 4
        slope = np.sqrt(sum(np.square(moved(axis, 1) - moved(axis, -1)) for axis in axes)) / 2
        advance(1)
        return np.stack([moved(0, 0), coarse, slope])

    with progress("Surveying", len(slabs)) as advance:
        return np.concatenate(parallel_map(sample, slabs), axis=1)


def _air_among(fine: Float32, coarse: Float32) -> float | None:
    """The darkest grey value at which many samples are even, by mean shift. None if that is the material's."""
    unevenness = np.abs(fine - coarse)
    top = np.quantile(coarse, 0.99)
    air = float(np.quantile(coarse, 0.001))
    span = top - air
    even = coarse[unevenness <= np.median(unevenness) + 1e-3 * span]
    for _ in range(20):
        if len(near := even[even <= air + 0.15 * span]) < _LEAST_AIR:
            return None
        air = float(np.median(near))
    peak, valley = (np.sum(np.abs(even - air - share * span) < 0.08 * span) for share in (0, 0.3))
    is_distinct = top - air > max(span / 2, 12 * np.median(unevenness)) and peak > 2 * valley
    return air if is_distinct else None


def _usual_grey(coarse: Float32, air: float) -> float:
    """That of the material of which there is most, among those that are clearly denser than air."""
    top, peak = np.quantile(coarse - air, (0.98, 0.9995))
    values = np.clip(coarse - air, 0, max(top, 0.2 * peak, 0))
    dense = coarse[values > min(otsu_threshold(values), values.max() / 2)]
    if not dense.size or not peak > 0:
        raise LfbpError("The volume shows no material.")
    return float(np.median(dense))


def _local_mean(values: Float32, counted: Array, width: float, usual: float) -> Float32:
    from scipy.ndimage import gaussian_filter

    counted = counted.astype(np.float32)
    widths = [width * (side > 1) for side in values.shape]
    sums, weights = parallel_map(
        lambda each: gaussian_filter(each, widths, truncate=3), [values * counted, counted]
    )
    return np.asarray((sums + _PRIOR * usual) / (weights + _PRIOR), dtype=np.float32)


def _blur(deficits: Float32, slopes: Float32) -> float:
    """From the steepest slope across an edge, which for a Gaussian spread is 1 / (sqrt(2 pi) deviation)."""
    across = slopes[np.abs(deficits - 0.5) < 0.1]
    steepest = float(np.quantile(across, 0.75)) if len(across) > 20 else 0.4
    variance = 1 / (2 * math.pi * max(steepest, 1e-3) ** 2) - 0.7  # less our smoothing and our difference
    return float(np.clip(math.sqrt(max(variance, 0)), *_BLURS))


def survey(voxels: Voxels, budget: int) -> Survey:
    if min(voxels.shape[1:]) < _LEAST_SIDE:
        raise LfbpError(f"The volume is too small to analyse. Its slices need {_LEAST_SIDE} voxels a side.")
    stride = math.ceil((math.prod(voxels.shape) / _MOST_SAMPLES) ** (1 / len(voxels.axes)))
    stride = max(stride, 2 if min(voxels.shape) >= _LEAST_SIDE else 1)
    rings = Rings(voxels.shape, voxels.axis)
    fine, coarse, slopes = _sampled(voxels, stride, rings, budget)
    field = voxels.measured(stride)
    seen = field[::stride]
    some = np.flatnonzero(seen)[spread_evenly(int(seen.sum()), 2**18)]
    air = _air_among(fine.take(some), coarse.take(some)) if voxels.air is None else voxels.air
    is_assumed = air is None
    air = air or 0.0
    usual = _usual_grey(coarse.take(some), air)
    alike = seen & (np.abs(coarse - usual) < _ALIKE * (usual - air))
    counted = [alike, alike]
    widths = [max(each / stride, _LEAST_WIDTH) for each in (_GREY_WIDTH, _NOISE_WIDTH[len(voxels.axes)])]
    for number in range(_ROUNDS):
        grey = _local_mean(fine, counted[0] * (_NEAR_EDGES + counted[1]), widths[0], usual)
        deficits = [(grey - each) / np.maximum(grey - air, 0.1 * (usual - air)) for each in (fine, coarse)]
        noise = []
        for each, chosen in zip(deficits, counted, strict=True):
            # Pores lie on the dark side, so the bright side shows the noise.
            bright = chosen & (each <= 0)
            variance = (float(np.median(each[bright])) / NORMAL_MEDIAN) ** 2 if bright.any() else 0.0
            local = (
                _local_mean(np.square(each) / _TRUNCATED, bright, widths[1], variance)
                if number
                else variance + 0 * each
            )
            noise.append(np.sqrt(local + _LEAST_NOISE**2))
        counted = [
            alike & (np.abs(each) < _OUTLIER * deviation) for each, deviation in zip(deficits, noise, strict=True)
        ]
    if not counted[0].any():
        raise LfbpError("The volume shows no even material to find pores in.")
    blur = _blur(deficits[0][seen], (slopes / (grey - air))[seen])
    return Survey(
        stride, air, usual, grey, (noise[0], noise[1]), coarse, counted[0], field, blur, rings, is_assumed
    )
