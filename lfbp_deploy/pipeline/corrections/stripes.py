"""Removes the rings that the evidence pins on the detector. `--rings` is for the others.

A pixel with the wrong gain stands out from its row in every view. So does a round wall about the axis, but that
shows on both sides of it. A stripe is the detector's if it has no such twin in most of a turn, or lies in air.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from lfbp_core import Geometry
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.support.arrays import Array, Float32, dilated
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

_SECTORS, _PIXELS_READ = 8, 2**26
_VIEWS = (48, 720)  # the fewest and the most that are read
_WIDTH = 7  # columns; a stripe is at most three wide
_DEVIATIONS = 6.0
_FAINTEST = 1e-3  # of the largest line integral
_AIR = 0.03  # of the same
_TWIN = 2.5  # sampling can make one side of a thin wall this much fainter
_BANDS = 8
_SYMMETRIC = 0.8  # the correlation of the mean view's slopes with their mirror image, in a band of rows
_MOST_OF_A_TURN = np.deg2rad(265)  # any wall that one side always sees then shows on the other in most views
_TOLERANCE = 2  # columns by which a twin may be off
_ROUGHLY = 0.02  # of the width, in addition, if only the centroids show the axis


class Candidates(NamedTuple):
    """Each is (rows, columns). excess: over the row around it, in the mean view, which is `smooth` without that.
    steady: flags for pixels whose excess shows in all directions. in_air: for those outside the part's shadow.
    middle: the column about which that shadow's centroid swings, which is roughly the axis.
    """

    excess: Float32
    smooth: Float32
    steady: Array
    in_air: Array
    middle: float


def _running_median(view: Float32) -> Float32:
    # scipy is much quicker on one long line.
    padded = np.pad(view, [(0, 0), (_WIDTH // 2,) * 2], "edge")
    return np.asarray(
        ndimage.median_filter(padded.ravel(), _WIDTH).reshape(padded.shape)[:, _WIDTH // 2 : -(_WIDTH // 2)]
    )


def _candidates(scan: Evidence) -> Candidates:
    geometry = scan.geometry
    count = min(geometry.views, int(np.clip(_PIXELS_READ / math.prod(geometry.detector_shape), *_VIEWS)))
    azimuths = trace_orbit(geometry).azimuths
    order = np.argsort(azimuths, kind="stable")[np.arange(count) * geometry.views // count]
    sectors = np.array_split(order, _SECTORS)
    centroids = []
    excess, squares, smooth, darkest = np.zeros((4, *geometry.detector_shape), dtype=np.float32)

    def of_sector(views: Array) -> tuple[Float32, Float32]:
        mean = np.asarray(sum(map(scan.read, views.tolist())) / np.float32(len(views)))
        trend = np.cumsum(
            _running_median(np.diff(mean, prepend=mean[:, :1])), axis=1
        )  # a slope would hide a stripe
        level = trend + _running_median(mean - trend)
        return mean - level, level

    for some in np.array_split(np.arange(_SECTORS), _SECTORS // 2):
        for own, level in parallel_map(of_sector, [sectors[at] for at in some]):
            excess += own / _SECTORS
            squares += own**2 / _SECTORS
            smooth += level / _SECTORS
            np.maximum(darkest, level, out=darkest)
            shadow = level.mean(axis=0, dtype=np.float64)
            centroids.append(np.average(np.arange(len(shadow)), weights=shadow - shadow.min() + 1e-30))
    # A pixel's own scatter rests on few sectors, so it counts as no less than that of the pixels around it.
    variances = np.maximum(squares - excess**2, 0) / (_SECTORS - 1)
    variances = np.maximum(variances, ndimage.uniform_filter1d(variances, 3 * _WIDTH, axis=1))
    peak = float(np.quantile(darkest, 0.999))
    steady = np.abs(excess) > np.maximum(_DEVIATIONS * np.sqrt(variances), _FAINTEST * peak)
    matter = darkest > _AIR * peak
    within = np.logical_or.accumulate(matter, axis=1) & np.logical_or.accumulate(matter[:, ::-1], axis=1)[:, ::-1]
    # At an edge of the part, the smooth level itself is in doubt by about as much as it bends.
    bends = ndimage.maximum_filter1d(np.abs(ndimage.convolve1d(smooth, [1, -2, 1], axis=1)), 3, axis=1)
    in_air = ~dilated(within, _WIDTH // 2)
    steady &= np.abs(excess) > bends / 2
    swing = [(1, np.cos(azimuths[views]).mean(), np.sin(azimuths[views]).mean()) for views in sectors]
    middle = float(np.linalg.lstsq(swing, centroids)[0][0])
    return Candidates(excess, smooth, steady, in_air, middle)


def _axis_line(smooth: Float32) -> Array | None:
    """The slope and the first column of the line about which the mean view is symmetric, if it is."""
    width = smooth.shape[1]
    found = []
    bands = int(np.clip(len(smooth) // _BANDS, 1, _BANDS))
    for rows in np.array_split(np.arange(len(smooth)), bands):
        slopes = np.gradient(ndimage.uniform_filter1d(smooth[rows].mean(axis=0, dtype=np.float64), _WIDTH))
        powers = np.convolve(slopes**2, np.ones(width))
        matches = -np.convolve(slopes, slopes) / (powers + 0.02 * powers.max() + 1e-300)
        if matches.max() > _SYMMETRIC:
            found.append((rows.mean(), matches.argmax() / 2))
    if not found or len(found) < min(2, bands):
        return None
    heights, columns = np.transpose(found)
    line = np.polyfit(heights, columns, 1) if len(found) > 1 else np.array([0, columns[0]])
    return line if np.abs(np.polyval(line, heights) - columns).max() < _TOLERANCE else None


def _stated_line(geometry: Geometry) -> Array:
    """The same, for the geometry's axis."""
    ends = geometry.matrices[0] @ [[0, 0], [0, 0], [0, geometry.volume.voxel_size[0]], [1, 1]]
    columns, rows = ends[:2] / ends[2]
    slope = np.diff(columns)[0] / np.diff(rows)[0]
    return np.array([slope, columns[0] - slope * rows[0]])


