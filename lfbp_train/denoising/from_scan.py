"""Examples from one noisy scan, with no ground truth.

Fresh noise comes from a wild bootstrap (Wu, 1986). Each view's difference from its two neighbours holds its noise,
with the right strength and correlation everywhere. These differences get random signs, and are reconstructed.

With x the image and n such noise, the network learns to turn x + n into x - n, whose noises are independent
(Recorrupted-to-Recorrupted; Pang and others, 2021). Random flaws are added to both.
"""

import math

import numpy as np
from numpy.random import Generator

from lfbp_core import LfbpError
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_core.support.arrays import Array, Float32, Indices, spread_evenly
from lfbp_core.support.messages import quietly
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.excerpt import Excerpt
from lfbp_deploy.engine.material import material_in
from lfbp_deploy.methods.iterative.noise import NoiseSample, measure_noise
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_deploy.methods.iterative.traits import measure_traits
from lfbp_deploy.methods.workspace.arrays import Computed, Stack, reader_of
from lfbp_deploy.methods.workspace.workspace import indices_of
from lfbp_deploy.pipeline.neighbours import AngularOrder
from lfbp_train.data.flaws import random_flaws
from lfbp_train.denoising.examples import FLAW_DENSITY, Patch, at_least, near_the_noise, region_at

_NOISE_VOXELS = 2**23
_NOISE_DRAWS = (2, 16)
_BANK, _MOST_PLACES = 400, 2**18
_IN_MATERIAL = 0.6  # the share of the patches that are centred there
_LEAST_VIEWS = 8


def _bootstrap_noise(excerpt: Excerpt, rng: Generator) -> Stack:
    by_angle, read = AngularOrder(excerpt.geometry), reader_of(excerpt.lines)
    order, places = by_angle.views, by_angle.inner_places()  # a view at an end borrows its neighbour's noise
    signs = rng.choice(np.array([-1, 1], np.float32), (len(order), 1, 1)) / np.float32(math.sqrt(1.5))

    def noise(part: slice) -> Float32:
        before, own, after = (read(order[places[indices_of(part)] + step]) for step in (-1, 0, 1))
        return np.asarray((own - (before + after) / 2) * signs[part])

    return Computed(excerpt.lines.shape, noise)


def _some_places(chosen: Array) -> Indices:
    places = np.flatnonzero(chosen)
    return np.stack(np.unravel_index(places[spread_evenly(len(places), _MOST_PLACES)], chosen.shape), axis=1)


class ScanExamples:
    """choice: the model without its denoiser. shape: that of a patch. Volumes are in units of the noise."""

    def __init__(self, excerpt: Excerpt, choice: MethodChoice, shape: tuple[int, int, int], rng: Generator) -> None:
        if excerpt.geometry.views < _LEAST_VIEWS:
            raise LfbpError(f"--denoise needs {_LEAST_VIEWS} views or more to tell the noise from the object.")
        self._shape = shape
        image = excerpt.image(choice)
        with quietly():
            draws = int(np.clip(_NOISE_VOXELS / image.size, *_NOISE_DRAWS))
            noises = [excerpt.image(choice, _bootstrap_noise(excerpt, rng)) for _ in range(draws)]
        geometry = excerpt.geometry.with_volume(excerpt.box)
        material = material_in(smoothed(image, 2), geometry)
        if not material.any() or not (deviation := float(noises[0][material].std())):
            raise LfbpError("The scan shows no material, or no noise, for --denoise to learn from.")
        self._places = _some_places(material), _some_places(measured_voxels(geometry))
        self._image, *self._noises = (at_least(each / np.float32(deviation), shape) for each in (image, *noises))
        self._estimate = smoothed(self._image, 2)
        self._grey = float(np.median(self._estimate[tuple(self._places[0].T)]))
        # The gain is for the noise that the corrected views show, so that it holds for arrays in Python too.
        views = excerpt.noise().views
        traits = measure_traits(NoiseSample(views, measure_noise(views)), excerpt.geometry)
        self.traits = [traits]
        # A simulated scan may have no noise, and then its streaks are all that there is to remove.
        self.gains = (deviation / traits.noise, 0.0) if traits.noise else (0.0, deviation / traits.contrast)
        thin = (min(len(image), shape[0]), *shape[1:])
        flaws = (random_flaws(thin, rng, in_3d=len(image) > 1, density=FLAW_DENSITY) for _ in range(_BANK))
        self._flaws = [at_least(each, shape) for each in flaws]

    def patch(self, rng: Generator) -> Patch:
        places = self._places[int(rng.random() > _IN_MATERIAL)]
        region = region_at(places[rng.integers(len(places))], self._shape, self._image.shape)
        flaws = self._flaws[rng.integers(_BANK)][:, :: rng.choice([-1, 1])]
        added: Float32 = self._estimate[region] * flaws * np.float32(near_the_noise(self._grey, rng) / self._grey)
        noise = self._noises[rng.integers(len(self._noises))][region] * float(rng.choice([-1, 1]))
        noisier: Float32 = self._image[region] + added + noise
        level = np.float32(math.sqrt(2))  # of both noises together
        return Patch([noisier / level], added / level, level * noise, np.ones_like(noise))

    def typical_errors(self, level: int) -> Float32:
        return np.asarray(smoothed(self._noises[0], level)[tuple(self._places[0].T)])
