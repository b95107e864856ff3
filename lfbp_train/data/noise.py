"""Noise for line integrals."""

import numpy as np
from numpy.random import Generator
from scipy.ndimage import correlate1d
from scipy.optimize import brentq

from lfbp_core.support.arrays import Float32, Float64
from lfbp_core.support.threads import chunks, parallel_map
from lfbp_deploy.methods.iterative.noise import gaussian_taps
from lfbp_train.recipes.schema import Data

_DEFAULT_PEAK = 2.0  # 14% of the photons cross the thickest part
_CHUNK_PIXELS = 2**18


def blur_width(correlation: float) -> float:
    """In pixels: the Gaussian blur that gives neighbours of white noise this correlation."""
    return float(brentq(lambda width: gaussian_taps(width)[1:] @ gaussian_taps(width)[:-1] - correlation, 0.1, 3))


def blur_taps(correlation: float) -> Float64:
    return np.ones(1) if correlation < 1e-3 else gaussian_taps(blur_width(correlation))


def add_noise(clean: Float32, data: Data, rng: Generator) -> Float32:
    """A noisy copy of `clean` (views, rows, columns), or `clean` itself if the recipe names no noise."""
    if data.snr_db is None and data.photons is None and data.noise is None:
        return clean
    noisy = np.empty_like(clean)
    runs = chunks(len(clean), _CHUNK_PIXELS // clean[0].size)
    blurs = [blur_taps(value) for value in data.noise.correlation] if data.noise else []
    sigma = attenuation = 1.0
    if data.snr_db is not None:
        power = sum(float(np.einsum("ijk,ijk->", clean[run], clean[run])) for run in runs) / clean.size
        sigma = float(np.sqrt(power / 10 ** (data.snr_db / 10)))
    elif data.photons and data.simulated and not data.specimen.peak:  # such a phantom has no physical scale
        attenuation = _DEFAULT_PEAK / max(float(clean.max()), 1e-30)

    def fill(job: tuple[slice, Generator]) -> None:
        run, own = job
        if data.photons:
            counts = own.poisson(data.photons * np.exp(-attenuation * clean[run].astype(np.float64)))
            noisy[run] = np.log(data.photons / np.maximum(counts, 0.5)) / attenuation
            return
        noise = own.standard_normal(dtype=np.float32, out=noisy[run])
        for axis, taps in enumerate(blurs, 1):
            if len(taps) > 1 and noise.shape[axis] >= len(taps):
                noise[...] = correlate1d(noise, taps, axis, mode="wrap")
        noise *= data.noise.sigma * np.exp(data.noise.growth / 2 * clean[run]) if data.noise else sigma
        noise += clean[run]

    parallel_map(fill, zip(runs, rng.spawn(len(runs)), strict=True))
    return noisy
