"""How far one stacked scan lies above another, from the detail that both show.

Each scan is reconstructed coarsely across the axis and finely along it. The two volumes' gradients along the axis
are compared at every shift, by a normalised cross-correlation over the voxels that both measure (Padfield, 2012).
"""

from copy import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import rotate

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.offset import field_radius
from lfbp_core.geometry.vectors import height_of_row, reframe
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_core.support.arrays import Array, Float32, Float64, binned, ceil_div, fast_length, grey_of, spread_evenly
from lfbp_core.support.threads import chunks, thread_count
from lfbp_core.truncation.silhouette import ReadViews
from lfbp_deploy.methods.classical import windowed_fbp
from lfbp_deploy.methods.iterative.smoothing import smoothed

_COLUMNS, _VIEWS = 64, 256
_TURN_STEP = 4  # degrees
_PROFILE_BYTES = 13  # for each voxel: the image, two gradients and a flag
_WORK_BYTES = 24
_COPIES_OF_VIEWS = 2
_GRADIENT_REACH = 2  # slices
_LEAST_OVERLAP = 5  # slices
_FAINTEST = 0.002  # of the grey value in a slice; cone-beam artefacts of an even rod are fainter
_CHANCE = 20  # deviations of what noise alone adds to the correlation, whose voxels are not independent
_MATCH = 0.6  # the least score
_NEARLY = 0.8  # of a peak's score
_AMBIGUITY = 0.08  # a shift is a rival if its score falls short of 1 by less than twice the best one's, plus this
_WIDEST_PEAK = 0.15  # of the height in view
_SAME_ROWS = 4  # slices; within this of the same rows, the detector's own pattern matches


def coarse_grid(geometry: Geometry) -> VolumeGrid:
    """One slice of the grid on which scans are compared. Its voxels are one detector row high."""
    side = min(_COLUMNS, geometry.detector_shape[1])
    size = 2 * field_radius(geometry) / side
    row = abs(height_of_row(geometry, 1) - height_of_row(geometry, 0))
    return VolumeGrid((1, side, side), (row, size, size))


def memory_to_compare(geometry: Geometry, grid: VolumeGrid, scans: int) -> int:
    """Bytes for the profiles of that many scans, and for the work on one of them."""
    views, rows, columns = geometry.projection_shape
    voxels = rows * grid.shape[1] * grid.shape[2]
    pixels = min(views, _VIEWS) * rows * min(columns, 2 * _COLUMNS)
    return (_PROFILE_BYTES * scans + _WORK_BYTES) * voxels + 4 * _COPIES_OF_VIEWS * pixels


