"""Trains the denoiser that comes with lfbp, on simulation alone.

    python -m lfbp_train.denoising.pretraining lfbp_deploy/methods/pretrained.onnx

FBP is linear, so an image is a sharp object, plus flaws, plus reconstructed noise. Each of those is simulated some
hundred times, and every patch mixes them anew. Lengths are in voxels.
"""

import math
import sys
from pathlib import Path

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.methods.iterative.noise import Noise
from lfbp_deploy.methods.pretrained import half_turn, ram_lak
from lfbp_train.data.flaws import random_flaws
from lfbp_train.data.parts import parts
from lfbp_train.data.phantoms import Region, log_uniform
from lfbp_train.data.shapes import voxelise
from lfbp_train.data.textures import layered_plate, natural_material, random_field
from lfbp_train.denoising.examples import FLAW_DENSITY, Patch, near_the_noise
from lfbp_train.denoising.fitting import fit, patch_shape
from lfbp_train.exporting.denoiser_graph import write_denoiser
from lfbp_train.network.denoisers import FastDenoiser

_STEPS, _BANK = 24_000, 700
_SHAPE = (10, 80, 80)
_CONTRASTS = (0.7, 60.0)  # the material's grey value over the noise
_VIEWS = (30, 240)  # within a patch, the noise of more views looks no different
_LEVELS = 0.25  # the deviation of the logarithm of the noise, which varies over an image and is only estimated
_TEXTURE = 0.3  # of the noise, at most; real materials are not quite even
_DEPTHS = (1, 1, 1, 1, 1, 2, 3, 5, *[_SHAPE[0]] * 12)


def _porous_body(rng: Generator) -> Float32:
    """A natural material, or a laminate that stands upright, within a smooth outline."""
    depth, height, width = fine = tuple(2 * side for side in _SHAPE)
    if rng.random() < 0.25:
        material = layered_plate((height, depth + 28, width), rng).swapaxes(0, 1)[:depth]
    else:
        material = natural_material(fine, rng)
    outline = random_field(fine, log_uniform(rng, 4, 30), rng)
    is_shell = rng.random() < 0.3
    body = np.abs(outline) < rng.uniform(0.1, 0.7) if is_shell else outline > rng.uniform(-1.5, 0.7)
    return np.asarray((material * body).reshape(np.c_[_SHAPE, [2] * 3].ravel()).mean(axis=(1, 3, 5)))


def _made_part(rng: Generator) -> Float32:
    """Some slices of a phantom of shapes."""
    radius = log_uniform(rng, 35, 110)
    region = Region(np.zeros(3), np.array([radius, radius, 16]), 1.0, extruded=rng.random() < 0.3, bounded=False)
    y, x = rng.uniform(-1, 1, 2) * max(0, radius - 50)
    return voxelise(parts(region, rng), VolumeGrid(_SHAPE, (1, 1, 1), (0, y, x)))


def _object(rng: Generator) -> Float32:
    """With a material of about 1, blurred as by a detector, and shaded as by beam hardening."""
    volume = _made_part(rng) if rng.random() < 0.6 else _porous_body(rng)
    shading = 1 + rng.uniform(0, 0.15) * random_field(_SHAPE, log_uniform(rng, 6, 20), rng)
    return np.asarray(gaussian_filter(volume * shading, log_uniform(rng, 0.35, 1.3) * rng.uniform(0.8, 1.2, 3)))


def _noise(rng: Generator) -> Float32:
    """Reconstructed noise of deviation 1. It is stronger along some rays, as behind a long wall."""
    count = round(log_uniform(rng, *_VIEWS))
    voxel = 1 if rng.random() < 0.6 else log_uniform(rng, 0.5, 2.5)
    shifts = rng.random(count if rng.random() < 0.5 else 1) * (rng.random() < 0.7) + np.zeros(count)
    geometry = half_turn(VolumeGrid(_SHAPE, (voxel, voxel, voxel), (0, 0.3, 0.2)), shifts)
    blur = rng.uniform(0, 1.05) * rng.uniform(0.8, 1.1, 2) * (rng.random(2) < 0.85)
    blurred = Noise(1.0, 1.0, tuple(blur))
    electronic = Noise(log_uniform(rng, 0.01, 0.5), 1.0)
    turns = np.linspace(0, 2 * np.pi, count)[:, None, None] + rng.uniform(0, 2 * np.pi)
    widths = (
        count / log_uniform(rng, 5, 40),
        0,
        log_uniform(rng, 2, 20),
    )  # narrow ones draw streaks, as aliasing does
    paths = random_field((count, 1, geometry.detector_shape[1]), widths, rng) * 1.5 * rng.random() ** 2
    lines = np.broadcast_to(3 + paths + 1.5 * rng.random() ** 2 * np.cos(turns), geometry.projection_shape)
    views = np.stack([blurred.drawn(each, rng) + electronic.drawn(each, rng) for each in lines])
    if rng.random() < 0.3:  # zingers
        views *= np.where(rng.random(views.shape) < log_uniform(rng, 1e-4, 1e-2), rng.uniform(3, 8), 1)
    image = ram_lak(views, geometry)
    return np.asarray(image / image.std())


def _flaws(rng: Generator) -> Float32:
    return random_flaws(_SHAPE, rng, in_3d=True, density=FLAW_DENSITY)


def _texture(rng: Generator) -> Float32:
    return random_field(_SHAPE, rng.uniform(0.6, 3), rng)


class SimulatedExamples:
    """count: of each ingredient. shape: that of a patch."""

    def __init__(self, count: int, shape: tuple[int, int, int]) -> None:
        self._shape = shape
        self._banks = [
            parallel_map(make, np.random.default_rng(seed).spawn(count))
            for seed, make in enumerate((_object, _noise, _flaws, _texture))
        ]

    def patch(self, rng: Generator) -> Patch:
        shape = self._shape
        # The runtime mirrors a volume at its ends, so a thin one repeats its slices.
        depth = _DEPTHS[rng.integers(len(_DEPTHS))]
        first = rng.integers(5)
        slices = np.pad(np.arange(depth) + rng.integers(_SHAPE[0] - depth + 1), (1, shape[0] + 4), "reflect")

        def cut(bank: list[Float32]) -> Float32:
            y, x = rng.integers(np.subtract(_SHAPE[1:], shape[1:]) + 1)
            return bank[rng.integers(len(bank))][
                slices[first : first + shape[0]], y : y + shape[1], x : x + shape[2]
            ]

        body, noise, flaws, texture = map(cut, self._banks)
        grey = log_uniform(rng, *_CONTRASTS)
        added = body * flaws * np.float32(near_the_noise(grey, rng))
        clean = grey * body + added + texture * rng.uniform(0, _TEXTURE) * np.clip(body, 0, 1)
        level = np.float32(math.exp(rng.normal(0, _LEVELS)))
        return Patch([level * (clean + noise)], level * added, level * noise, np.full_like(noise, level**-2))


def pretrain(path: Path, steps: int = _STEPS, bank: int = _BANK) -> None:
    torch.manual_seed(0)
    network = FastDenoiser(in_3d=True)
    fit(network, SimulatedExamples(bank, patch_shape(network, _SHAPE[0])).patch, steps)
    write_denoiser(network, path)


if __name__ == "__main__":
    pretrain(Path(sys.argv[1]))
