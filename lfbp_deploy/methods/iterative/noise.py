"""Estimates a scan's noise, as distinct from the texture of its object.

Both look like fine grain in a view. Three measurements each give an upper bound on the noise, and the lowest is
taken: differences between rows, differences between views, and the noise in air, extrapolated by photon statistics.
Texture repeats from row to row and from view to view, and is absent in air.
"""

from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Float64, Indices, spread_evenly
from lfbp_core.truncation.silhouette import AIR, ReadViews, Silhouette

LEAST_SIDE = 16  # pixels, to take differences along
_RUN, _LEAST_RUNS, _MOST_RUNS = 3, 6, 20  # the sample is runs of neighbouring views
_MOST_PIXELS = 2**17  # a larger sample takes bands of rows
_MOST_DIFFERENCES = 2**15  # give a deviation to about a percent
NORMAL_MEDIAN = 0.6745  # of the absolute value of Gaussian noise, in standard deviations
_LEVELS, _LEAST_COUNT = 8, 50
_THINNEST = 0.04  # of the range of the line integrals
_UNTEXTURED, _CLEARLY_LESS = 1.05, 0.8
_FLAT_SHARE = 0.1  # of a level's pixels; if more equal their neighbours, it was clipped or masked
_DEEPEST = 8.0  # no photons are left past this line integral, so such a scan has no physical scale
_BLURS = np.linspace(0.25, 1.05, 17)  # pixels; the last gives neighbours a correlation of 0.8
# Second and fourth differences, which cancel straight lines and cubics.
_CURVE = np.array([1.0, -2, 1])
_STENCIL = np.array([1.0, -4, 6, -4, 1])


class Noise(NamedTuple):
    """Its variance is `sigma^2 * exp(growth * line integral)`."""

    sigma: float
    growth: float = 0.0
    blur: tuple[float, float] = (0.0, 0.0)  # the Gaussian that correlates it, in rows and in columns

    def variance(self, line_integrals: Array) -> Array:
        return np.asarray(self.sigma**2 * np.exp(np.clip(self.growth * line_integrals, 0, _DEEPEST)))

    def drawn(self, lines: Float32, rng: np.random.Generator) -> Float32:
        """Random noise of this kind, for the line integrals of one view."""
        from scipy.ndimage import correlate1d

        noise = rng.standard_normal(lines.shape, np.float32)
        for axis, blur in enumerate(self.blur):
            noise = correlate1d(noise, gaussian_taps(blur), axis, mode="wrap")
        return np.asarray(noise * np.sqrt(self.variance(lines)), dtype=np.float32)

    @property
    def correlation(self) -> tuple[float, float]:
        """With the next row, and the next column."""
        rows, columns = (float(taps[1:] @ taps[:-1]) for taps in map(gaussian_taps, self.blur))
        return rows, columns


class NoiseSample(NamedTuple):
    """A few `views` from `sample_of`, which show the object's contrast too, and the scan's noise."""

    views: Float32
    noise: Noise


def gaussian_taps(width: float) -> Float64:
    """A Gaussian blur that keeps the variance of white noise."""
    taps = np.exp(-0.5 * (np.arange(-5, 6) / max(width, 0.05)) ** 2)
    return np.asarray(taps / np.linalg.norm(taps))