class Profile:
    """A scan on the coarse grid. Its slice 0 lies at z = `first` slices.

    gradients: from the even and from the odd views, whose noises are independent. They are 0 where not `seen`.
    """

    def __init__(self, read: ReadViews, geometry: Geometry, grid: VolumeGrid) -> None:
        rows, columns = geometry.detector_shape
        self.step = grid.voxel_size[0]
        low, high = sorted(round(height_of_row(geometry, row) / self.step) for row in (0, rows - 1))
        grid = VolumeGrid((high - low + 1, *grid.shape[1:]), grid.voxel_size, ((low + high) / 2 * self.step, 0, 0))
        factor = ceil_div(columns, 2 * _COLUMNS)
        views = np.arange(geometry.views)[spread_evenly(geometry.views, _VIEWS)]
        kept = reframe(geometry.select_views(views), columns=slice(0, columns // factor * factor))
        coarse = with_pixels(kept, (rows, columns // factor), (1, factor)).with_volume(grid)
        scan = np.stack(
            [binned(view, 1, factor) for run in chunks(len(views), thread_count()) for view in read(views[run])]
        )
        halves = []
        for half in (slice(0, None, 2), slice(1, None, 2)):
            own = coarse.select_views(half)
            method = windowed_fbp(own, classical_weights(own), "hann", cutoff=1.0, backend="cpu")
            halves.append(smoothed(method.run(scan[half]), 1))
        inside = np.pad(measured_voxels(coarse), [(_GRADIENT_REACH,) * 2, (0, 0), (0, 0)])
        self.first = low
        self.seen = inside[: -2 * _GRADIENT_REACH] & inside[2 * _GRADIENT_REACH :]
        self.image: Float32 = (halves[0] + halves[1]) / 2
        self.gradients = [np.gradient(each, axis=0) * self.seen for each in halves]
        self.grey = grey_of(self.image, self.seen)

    def turned(self, degrees: float) -> Self:
        """About z. What a circular scan sees is round, and so stays."""
        other = copy(self)
        other.image, *other.gradients = (
            rotate(each, -degrees, (1, 2), reshape=False, order=1) for each in (self.image, *self.gradients)
        )
        return other


def _correlated(first: Array, second: Array) -> Float64:
    """For each shift s from 1 - len(second) on: the sum of first[z] * second[z - s]."""
    size = fast_length(len(first) + len(second))
    spectrum = sum(
        (np.fft.rfft(first[:, y].astype(float), size, 0) * np.fft.rfft(second[::-1, y].astype(float), size, 0)).sum(
            axis=1
        )
        for y in range(first.shape[1])
    )
    return np.fft.irfft(spectrum, size)[: len(first) + len(second) - 1]


class Offset(NamedTuple):
    rise: float  # of the second scan's coordinates in the first one's
    score: float  # near 1 if all detail agrees


class Overlap:
    """The scores of two scans for each `rise` of the second above the first."""

    def __init__(self, first: Profile, second: Profile) -> None:
        self._pair = (first, second)
        self.step = first.step
        self._shifts = np.arange(1 - len(second.seen), len(first.seen))
        self._rises = (self._shifts + first.first - second.first) * self.step
        voxels = np.maximum(_correlated(first.seen, second.seen), 0)
        shared = _correlated(*(sum(each.gradients) / 2 for each in self._pair))  # type: ignore[arg-type]
        # The product of the two halves holds the detail's power, and their difference that of the noise.
        details, noises = (
            _correlated(power(*first.gradients), second.seen) + _correlated(first.seen, power(*second.gradients))
            for power in (np.multiply, lambda even, odd: np.square(even - odd) / 4)
        )
        floor = _CHANCE * noises / np.sqrt(voxels + 1) + voxels * (_FAINTEST * max(first.grey, second.grey)) ** 2
        slices = np.convolve(first.seen.any(axis=(1, 2)).astype(int), second.seen.any(axis=(1, 2))[::-1])
        self._known = (slices >= _LEAST_OVERLAP) & (voxels > 0.5)
        self._scores = np.where(
            self._known, 2 * shared / np.maximum(np.maximum(details, 2 * shared) + floor, 1e-300), 0
        )

    def _peaks(self) -> Array:
        scores, known = self._scores, self._known
        peaks = 1 + np.flatnonzero(
            (scores[1:-1] > scores[:-2]) & (scores[1:-1] >= scores[2:]) & known[:-2] & known[2:]
        )
        return np.asarray(peaks[(scores[peaks] > _MATCH * _NEARLY) & (np.abs(self._shifts[peaks]) > _SAME_ROWS)])

    def _match_at(self, peak: int) -> Offset | None:
        """None, if the peak is too low or too broad to fix a height."""
        below, top, above = self._scores[peak - 1 : peak + 2]
        start, stop = self._run_about(peak)
        if top < _MATCH or stop - start > max(2 * _SAME_ROWS, _WIDEST_PEAK * len(self._pair[0].seen)):
            return None
        return Offset(
            float(self._rises[peak] + self.step * (above - below) / (4 * top - 2 * (above + below))), float(top)
        )

    def _run_about(self, peak: int) -> tuple[int, int]:
        """The first and the stop of the shifts around a peak that score nearly as well."""
        low = np.flatnonzero(np.r_[True, self._scores < _NEARLY * self._scores[peak], True]) - 1
        return int(low[low < peak][-1]) + 1, int(low[low > peak][0])

    def best(self) -> Offset | None:
        """The one rise at which the scans agree. None if there is none, or if the part repeats itself."""
        if not len(peaks := self._peaks()):
            return None
        peak = peaks[self._scores[peaks].argmax()]
        start, stop = self._run_about(peak)
        close = 1 - self._scores[peaks] < 2 * (1 - self._scores[peak]) + _AMBIGUITY
        rivals = peaks[close & ((peaks < start) | (peaks >= stop))]
        return None if len(rivals) else self._match_at(peak)

    def likeness(self) -> float:
        """Of the best match in both detail and outline, or 0."""
        peaks = self._peaks()
        return max((float(self._scores[peak]) - self.mismatch(self._rises[peak]) for peak in peaks), default=0.0)

    def near(self, rise: float, reach: float) -> Offset | None:
        """The best match within `reach` of a stated rise."""
        peaks = self._peaks()
        peaks = peaks[np.abs(self._rises[peaks] - rise) <= reach]
        return self._match_at(peaks[self._scores[peaks].argmax()]) if len(peaks) else None

    def _shared(self, rise: float) -> tuple[Float32, Float32]:
        """The voxels that both scans measure, in each."""
        first, second = self._pair
        shift = self._shifts[0] + round((rise - self._rises[0]) / self.step)
        start = max(0, shift)
        stop = min(len(first.seen), len(second.seen) + shift)
        ours = slice(start, max(start, stop))
        theirs = slice(start - shift, max(start, stop) - shift)
        both = first.seen[ours] & second.seen[theirs]
        return first.image[ours][both], second.image[theirs][both]

    def mismatch(self, rise: float) -> float:
        """The RMS difference of the overlap's grey values, over the part's. It is 0 with no overlap."""
        ours, theirs = self._shared(rise)
        return float(np.sqrt(np.square(ours - theirs).sum() / max(1, ours.size))) / (self._pair[0].grey or 1)

    def brightness(self, rise: float) -> float:
        """The second scan's grey value in the overlap's material, over the first one's."""
        ours, theirs = self._shared(rise)
        material = ours + theirs > sum(each.grey for each in self._pair) / 2
        return float(np.median(theirs[material]) / np.median(ours[material])) if material.any() else 1.0


def likeliest_turn(first: Profile, second: Profile) -> float:
    """The degrees by which the second must turn about z to match the first best, at whatever height."""
    return float(max(range(0, 360, _TURN_STEP), key=lambda turn: Overlap(first, second.turned(turn)).likeness()))
