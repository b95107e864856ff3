"""The noise and the object's scale, measured from a scan's line integrals (views, rows, columns)."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.optimize import brentq

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Array, Float32, Float64
from lfbp_train.data.noise import blur_taps
from lfbp_train.recipes.schema import MeasuredNoise, Specimen

_STENCIL = np.array([1.0, -4, 6, -4, 1])  # blind to any cubic, so smooth objects hardly show
_NORMAL_MEDIAN = 0.6745
_LEVELS, _OCTAVES = 8, 7
_MOST_CORRELATION = 0.8


def _differences(views: Array, axis: int, lag: int) -> Array:
    lines = np.moveaxis(views, axis, -1)
    count = lines.shape[-1] - 4 * lag
    total: Array = np.zeros_like(lines[..., :count])
    for at, tap in enumerate(_STENCIL):
        total += float(tap) * lines[..., at * lag : at * lag + count]
    return np.moveaxis(total, -1, axis)


def _deviation(values: Array) -> float:
    """A median, so that edges do not count as noise."""
    return float(np.median(np.abs(values))) / _NORMAL_MEDIAN


def _gain(correlation: float, lag: int) -> float:
    """The deviation of the differences of unit noise."""
    return float(np.linalg.norm(np.convolve(np.kron(_STENCIL, np.eye(lag)[0]), blur_taps(correlation))))


def _correlation(views: Array, axis: int) -> float:
    """Blur takes more from differences between neighbours than from those two pixels apart."""
    if views.shape[axis] < 16:
        return 0.0
    near, far = (_deviation(_differences(views, axis, lag)) for lag in (1, 2))

    def excess(value: float) -> float:
        return _gain(value, 1) * far - _gain(value, 2) * near

    if excess(0) <= 0:
        return 0.0
    return _MOST_CORRELATION if excess(_MOST_CORRELATION) >= 0 else float(brentq(excess, 0, _MOST_CORRELATION))


def measure_noise(views: Float32) -> MeasuredNoise:
    if views.shape[2] < 16:
        raise LfbpError("--like needs a detector of 16 columns or more to measure noise on.")
    # Differences across the other axis take the object out, and leave the correlation along this one.
    tall = views.shape[1] >= 16
    correlation = [_correlation(np.diff(views, axis=3 - axis) if tall else views, axis) for axis in (1, 2)]
    steps = _differences(views, 2, 1).ravel() / _gain(correlation[1], 1)
    signal = uniform_filter(views, (1, 1, 5))[:, :, 2:-2].ravel()
    edges = np.linspace(np.quantile(signal, 0.01), np.quantile(signal, 0.99), _LEVELS + 1)
    level = np.digitize(signal, edges[1:-1])
    groups = [level == index for index in range(_LEVELS)]
    table = np.array(
        [(signal[group].mean(), _deviation(steps[group]), group.sum()) for group in groups if group.sum() > 50]
    )
    table = table[table[:, 1] > 0] if len(table) else table
    if len(table) < 2:
        return MeasuredNoise(sigma=_deviation(steps))
    signals, logs, counts = table[:, 0], 2 * np.log(table[:, 1]), table[:, 2]
    growth = float(np.clip(np.polyfit(signals, logs, 1, w=np.sqrt(counts))[0], 0, 4 / max(signals.max(), 2)))
    sigma = float(np.exp(np.average(logs - growth * signals, weights=counts) / 2))
    return MeasuredNoise(sigma=sigma, growth=growth, correlation=(correlation[0], correlation[1]))


def band_powers(views: Array) -> Float64:
    """The mean power along the rows in octaves, from the Nyquist frequency down."""
    steps = np.diff(views.reshape(-1, views.shape[2]), axis=1)  # flattens the spectrum, so that little leaks
    power = np.mean(np.abs(np.fft.rfft(steps, axis=1)) ** 2, axis=0) / steps.shape[1]
    ends = len(power) // 2 ** np.arange(_OCTAVES + 1)
    return np.array([power[low:high].mean() for high, low in pairwise(ends) if low > 0])


def peak_of(views: Array) -> float:
    """Nearly the largest line integral. Smoothing and a quantile keep noise out of it."""
    return float(np.quantile(uniform_filter(views, (1, min(3, views.shape[1]), 5)), 0.999))


def measure_specimen(views: Float32, geometry: Geometry, noise: MeasuredNoise) -> Specimen:
    peak = peak_of(views)
    if not peak > 0:
        raise LfbpError("The scan shows no object. Check --input, and the flat field.")
    # The farthest shadow from the axis, in the rows that hold the most.
    heaviest = np.argsort(views.mean(axis=(0, 2)))[-max(1, views.shape[1] // 4) :]
    outline = uniform_filter(views[:, heaviest].mean(axis=1), (1, 5))
    air = max(0.0, float(np.quantile(outline, 0.02)))
    air = air if air < 0.25 * peak else 0.0
    offsets = np.abs(np.arange(views.shape[2]) - geometry.matrices[:, 0, 3:]) * pitch_at_origin(geometry)[:, 1:]
    shaded = outline > air + 0.12 * (outline.max() - air)
    radius = float(offsets[shaded].max())
    if geometry.beam == "cone":
        radius /= float(np.hypot(1, radius / np.linalg.norm(geometry.vectors[:, :3], axis=1).mean()))

    white = np.random.default_rng(0).standard_normal((256, 1, views.shape[2] + 10))
    blurred = np.apply_along_axis(np.convolve, 2, white, blur_taps(noise.correlation[1]), "same")[:, :, 5:-5]
    floor = band_powers(blurred) * noise.sigma**2 * float(np.mean(np.exp(noise.growth * np.minimum(views, peak))))
    spectrum = np.log(np.maximum(band_powers(views) - floor, 0.05 * floor + 1e-30) / peak**2)
    return Specimen(radius=1.02 * radius, peak=peak, spectrum=tuple(spectrum.round(3).tolist()))