def _on_the_detector(found: Candidates, line: Array, tolerance: int, *, is_turn: bool) -> Array:
    """Flags for the stripes that no part could have cast. line: the axis."""
    rows, columns = np.nonzero(found.steady)
    aside = 2 * (columns - np.polyval(line, rows)) / (1 + line[0] ** 2)
    twins = rows + aside * line[0], columns - aside
    own = found.excess[rows, columns]
    darker, brighter = (
        ndimage.map_coordinates(
            ndimage.maximum_filter(way * found.excess, (3, 2 * tolerance + 1)), twins, order=0, mode="nearest"
        )
        for way in (1, -1)
    )
    has_twin = _TWIN * np.where(own > 0, darker, brighter) > np.abs(own)
    is_seen = (twins[1] >= _WIDTH) & (twins[1] < found.excess.shape[1] - _WIDTH)
    flags = np.zeros_like(found.steady)
    flags[rows, columns] = np.where(
        is_seen, ~has_twin & (found.in_air[rows, columns] | is_turn), found.in_air[rows, columns]
    )
    return flags


@dataclass(frozen=True)
class Stripes(ViewCorrection):
    """offsets: what is taken off each view, for the whole detector in pixels that are binned by `factors`."""

    name = "stripes"
    precedes_noise = True
    offsets: Float32
    factors: tuple[int, int]

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        geometry = scan.geometry
        orbit = trace_orbit(geometry)
        is_small = geometry.views < 3 * _SECTORS or geometry.detector_shape[1] < 3 * _WIDTH
        if scan.options.keep_rings or is_small or orbit.misses_wedge or not orbit.ordinary:
            return None
        found = _candidates(scan)
        if not found.steady.any():
            return None
        line = None if len(orbit.holes) else _axis_line(found.smooth)
        is_steady = bool(np.ptp(axis_columns(geometry)) < _TOLERANCE / 2)
        is_turn = is_steady and orbit.coverage > _MOST_OF_A_TURN
        if is_turn and len(orbit.holes) and not scan.options.trust_geometry:
            line = _stated_line(geometry)  # short of a whole turn, the mean view is not symmetric
        if line is None:
            tolerance = _TOLERANCE + round(_ROUGHLY * geometry.detector_shape[1])
            flags = _on_the_detector(found, np.array([0, found.middle]), tolerance, is_turn=False)
        else:
            flags = _on_the_detector(found, line, _TOLERANCE, is_turn=is_turn)
        if not flags.any():
            return None
        scan.remarks.append(
            f"{flags.sum()} pixel(s) would draw rings that cannot be the part's, and are evened out. "
            "--keep-rings leaves them as they are."
        )
        sampling = scan.sampling
        sides = zip(sampling.kept, sampling.turned, sampling.binning, strict=True)
        around = [(kept.start // factor, (side - kept.stop) // factor + 1) for kept, side, factor in sides]
        return cls(np.pad(found.excess * flags, around), sampling.binning)

    def correct(self, view: View, upstream: Upstream) -> None:
        rows, columns = (
            slice(run.start // factor, None, run.step)
            for run, factor in zip(view.region, self.factors, strict=True)
        )
        view.values -= self.offsets[rows, columns][: len(view.values), : view.values.shape[1]]
