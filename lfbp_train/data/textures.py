"""Volumes that are dense with detail, for a denoiser that fills in missing data.

Phantoms of shapes are mostly even, and a network that learns only from those fails on real materials. These
volumes are periodic, and are made on a grid that is twice as fine as the one to be reconstructed.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike
from scipy import fft, ndimage
from scipy.special import ndtri

from lfbp_core.support.arrays import Array, Float32
from lfbp_train.data.phantoms import log_uniform

Shape = tuple[int, ...]


def random_field(shape: Shape, widths: ArrayLike, rng: Generator) -> Float32:
    """A periodic Gaussian random field of variance 1: white noise, blurred by these widths in voxels."""
    spectrum = fft.rfftn(rng.standard_normal(shape, dtype=np.float32))
    field = fft.irfftn(ndimage.fourier_gaussian(spectrum, widths, shape[-1]), shape)
    return np.asarray((field - field.mean()) / max(field.std(), 1e-30), dtype=np.float32)


def natural_material(shape: Shape, rng: Generator) -> Float32:
    """Pores and grains of a few sizes in a mottled matrix, with sharp or soft edges."""
    volume = np.ones(shape, dtype=np.float32)
    for _ in range(rng.integers(2, 5)):
        size = log_uniform(rng, 1, 6)
        field = random_field(shape, size * np.exp(rng.normal(0, 0.2, 3)), rng)
        steepness = size * log_uniform(rng, 0.3, 3)
        level = float(ndtri(1 - log_uniform(rng, 0.01, 0.4)))
        value = 0 if rng.random() < 0.5 else log_uniform(rng, 0.5, 1.8)
        volume += np.clip((field - level) * steepness + 0.5, 0, 1) * (value - volume)
    volume *= np.maximum(1 + log_uniform(rng, 0.01, 0.15) * random_field(shape, log_uniform(rng, 0.7, 3), rng), 0)
    return np.asarray(ndimage.gaussian_filter(volume, rng.uniform(0, 1), mode=("nearest", "wrap", "wrap")))


def _pattern(shape: Shape, turn: float, rng: Generator) -> Array:
    """Where one layer has metal: patches, or broken strips along one of the plate's directions."""
    if rng.random() < 0.25:
        return np.asarray(random_field(shape, log_uniform(rng, 3, 10), rng) > rng.uniform(0, 1.3))
    turn += np.pi / 2 * rng.integers(2) + np.pi / 4 * (rng.random() < 0.15)
    y, x = np.ogrid[: shape[0], : shape[1]]
    across, along = np.cos(turn) * x + np.sin(turn) * y, np.cos(turn) * y - np.sin(turn) * x
    pitch = log_uniform(rng, 7, 36)
    laid = rng.random((97, 89)) < rng.uniform(0.3, 0.9)
    strip = (across // pitch).astype(int) % len(laid)
    piece = ((along + rng.uniform(0, 200, len(laid))[strip]) // (pitch * log_uniform(rng, 1, 10))).astype(int)
    return np.asarray(laid[strip, piece % laid.shape[1]] & (across % pitch < pitch * rng.uniform(0.2, 0.6)))


def _add_round_parts(volume: Float32, top: int, rng: Generator) -> None:
    """Add one batch of like cylinders or beads, some hollow. They may stand on the plate, which ends at `top`."""
    depth = len(volume)
    radius = log_uniform(rng, 2.5, 13)
    is_cylinder = rng.random() < 0.5
    half = min(depth / 2, rng.uniform(3, max(3, depth / 2)) if is_cylinder else radius * rng.uniform(0.5, 1.2))
    middle = rng.uniform(half, depth - half)
    value = log_uniform(rng, 0.6, 3.5)
    reach = int(radius) + 2
    if top < depth - 4 and rng.random() < 0.6:
        half = (depth - top) / 2 * rng.uniform(0.7, 1)
        middle = top + half
    z, y, x = np.ogrid[:depth, -reach : reach + 1, -reach : reach + 1]
    out = np.hypot(y, x) / radius
    up = np.abs(z + 0.5 - middle) / half
    body = (out < 1) & (up < 1) if is_cylinder else out**2 + up**2 < 1
    hollow_share = rng.random()
    bore = rng.uniform(0.3, 0.7)
    room = np.array(volume.shape[1:]) - 2 * reach
    count = int(volume[0].size / radius**2 / 3 * log_uniform(rng, 0.01, 0.2)) if room.min() > 0 else 0
    for row, column in rng.integers(0, np.maximum(room, 1), (count, 2)):
        near = volume[:, row : row + 2 * reach + 1, column : column + 2 * reach + 1]
        near[body] = value
        if rng.random() < hollow_share:
            shift = rng.normal(size=3)
            size = min(radius, half) * rng.uniform(0.25, 0.7)
            void = (z + 0.5 - middle - shift[0]) ** 2 + (y - shift[1]) ** 2 + (x - shift[2]) ** 2 < size**2
            near[(out < bore) & (up < 1) if is_cylinder else void] = 0


def layered_plate(shape: Shape, rng: Generator) -> Float32:
    """A laminate with patterned layers of metal, and round parts in it and on it."""
    depth = shape[0]
    volume = np.zeros(shape, dtype=np.float32)
    turn = rng.uniform(0, np.pi)
    low, high = np.sort(rng.choice(depth + 1, 2, replace=False)).tolist()
    bottom = 0 if rng.random() < 0.5 else low // 2
    top = depth if rng.random() < 0.4 else (high + depth) // 2
    weave = random_field(shape, [log_uniform(rng, 0.7, 3), *[log_uniform(rng, 1, 6)] * 2], rng)
    volume[bottom:top] = log_uniform(rng, 0.05, 0.6) * np.maximum(
        1 + log_uniform(rng, 0.02, 0.25) * weave[bottom:top], 0
    )
    for level in rng.integers(bottom, top, rng.integers(1, 7)):
        volume[level : level + rng.integers(1, 5), _pattern(shape[1:], turn, rng)] = rng.uniform(0.6, 1.4)
    for _ in range(rng.integers(4)):
        _add_round_parts(volume, top, rng)
    return volume
