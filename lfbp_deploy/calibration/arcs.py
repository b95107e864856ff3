"""Measures the arc through which the stage really turned.

Half a turn after any view, the scan shows that view's mirror image. So the lag at which the sinogram best matches
its own mirror image (its conjugate rays) is a true half turn. Lags are counted in the stated degrees: if the stated
angles are right, the best lag is 180.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import correlate1d, map_coordinates

from lfbp_core import Geometry
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import pitch_at_origin, split_vectors
from lfbp_core.support.arrays import Float32, Float64, binned, ceil_div, fast_length
from lfbp_deploy.calibration.conjugates import handedness_of
from lfbp_deploy.calibration.newton import Estimate, parabola
from lfbp_deploy.calibration.sample import CoarseScan

_COLUMNS, _BANDS, _LEAST_VIEWS = 128, 3, 24
_MOST_TURNS = 2.2
_LEAST_OVERLAP = 0.15  # of the width
_SEAM = 0.03  # of the views; see `_Sinograms.seam`
_CHANCE = 6  # deviations that the best of some thousand chance correlations may reach
# A misfit under the first factor of another is clearly better; under the second, it is a tie.
_CLEARLY, _TIED = 0.7, 1.3
_EXACT = 0.003  # a misfit; interpolation alone leaves this much
# A reported error exceeds both this many degrees over the arc, and this many deviations.
_LEAST_ERROR, _DEVIATIONS = 0.5, 4
_PARTS, _STEPS, _CANDIDATES = 8, 5, 4


class _Match(NamedTuple):
    misfit: float  # 1 - correlation, raised to allow for chance
    half_turn: Estimate


@dataclass(frozen=True)
class _Sinograms:
    """A few sinograms, differentiated along the detector and resampled to even angles.

    values: (bands, views, columns). step: degrees between views. fan: the tangent of the angle that one column
    spans.
    """

    values: Float32
    step: float
    fan: float

    @property
    def seam(self) -> float:
        """In degrees.

        If the scan exceeds half a turn by less than this, only its two ends match, and the lag cannot be refined.
        """
        return self.step * max(2, _SEAM * self.values.shape[1])

    def _pairs(self, half_turn: float, center: float) -> tuple[Float32, Float32]:
        """The rays that have a conjugate at this lag and centre, and those conjugates. Each is (bands, rays).

        The conjugates are negated, because mirroring changes the sign of a derivative.
        """
        _, views, columns = self.values.shape
        fan = np.rad2deg(np.arctan((np.arange(columns) - center) * self.fan))
        later = np.arange(views)[:, None] + half_turn * (1 - fan / 90) / self.step
        mirror = np.broadcast_to(2 * center - np.arange(columns), later.shape)
        known = (later <= views - 1 + 1e-6) & (mirror >= 0) & (mirror <= columns - 1)
        theirs = [
            map_coordinates(band, (later[known], mirror[known]), order=1, mode="nearest") for band in self.values
        ]
        return self.values[:, known], -np.asarray(theirs)

    def _terms(self, point: Float64) -> Float64:
        """The misfit at `point` (lag, centre), split over stretches of the scan so that its uncertainty can be
        estimated.
        """
        ours, theirs = self._pairs(*point)
        parts = np.array_split(np.square(ours - theirs).sum(axis=0), _PARTS)
        energy = np.square(ours).sum() + np.square(theirs).sum()
        return np.array([part.sum() / energy if energy else 1 / _PARTS for part in parts])

    def refined(self, half_turn: float, center: float, *, fixed: bool = False) -> _Match:
        span = self.step * (self.values.shape[1] - 1)
        fixed |= half_turn > span - self.seam
        reached = min(half_turn, span)
        point = np.array([reached, center])
        steps = np.array([max(self.step, 0.5) / 2, 0.3])
        for _ in range(_STEPS):
            if fixed:
                point[1:] += parabola(lambda at: self._terms(np.r_[reached, at]), point[1:], steps[1:]).move(
                    2 * steps[1:]
                )
            else:
                shape = parabola(self._terms, point, steps)
                point += (shape).move(3 * steps)
        rays = self._pairs(*point)[0].size
        misfit = self._terms(point).sum() * (1 + _CHANCE * np.sqrt(5 / max(rays, 1))) + _EXACT
        return _Match(
            misfit, Estimate(half_turn, self.step) if fixed else Estimate(point[0], shape.deviations()[0])
        )

    def coarse_misfits(self) -> Float64:
        """The misfit of every lag and centre, by FFT cross-correlation, as if the beam were parallel.

        The first axis is the lag in views, and the second is twice the centre's column.
        """
        _, views, columns = self.values.shape
        shape = fast_length(2 * views), fast_length(2 * columns)

        def paired(first: Float32, second: Float32) -> Float64:
            spectra = np.fft.rfft2(first[:, ::-1], shape) * np.fft.rfft2(second, shape)
            return np.fft.irfft2(spectra.sum(axis=0), shape)[views - 1 : 2 * views - 1, : 2 * columns - 1]

        ones = np.ones_like(self.values)
        squares = self.values.astype(float) ** 2
        rays = np.maximum(paired(ones, ones), 1)
        energy = paired(squares, ones) + paired(ones, squares)
        floor = 0.02 * squares.mean() * rays + 1e-30  # an overlap of nothing but air is no match
        misfits = (1 + 2 * paired(self.values, self.values) / (energy + floor)) * (1 + _CHANCE * np.sqrt(5 / rays))
        overlap = columns - np.abs(np.arange(2 * columns - 1) - columns + 1)
        return np.where(overlap >= _LEAST_OVERLAP * columns, misfits, np.inf)


def _sinograms(sample: CoarseScan, geometry: Geometry) -> _Sinograms | None:
    """The sinograms to match, or None if the views are too few or the stage changed direction."""
    sources = trace_orbit(geometry).sources
    across = split_vectors(geometry)[2]
    degrees = np.rad2deg(np.unwrap(np.arctan2(sources[:, 0], sources[:, 1])))
    way = np.sign(degrees[-1] - degrees[0])
    if (
        geometry.views < _LEAST_VIEWS
        or not (way * np.diff(degrees) > 0).all()
        or np.ptp(degrees) > 360 * _MOST_TURNS
    ):
        return None
    count = sample.bands.shape[1]
    factor = ceil_div(sample.bands.shape[2], _COLUMNS)
    middle = sample.bands[:, count // 4 : count - count // 4]
    lines = np.stack([binned(view, ceil_div(len(view), _BANDS), factor) for view in middle], axis=1)
    places = way * (degrees[sample.views] - degrees[0])
    even = np.interp(np.linspace(places[0], places[-1], len(places)), places, np.arange(len(places)))
    before = np.minimum(even.astype(int), len(places) - 2)
    lines = lines[:, before] + (even - before)[:, None] * (lines[:, before + 1] - lines[:, before])
    # Blur along both axes. Otherwise interpolation would favour half-pixel shifts, where it averages the noise.
    for axis in (1, 2):
        lines = correlate1d(lines, (1, 2, 1), axis, mode="nearest")
    handedness = way * handedness_of(sources, across)
    fan = (
        0.0
        if geometry.beam == "parallel"
        else factor * pitch_at_origin(geometry)[0, 1] / np.linalg.norm(sources[0])
    )
    step = float(np.ptp(places)) / (len(places) - 1)
    return _Sinograms(np.gradient(lines, axis=2).astype(np.float32), step, float(handedness * fan))


def measure_arc(sample: CoarseScan, geometry: Geometry) -> Estimate | None:
    """The factor by which the true angles exceed the stated ones, if the scan clearly shows that it is not 1."""
    if (found := _sinograms(sample, geometry)) is None:
        return None
    misfits = found.coarse_misfits()
    views = found.values.shape[1]
    best = misfits.min(axis=1)
    centers = misfits.argmin(axis=1) / 2
    lags = [
        lag
        for lag in range(int(views / (2 * _MOST_TURNS)), views)
        if best[lag] == best[max(0, lag - views // 16) : lag + views // 16 + 1].min()
    ]
    own = min(views - 1, round(180 / found.step))
    either_way = [found, _Sinograms(found.values, found.step, -found.fan)] if found.fan else [found]
    stated = min(each.refined(180, centers[own], fixed=True).misfit for each in either_way)
    matches = [
        min((each.refined(lag * found.step, centers[lag]) for each in either_way), key=lambda match: match.misfit)
        for lag in sorted(lags, key=best.__getitem__)[:_CANDIDATES]
    ]
    if not matches or (least := min(match.misfit for match in matches)) > _CLEARLY * min(stated, np.median(best)):
        return None
    # A symmetric part matches at several lags, so the one nearest to the stated arc is taken.
    half_turn = min(
        (match.half_turn for match in matches if match.misfit <= _TIED * least),
        key=lambda each: abs(each.value - 180),
    )
    span = found.step * (views - 1)
    # A scan of half a turn, which usually stops one step short of 180 degrees.
    if half_turn.value > span - found.seam:
        half_turn = Estimate(span * geometry.views / (geometry.views - 1), found.seam / _DEVIATIONS)
    factor = Estimate(180 / half_turn.value, 180 * half_turn.uncertainty / half_turn.value**2)
    return factor if abs(factor.value - 1) > max(_LEAST_ERROR / span, _DEVIATIONS * factor.uncertainty) else None
