"""Trains a denoising network on its examples, and sets its floor."""

import math
from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from scipy.special import erf

from lfbp_core import LfbpError
from lfbp_core.model.denoiser import DenoiseStep, FloorScale
from lfbp_core.support.listening import progress
from lfbp_deploy.methods.iterative.floor import GREY_LEVEL
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_train.denoising.examples import Examples
from lfbp_train.denoising.optimiser import Muon
from lfbp_train.network.denoisers import Denoiser

_RATE, _WARM_UP, _DECAY = 3e-3, 20, 2 / 3  # the rate falls to 0 over that share of a stage
_BATCH_VOXELS = {True: 70_000, False: 20_000}  # by whether the network is 3D
# For each scale: the limit, in standard deviations if the errors were Gaussian, and the share that is always kept.
# A tight limit on single voxels would leave the noise's peaks standing as specks.
_FLOOR = ((5.0, 0.0), (2.5, 0.28), (2.0, 0.25))
_SAMPLED = 3.0  # deviations; a sample shows no quantile much beyond this


def patch_shape(network: Denoiser, depth: int) -> tuple[int, int, int]:
    """For a volume of that many slices."""
    tiling = network.tiling
    if tiling.reach[0]:
        return min(16, depth - depth % tiling.stride[0]), 32, 32
    return tiling.stride[0] + 2 * tiling.context, 40, 40


@cache
def _grey_filter(side: int) -> torch.Tensor:
    """The matrix that smooths a line as `keep_grey_values` does."""
    impulses = np.eye(side, dtype=np.float32)[:, None, None]
    return torch.from_numpy(np.stack([smoothed(each, GREY_LEVEL)[0, 0] for each in impulses]))


def _loss(network: Denoiser, batch: torch.Tensor) -> torch.Tensor:
    """The weighted MSE of what the floor would let the network correct."""
    context = network.tiling.context
    slow = _grey_filter(batch.shape[-1]).to(batch.device)
    errors, weights = batch[:, -2:, context : -context or None].unbind(1)
    left = network(batch[:, :-2]) - errors
    return ((left - slow.T @ left @ slow).square() * weights).mean()


def fit(network: Denoiser, examples: Examples, shape: tuple[int, int, int], steps: int, rng: Generator) -> None:
    optimiser = Muon(network)
    device = network.last.weight.device
    count = math.ceil(_BATCH_VOXELS[shape[0] > 1] / math.prod(shape[1:]) / (shape[0] - 2 * network.tiling.context))
    stages = [math.ceil(share * steps) for share in examples.stages]
    with progress("Training the denoiser", sum(stages)) as advance:
        for stage, length in enumerate(stages):
            examples.begin(stage, network)
            for step in range(length):
                batch = np.stack([examples.patch(shape, rng).turned(rng) for _ in range(count)])
                network.zero_grad()
                loss = _loss(network, torch.from_numpy(batch).to(device, torch.float32))
                (loss).backward()
                if not math.isfinite(loss.item()):
                    raise LfbpError("The denoiser's training diverged. Try another training.seed.")
                torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step(_RATE * min(1, (step + 1) / _WARM_UP, (1 - step / length) / _DECAY))
                advance(1)


def _floor(examples: Examples) -> tuple[FloorScale, ...]:
    """Each limit is a quantile of the errors that the network was trained to remove."""
    scales = []
    for level, (deviations, share) in enumerate(_FLOOR):
        sampled = min(deviations, _SAMPLED)
        quantile = np.quantile(np.abs(examples.typical_errors(level)), erf(sampled / math.sqrt(2)))
        scales.append(FloorScale(limit=float(quantile) * deviations / sampled, share=share))
    return tuple(scales)


def stored_step(network: Denoiser, examples: Examples, *, has_scale: bool) -> DenoiseStep:
    """has_scale: the examples have the attenuation of real parts, and not just any."""
    names = ["relative_noise", "noise_grain"]
    if has_scale:
        names.append("contrast")
    values = {name: [getattr(traits, name) for traits in examples.traits] for name in names}
    return DenoiseStep(
        tiling=network.tiling,
        sees_first_image=network.sees_first_image,
        noise_gain=examples.gains[0],
        contrast_gain=examples.gains[1],
        floor=_floor(examples),
        trained_on={name: (min(each), max(each)) for name, each in values.items()},
    )
