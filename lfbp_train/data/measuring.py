"""The noise and the object's scale, measured from a scan's line integrals (views, rows, columns)."""

from itertools import pairwise

import numpy as np
from scipy.ndimage import uniform_filter

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.vectors import pitch_at_origin, view_origins
from lfbp_core.support.arrays import Array, Float32, Float64, length
from lfbp_deploy.methods.iterative.noise import LEAST_SIDE, NoiseSample
from lfbp_train.data.noise import blur_taps, blur_width
from lfbp_train.recipes.schema import MeasuredNoise, Specimen

_OCTAVES = 7
_LEAST_CORRELATION = 0.1  # less may be the object's texture


def noise_of(sample: NoiseSample) -> MeasuredNoise:
    if sample.views.shape[3] < LEAST_SIDE:
        raise LfbpError(f"--like needs a detector of {LEAST_SIDE} columns or more to measure noise on.")
    noise = sample.noise
    return MeasuredNoise(sigma=noise.sigma, growth=noise.growth, correlation=noise.correlation)


def blur_of(noise: MeasuredNoise) -> float | None:
    """In pixels, or None if the noise does not show it. A scintillator blurs the object and its noise alike."""
    correlation = max(noise.correlation)
    return round(blur_width(correlation), 2) if correlation >= _LEAST_CORRELATION else None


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
    offsets = np.abs(np.arange(views.shape[2]) - axis_columns(geometry)[:, None]) * pitch_at_origin(geometry)[:, 1:]
    shaded = outline > air + 0.12 * (outline.max() - air)
    radius = float(offsets[shaded].max())
    if geometry.beam == "cone":
        radius /= float(np.hypot(1, radius / length(geometry.vectors[:, :3] - view_origins(geometry)).mean()))

    white = np.random.default_rng(0).standard_normal((256, 1, views.shape[2] + 10))
    blurred = np.apply_along_axis(np.convolve, 2, white, blur_taps(noise.correlation[1]), "same")[:, :, 5:-5]
    floor = band_powers(blurred) * noise.sigma**2 * float(np.mean(np.exp(noise.growth * np.minimum(views, peak))))
    spectrum = np.log(np.maximum(band_powers(views) - floor, 0.05 * floor + 1e-30) / peak**2)
    return Specimen(radius=1.02 * radius, peak=peak, spectrum=tuple(spectrum.round(3).tolist()))
