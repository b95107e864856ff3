"""The contrast of a scan's object, and the regularization weight that its noise calls for."""

import math
from typing import NamedTuple

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.selecting import views_per_voxel
from lfbp_core.geometry.vectors import central_rays, pitch_at_origin
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.truncation.detection import half_sizes
from lfbp_core.truncation.silhouette import shadow_of
from lfbp_deploy.methods.iterative.noise import Noise, gaussian_taps
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH

_BAND = (1 / 64, 1 / 4)  # cycles a voxel: finer than the object's outline, and coarser than most noise
_LEAST_DETAIL = 0.05  # of the noise's power; an object that faint cannot be told from none
_LEAST_CONTRAST = 0.003  # of the mean attenuation, for an object with no detail at all
# These came closest to the best weights of four real scans and of simulated ones, from 20 to 54 dB.
_PER_NOISE, _PER_NOISE_IN_3D = 1.1, 0.55  # a voxel with more neighbours needs less
_PER_SIGNAL, _PER_CONTRAST = 0.0105, 0.025
_FAINTNESS = 0.25  # the exponent on noise / contrast: a faint object needs more weight for the same noise
_MANY_VIEWS = 100  # past this, more views do not average out model errors, so the weight stops following them


class Scales(NamedTuple):
    """Both are in the units of the image."""

    contrast: float  # the RMS of the object's detail
    weight: float  # of total variation, over L


def ray_length(geometry: Geometry) -> float:
    """The mean path length of a central ray through the volume."""
    axes = 2 if geometry.is_2d else 3
    lengths = 2 * half_sizes(geometry.volume)[:axes] / np.maximum(np.abs(central_rays(geometry)[:, :axes]), 1e-12)
    return float(lengths.min(axis=1).mean())


def _band_power(power: Float32, frequencies: Float32, voxel: float) -> float:
    """By the Fourier slice theorem, a ring of the image's spectrum is a row's, times the ring's length."""
    chosen = (frequencies * voxel >= _BAND[0]) & (frequencies * voxel <= _BAND[1])
    return float((2 * np.pi * frequencies * power)[chosen].sum())


def _contrast(lines: Float32, shadow: Array, noise: Noise, voxel: float, chord: float) -> float:
    """The RMS of the object's detail, as attenuation per pixel of path length.

    It is the rows' power in `_BAND`, less the noise's, spread over the area that the object covers. `lines` are
    detector rows, and `voxel` and `chord` are lengths in pixels.
    """
    if lines.shape[1] < 4:
        return 0.0
    steps = np.diff(lines, axis=1)  # flattens the spectrum, so that little leaks
    frequencies = np.fft.rfftfreq(steps.shape[1])[1:]
    taps = gaussian_taps(noise.blur[1])
    power = (np.abs(np.fft.rfft(steps)[:, 1:]) ** 2).sum(axis=0) / (2 * np.sin(np.pi * frequencies)) ** 2
    response = np.abs(np.exp(2j * np.pi * np.outer(frequencies, np.arange(len(taps)))) @ taps) ** 2
    floor = _band_power(response * noise.variance(lines).sum(), frequencies, voxel)
    detail = max(_band_power(power, frequencies, voxel) - floor, _LEAST_DETAIL * floor) / steps.shape[1]
    widths = shadow.sum(axis=1)
    return float(np.sqrt(detail / (widths * np.minimum(widths, chord)).sum()))


def _per_noise(depth: int, *, learned: bool) -> float:
    """The regularization weight per unit of noise.

    It falls gradually with the number of slices, except for models, which were trained with a jump at 8.
    """
    flatness = float(depth < LEAST_DEPTH) if learned else max(0.0, (LEAST_DEPTH / depth - 1) / (LEAST_DEPTH - 1))
    return _PER_NOISE_IN_3D + flatness * (_PER_NOISE - _PER_NOISE_IN_3D)


def measure_scales(
    sample: Float32, noise: Noise, geometry: Geometry, *, depth: int = 1, learned: bool = False
) -> Scales:
    """`geometry` has the padded grid. `depth` is the number of slices of which that may be a part.

    The weight matches the size of the scan's errors after back-projection. Those are the noise, and what no voxel
    grid can explain, such as beam hardening. They add as squares.
    """
    lines = sample[:, 0].reshape(-1, sample.shape[3])
    shadow = shadow_of(lines)
    if not shadow.any():
        return Scales(0.0, 0.0)
    pitches = np.median(pitch_at_origin(geometry), axis=0)
    chord = ray_length(geometry)
    high, wide = np.array(geometry.volume.voxel_size[::2]) / pitches  # pixels a voxel
    signal = float(np.sqrt(np.square(lines[shadow]).mean()))
    contrast = _contrast(lines, shadow, noise, max(1.0, wide), chord / pitches[1]) / pitches[1]
    contrast = max(contrast, _LEAST_CONTRAST * signal / chord)

    # Blur concentrates the noise at low frequencies. Only half of that counts, since it smooths the object too.
    variance = noise.variance(lines[shadow]).mean() * np.prod([gaussian_taps(blur).sum() for blur in noise.blur])
    averaged = max(1.0, wide) * (1.0 if geometry.is_2d else max(1.0, high))
    views = views_per_voxel(geometry)
    grain = np.sqrt(variance * views / averaged) / chord
    per_noise = _per_noise(max(depth, geometry.volume.shape[0]), learned=learned)
    weight = math.hypot(
        per_noise * grain * (grain / contrast) ** _FAINTNESS,
        _PER_SIGNAL * signal * np.sqrt(min(views, _MANY_VIEWS)) / chord,
        _PER_CONTRAST * contrast,
    )
    return Scales(float(contrast), float(weight / min(1.0, wide)))
