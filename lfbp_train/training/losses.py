"""The losses for unrolled iterations. Volumes are (batch, z, y, x)."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.random import Generator
from scipy.ndimage import gaussian_filter
from torch import Tensor

_EARLIER_STAGES = 0.45  # their weight together, beside the last one's 1
_GRAIN = 0.6  # voxels; about the smallest flaw


def log_error(errors: Tensor, power: float) -> Tensor:
    """The logarithm of each object's error, so that the largest objects do not dominate the loss."""
    return (errors.square().mean(dim=(1, 2, 3)) / power + 1e-7).log().mean()


def loss_of_stages(errors: list[Tensor], power: float) -> Tensor:
    """The loss over all stages (deep supervision).

    Scoring only the last would teach tricks that fail on other objects.
    """
    scores = torch.stack([log_error(error, power) for error in errors])
    return scores[-1] + _EARLIER_STAGES * scores[:-1].mean()


def grain_like(errors: Tensor, shape: Sequence[int], rng: Generator) -> Tensor:
    """A fine random texture of `shape`, with the mean square of `errors`. No prior can guess it."""
    noise = gaussian_filter(rng.standard_normal(tuple(shape), dtype=np.float32), (0, _GRAIN, _GRAIN, _GRAIN))
    grain = torch.from_numpy(noise).to(errors.device)
    return grain * (errors.detach().square().mean() / grain.square().mean()).sqrt()


def without_even_layers(errors: Tensor) -> Tensor:
    """The errors, less how their mean differs from slice to slice.

    No view shows the depth of a uniform, endless layer, so that error would swamp what can be learned.
    """
    return errors - errors.mean(dim=(2, 3), keepdim=True) + errors.mean(dim=(1, 2, 3), keepdim=True)
