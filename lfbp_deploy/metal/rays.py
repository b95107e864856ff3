"""What a ray through metal still says of the matrix, once the metal's own projection q is taken off.

That difference holds the matrix's detail, but also photon noise, and the mismatch at the metal's edges.
Both change from ray to ray, so each ray is averaged with as many neighbours as its error needs. This is
adaptive filtering (Kachelriess, Watzke and Kalender, 2001). The two errors are fitted on a few views.
"""

from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Float32, Float64, spread_evenly
from lfbp_deploy.calibration.evenness import least_nonnegative
from lfbp_deploy.calibration.hardening import DEEPEST
from lfbp_deploy.metal.inpainting import inpainted, smoothed_view
from lfbp_deploy.metal.survey import Parts
from lfbp_deploy.methods.iterative.noise import Noise

_MOST_RAYS, _REWEIGHTINGS = 2**14, 4
_MOST_DETAIL = 0.25  # of the matrix's line integral
_FEW_PHOTONS = 25  # a ray with so few counts by half
_LEAST_WEIGHT = 0.05  # in an iterative method; a filled ray still keeps the image from drifting


class Rays(NamedTuple):
    """One view. Each is (rows, columns), and in the units of the measured line integrals."""

    behind: Float32  # p within the trace, and the view elsewhere
    detail: Float32  # the matrix's line integrals, less that
    starvation: Float32  # behind metal, in proportion to the variance that photon noise gives the detail
    edges: Float32  # the squared slope of q
    signal: Float32  # the `signal_weights`


def signal_weights(lines: Float32, noise: Noise) -> Float32:
    """1 for a ray with enough photons, and near 0 for a starved one, whose logarithm is biased as well as noisy."""
    scarcity = np.float32(_FEW_PHOTONS * noise.sigma**2) * np.exp(np.minimum(lines, np.float32(DEEPEST)))
    return np.asarray(1 / (1 + np.square(scarcity)), dtype=np.float32)


def rays_of(lines: Float32, parts: Parts, projected: Float32, noise: Noise, *, is_explained: bool) -> Rays:
    """`projected` is q. It may reach past the trace, for a pin that the survey was too coarse to see.

    is_explained: the first image fits the scan. If it does not, the rays of the trace say nothing.
    """
    behind = lines.copy()
    detail = -projected
    gains = np.ones_like(lines)
    behind[parts.trace] = parts.matrix
    gains[parts.trace] = is_explained * ~parts.outside / parts.slope
    detail[parts.trace] += parts.metal
    # Behind the thickest metal, scatter may be all that gets through. Then more is missing than a void explains.
    excess = np.zeros_like(lines)
    slow = smoothed_view(smoothed_view(detail * gains))[parts.trace]
    excess[parts.trace] = (
        parts.thick * np.minimum(slow, 0) / np.maximum(_MOST_DETAIL * parts.matrix, 10 * noise.sigma + 1e-3)
    )
    signal = signal_weights(lines, noise) / (1 + np.square(np.square(excess)))
    gains *= signal
    steps = np.zeros_like(lines)
    for axis in (axis for axis in (0, 1) if lines.shape[axis] > 1):
        steps += np.square(np.gradient(projected, axis=axis))
    starvation = (
        np.exp(np.minimum(lines, np.float32(DEEPEST))) * np.square(signal) * ((projected != 0) & (gains != 0))
    )
    return Rays(behind, detail * gains, starvation, smoothed_view(steps) * np.square(gains), signal)


def sample_of_errors(rays: Rays) -> Float32:
    """`(3, n)`: the fine part of the detail in some rays through metal, and its two causes."""
    fine = rays.detail - smoothed_view(smoothed_view(smoothed_view(rays.detail)))
    places = np.flatnonzero(rays.starvation)
    places = places[spread_evenly(max(1, len(places)), _MOST_RAYS)]
    return np.stack([each.ravel()[places] for each in (fine, rays.starvation, rays.edges)])


def fit_errors(sample: Float32) -> Float64:
    """The factors on the two causes whose sum is a ray's variance, by gamma regression."""
    causes = sample[1:].astype(np.float64)
    squares = np.square(sample[0], dtype=np.float64)
    if not squares.any():
        return np.zeros(2)
    found = 1 / np.maximum(causes.mean(axis=1), 1e-30)
    for _ in range(_REWEIGHTINGS):
        weighted = causes / np.maximum(found @ causes, 1e-3 * (found @ causes).mean()) ** 2
        gram = weighted @ causes.T
        found = least_nonnegative(gram, weighted @ squares)
        found /= found @ gram @ found
    return np.asarray(found)


def matrix_view(rays: Rays, errors: Float64, tolerance: float, noise: Noise) -> tuple[Float32, Float32]:
    """The view without its metal, and the weights of its rays.

    tolerance: the error of a ray that leaves no visible streak. The noise beside the metal is allowed too.
    """
    allowed = np.float32(tolerance**2) + noise.variance(rays.behind)
    variance = np.float32(max(errors[0], noise.sigma**2)) * rays.starvation + np.float32(errors[1]) * rays.edges
    weights = (allowed / np.maximum(variance, allowed)).astype(np.float32)
    return rays.behind + inpainted(rays.detail, weights), np.maximum(
        weights * rays.signal, np.float32(_LEAST_WEIGHT)
    )
