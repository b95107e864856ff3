"""Trains a denoising network on its examples, to remove their errors and to keep their flaws."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numpy.random import Generator
from torch.nn.functional import avg_pool3d

from lfbp_core import LfbpError
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.support.messages import log
from lfbp_deploy.methods.iterative.floor import GREY_LEVEL, floor_for
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_train.data.dataset import generator
from lfbp_train.denoising.examples import Examples, Patch
from lfbp_train.denoising.optimiser import Muon
from lfbp_train.network.denoisers import Denoiser
from lfbp_train.training.run_folder import DENOISER, Run
from lfbp_train.training.stepping import take_steps

FULL_RATE = 3e-3
_WARM_UP, _DECAY = 20, 2 / 3  # the rate falls to 0 over that share of the steps
_PATCHES = {True: 5, False: 12}  # in a batch, by whether they are deep
_KEEPING = 8.0  # the weight of lost contrast, beside the MSE in units of the error level
_CELL = 8  # voxels along y and x, over which a flaw's contrast is taken
_FAINTEST = 0.002  # a cell whose flaws have a lower mean square counts for less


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


def _lost_contrast(removed: torch.Tensor, flaws: torch.Tensor) -> torch.Tensor:
    """The mean square of the share of a flaw that is removed. A faint flaw counts as much as a strong one."""
    cell = (flaws.shape[1], _CELL, _CELL)
    lost, whole = (avg_pool3d((each * flaws)[:, None], cell) for each in (removed, flaws))
    return (lost.square() / (whole + _FAINTEST).square()).mean()


def _loss(network: Denoiser, batch: torch.Tensor) -> torch.Tensor:
    """The weighted MSE of what the floor would let the network correct, and the contrast that flaws lose.

    For the second, the network sees each patch again without its flaws, under the same noise.
    """
    context = network.tiling.context
    slow = _grey_filter(batch.shape[-1]).to(batch.device)
    flaws, errors, weights = batch[:, -3:, context : -context or None].unbind(1)

    def mse(found: torch.Tensor) -> torch.Tensor:
        left = found - errors
        return ((left - slow.T @ left @ slow).square() * weights).mean()

    channels = batch[:, :-3]
    if network.sees_first_image:  # passes are not linear, so the flaws cannot be taken out again
        return mse(network(channels))
    flawed, sound = network(torch.cat([channels, channels - batch[:, -3:-2]])).chunk(2)
    return (mse(flawed) + mse(sound)) / 2 + _KEEPING * _lost_contrast(flawed - sound, flaws)


def fit(
    network: Denoiser,
    patch: Callable[[Generator], Patch],
    steps: int,
    *,
    rate: float = FULL_RATE,
    run: Run | None = None,
) -> None:
    """run: where the checkpoint lies, from which this resumes exactly."""
    optimiser = Muon(network)
    losses: list[float] = []
    if run and (run.folder / DENOISER).exists():
        losses = run.restore(network, optimiser, DENOISER)
        log.info("Resuming the denoiser at step %d of %d.", len(losses), steps)
    count = _PATCHES[bool(network.tiling.reach[0])]

    def step() -> None:
        done = len(losses)
        rng = generator(run.recipe.training.seed if run else 0, "patches", done + 1)
        batch = np.stack([patch(rng).turned(rng) for _ in range(count)])
        network.zero_grad()
        loss = _loss(network, torch.from_numpy(batch).to(network.last.weight.device, torch.float32))
        loss.backward()
        if not math.isfinite(loss.item()):
            raise LfbpError("The denoiser's training diverged. Try another training.seed.")
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step_at(rate * min(1, (done + 1) / _WARM_UP, (1 - done / steps) / _DECAY))
        losses.append(loss.item())

    def save(state: Muon | None = optimiser) -> None:
        if run:
            run.save(network, state, losses, DENOISER)

    take_steps("Training the denoiser", steps, losses, step, save)
    save(None)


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
        floor=floor_for(examples.typical_errors, after_passes=network.sees_first_image),
        trained_on={name: (min(each), max(each)) for name, each in values.items()},
    )