def _runs(shape: tuple[int, int, int]) -> Indices:
    """The indices `(runs, views)` of the sample's views."""
    views, rows, columns = shape
    length = min(_RUN, views)
    runs = min(int(np.clip(_MOST_PIXELS // (length * rows * columns), _LEAST_RUNS, _MOST_RUNS)), views // length)
    return np.linspace(0, views - length, runs).astype(np.int64)[:, None] + np.arange(length)


def views_sampled(shape: tuple[int, int, int]) -> set[int]:
    """Every view that `sample_of` may read."""
    return {*_runs(shape).ravel().tolist(), *Silhouette.views_read(shape[0]).tolist()}


def sample_of(read: ReadViews, shape: tuple[int, int, int]) -> Float32:
    """`(runs, views, rows, columns)`: runs of neighbouring views. Of a large detector, a run has a band of rows.

    The bands lie where the object is.
    """
    views, rows, columns = shape
    runs = _runs(shape)
    height = min(rows, max(LEAST_SIDE + 8, _MOST_PIXELS // (runs.size * columns)))
    middles = Silhouette.of_scan(read, views).typical_rows(len(runs)) if height < rows else 0 * runs[:, 0]
    tops = np.clip(middles - height // 2, 0, rows - height)
    return np.stack([read(run)[:, top : top + height].copy() for run, top in zip(runs, tops, strict=True)])


def convolved(values: Array, taps: Float64, axis: int) -> Array:
    """Convolution by the symmetric `taps`, only where they all fit (NumPy's mode "valid")."""
    from scipy.ndimage import correlate1d

    fitting = range(len(taps) // 2, values.shape[axis] - len(taps) // 2)
    return np.asarray(correlate1d(values, taps, axis).take(fitting, axis))


def _deviation(values: Array) -> float:
    """A robust standard deviation, from the median, so that edges do not count as noise."""
    return float(np.median(np.abs(values[spread_evenly(len(values), _MOST_DIFFERENCES)]))) / NORMAL_MEDIAN


def gain_of(taps: Float64, blur: float) -> float:
    """The standard deviation that `taps` give for unit noise with this blur."""
    return float(np.linalg.norm(np.convolve(taps, gaussian_taps(blur))))


def _middle(values: Array, shape: tuple[int, ...]) -> Array:
    """The part of `values` that a convolution of this shape is centred on."""
    return values[
        tuple(slice((has - side) // 2, (has + side) // 2) for has, side in zip(values.shape, shape, strict=True))
    ]


class _Levels:
    """The pixels of a sample, sorted by their smoothed line integral. Level 0 is air, or the thinnest part."""

    def __init__(self, sample: Float32) -> None:
        self._signal = convolved(np.pad(sample, [(0, 0)] * 3 + [(4, 4)], "edge"), np.full(9, 1 / 9), 3)
        some = self._signal.ravel()[spread_evenly(self._signal.size, _MOST_DIFFERENCES)]
        low, self.peak = map(float, np.quantile(some, (0.01, 0.99)))
        edges = np.linspace(low + _THINNEST * (self.peak - low), self.peak, _LEVELS)[:-1]
        self._level = sum((self._signal > edge).view(np.int8) for edge in edges.astype(np.float32))
        flat = (sample[..., 1:] == sample[..., :-1]) & (sample[..., 1:] == np.roll(sample, 1, 3)[..., :-1])
        shares = [
            part.mean() if len(part) >= _LEAST_COUNT else 1 for part in self._split(flat[..., :-1], range(_LEVELS))
        ]
        self.usable = [level for level, share in enumerate(shares) if share < _FLAT_SHARE]
        self.has_air = 0 in self.usable and low < AIR * self.peak
        self.signals = np.array([part.mean() for part in self._split(self._signal, self.usable)])

    def _split(self, values: Array, levels: range | list[int]) -> list[Array]:
        shape = tuple(np.minimum(values.shape, self._signal.shape))
        values = _middle(values, shape)
        level = _middle(np.asarray(self._level), shape)
        return [values[level == index] for index in levels]

    def deviations(self, values: Array, count: int | None = None) -> Float64:
        """The standard deviation of `values` in each of the first `count` usable levels, or infinity where there
        are too few.
        """
        parts = self._split(values, self.usable[:count])
        return np.array([_deviation(part) if len(part) >= _LEAST_COUNT else np.inf for part in parts])

    def counts(self) -> Float64:
        return np.array([len(part) for part in self._split(self._signal, self.usable)], dtype=np.float64)


def _spaced(lag: int) -> Float64:
    return np.kron(_STENCIL, np.eye(lag)[0])[: 4 * lag + 1]


def _between_views(values: Array) -> Array:
    return convolved(values, _CURVE / gain_of(_CURVE, 0), 1)


def _most_blur(sample: Float32, levels: _Levels, axis: int) -> float:
    """An upper bound on the blur, from how much of the noise between views is missing between pixels."""
    if sample.shape[1] < _RUN:
        return np.inf
    changes = _between_views(sample)
    whole, fine = (levels.deviations(each, 1)[0] for each in (changes, convolved(changes, _STENCIL, axis)))
    if not 0 < fine < np.inf:
        return 0.0
    return float(np.interp(whole / fine, [1 / gain_of(_STENCIL, each) for each in _BLURS], _BLURS, left=0))


def _blur(sample: Float32, levels: _Levels, axis: int) -> float:
    """The width, in pixels, of the Gaussian that correlates the noise along `axis`.

    Blurred noise differs less between neighbours than between pixels two apart, and that ratio gives the width.
    An object's texture does the same, but its differences go on growing at three pixels apart, which tells the two
    apart.
    """
    if sample.shape[axis] < LEAST_SIDE:
        return 0.0
    # Differences along the other axis remove the object, and keep the noise's correlation along this one.
    other = 5 - axis
    values = convolved(sample, _CURVE, other) if sample.shape[other] >= LEAST_SIDE else sample
    candidates = [values]
    if sample.shape[1] >= _RUN:  # so do differences between views, if those are close together
        candidates.append(_between_views(values))
    grains = [
        [levels.deviations(convolved(each, _spaced(lag), axis), 1)[0] for lag in (1, 2, 3)] for each in candidates
    ]
    near, far, farther = grains[-1] if grains[-1][1] < _CLEARLY_LESS * grains[0][1] else grains[0]
    if not 0 < near < far < np.inf:
        return 0.0
    blur = float(
        np.interp(far / near, [gain_of(_spaced(2), each) / gain_of(_STENCIL, each) for each in _BLURS], _BLURS)
    )
    expected = far * gain_of(_spaced(3), blur) / gain_of(_spaced(2), blur)
    is_noise = levels.has_air or farther < _UNTEXTURED * expected
    return min(blur, _most_blur(sample, levels, axis)) if is_noise else 0.0


def measure_noise(sample: Float32) -> Noise:
    """Fit the noise model to a sample from `sample_of`. A detector that is too narrow to tell gives no noise."""
    if sample.shape[3] < LEAST_SIDE or not (levels := _Levels(sample)).usable:
        return Noise(0.0)
    blur = (_blur(sample, levels, 2), _blur(sample, levels, 3))
    grains = [convolved(sample, _STENCIL / gain_of(_STENCIL, blur[1]), 3)]
    if sample.shape[2] >= LEAST_SIDE:
        grains.append(convolved(grains[0], _CURVE / gain_of(_CURVE, blur[0]), 2))
    if sample.shape[1] >= _RUN:  # from view to view alone, a rim of air one pixel wide is enough
        grains += [_between_views(grains[-1]), _between_views(sample)]
    deviations = np.min([levels.deviations(grain) for grain in grains], axis=0)
    known = np.isfinite(deviations) & (deviations > 0)
    if not known.any():
        return Noise(0.0)
    signals = levels.signals[known]
    logs = 2 * np.log(deviations[known])
    counts = levels.counts()[known]
    fastest = 1.0 if levels.peak <= _DEEPEST else 2 / levels.peak
    logs = np.minimum(logs, logs[0] + fastest * (signals - signals[0]))
    growth = (
        float(np.clip(np.polyfit(signals, logs, 1, w=np.sqrt(counts))[0], 0, fastest)) if len(logs) > 1 else 0.0
    )
    return Noise(float(np.exp(np.average(logs - growth * signals, weights=counts) / 2)), growth, blur)


def sample_noise(read: ReadViews, shape: tuple[int, int, int]) -> NoiseSample:
    views = sample_of(read, shape)
    return NoiseSample(views, measure_noise(views))


def fit_noise(errors: Float32, lines: Float32) -> Noise:
    """The model of pure noise (views, rows, columns), which lies on these line integrals."""
    low, high = np.quantile(lines, (0.01, 0.99)).tolist()
    levels = np.digitize(lines, np.linspace(low, high, _LEVELS + 1)[1:-1]).ravel()
    counts = np.bincount(levels)
    squares = np.bincount(levels, np.square(errors).ravel())
    known = squares > 0
    if not known.any():
        return Noise(0.0)
    signals = np.bincount(levels, lines.ravel())[known] / counts[known]
    logs = np.log(squares[known] / counts[known])
    growth = max(0.0, float(np.polyfit(signals, logs, 1, w=np.sqrt(counts[known]))[0])) if len(logs) > 1 else 0.0
    variances = Noise(1.0, growth).variance(lines)
    scaled = errors / np.sqrt(variances)
    correlations = [Noise(1.0, blur=(blur, 0)).correlation[0] for blur in _BLURS]
    found = (np.mean(scaled * np.roll(scaled, 1, axis)) / np.mean(scaled**2) for axis in (1, 2))
    rows, columns = (float(np.interp(each, correlations, _BLURS, left=0)) for each in found)
    sigma = float(np.sqrt(squares.sum() / variances.sum(dtype=np.float64)))
    return Noise(sigma, growth, (rows if lines.shape[1] > 1 else 0.0, columns))
