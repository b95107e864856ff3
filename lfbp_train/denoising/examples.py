"""What a denoiser learns from: patches of an image, with the errors that it should find in them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.random import Generator

from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.methods.iterative.traits import Traits

FLAW_DENSITY = 3.0
_FAINT_SHARE, _FAINT_GREYS = 0.5, (2.0, 8.0)


class Patch(NamedTuple):
    """Each is (z, y, x). All but the weights are in units of the error level.

    flaws: the part of the first channel that added flaws make up, or zeros where that is not known.
    """

    channels: Sequence[Float32]
    flaws: Float32
    errors: Float32
    weights: Float32

    def turned(self, rng: Generator) -> Float32:
        """All of it in one array, mirrored and transposed at random."""
        z, y, x = (slice(None, None, way) for way in rng.choice([-1, 1], 3))
        stacked = np.stack([*self.channels, self.flaws, self.errors, self.weights])[:, z, y, x]
        return stacked.swapaxes(2, 3) if rng.random() < 0.5 else stacked


class Examples(Protocol):
    """gains: the error level, as the stored `noise_gain` and `contrast_gain`."""

    gains: tuple[float, float]
    traits: list[Traits]

    def patch(self, rng: Generator) -> Patch: ...

    def typical_errors(self, level: int) -> Float32:
        """Some of the errors in the material, after smoothing at that level, in units of the error level."""


def at_least(volume: Float32, shape: Sequence[int]) -> Float32:
    """The volume, mirrored at its far ends if it is smaller than a patch."""
    return np.pad(
        volume, [(0, max(0, want - has)) for want, has in zip(shape, volume.shape, strict=True)], "reflect"
    )


def region_at(middle: Indices, shape: Sequence[int], within: Sequence[int]) -> tuple[slice, ...]:
    firsts = np.clip(np.subtract(middle, np.array(shape) // 2), 0, np.subtract(within, shape))
    return tuple(slice(first, first + side) for first, side in zip(firsts, shape, strict=True))


def near_the_noise(grey: float, rng: Generator) -> float:
    """The grey value from which a patch's flaws take their shares, in a material of that grey over the noise.

    Flaws are lost where they are about as strong as the noise, so in a clear scan some are made that faint.
    """
    return min(grey, rng.uniform(*_FAINT_GREYS)) if rng.random() < _FAINT_SHARE else grey
