"""Pairs of projections and volumes, split for training, validation and testing."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import psutil
from numpy.random import Generator
from scipy.ndimage import gaussian_filter

from lfbp_core import Geometry, LfbpError
from lfbp_core.support.arrays import Float32, spread_evenly
from lfbp_core.truncation.detection import Truncation
from lfbp_core.truncation.padding import truncation_of
from lfbp_train.data.measuring import peak_of
from lfbp_train.data.noise import add_noise
from lfbp_train.data.pairs import Pair, folder_pairs
from lfbp_train.data.parts import draw_phantom
from lfbp_train.data.phantoms import region_of
from lfbp_train.data.reference_scan import reference_pairs
from lfbp_train.data.resemblance import most_alike
from lfbp_train.data.shapes import line_integrals, voxelise
from lfbp_train.data.truncations import region_with, truncations_for
from lfbp_train.recipes.schema import MOST_SAMPLES, Recipe

_USUAL_BLUR = 0.6  # pixels at most, unless the recipe says; from a photon counter to a thin scintillator
# `simulate` writes the test split, so a model that learned from pairs may have seen it. The last split is unseen.
Split = Literal["training", "validation", "test", "unwritten"]
_SPLITS: tuple[Split, ...] = ("training", "validation", "test", "unwritten")


def generator(seed: int, purpose: str, index: int) -> Generator:
    """A random stream for each purpose and index, so a resumed run draws the same numbers as an unbroken one."""
    return np.random.default_rng([seed, int.from_bytes(purpose.encode()), index])


@dataclass(frozen=True)
class Sample:
    """Projections are (views, rows, columns). `clean` is None where only measured ones exist."""

    noisy: Float32
    clean: Float32 | None
    volume: Float32


class Dataset:
    """Pairs are made when first needed, and kept while memory allows."""

    def __init__(self, recipe: Recipe, geometry: Geometry, only_testing: bool = False) -> None:
        self._recipe = recipe
        self._geometry = geometry
        self._kept: dict[tuple[Split, int], Pair] = {}
        self._found: dict[tuple[Split, int], Truncation] = {}
        self._room = psutil.virtual_memory().available // 4
        data = recipe.data
        self._makers: dict[str, list[Callable[[], Pair]]] = {}  # for pairs that are given
        self._simulated: dict[str, int] = {}
        if data.simulated:
            self._region = region_of(geometry, data, recipe.filter)
            self._truncations = truncations_for(recipe, geometry, self._region)
            counts = (data.samples, max(1, round(data.samples * data.validation)), MOST_SAMPLES, MOST_SAMPLES)
            self._simulated = dict(zip(_SPLITS, counts, strict=True))
            return
        makers = (
            folder_pairs(data.pairs, geometry) if data.pairs else reference_pairs(data.reference or {}, geometry)
        )
        if only_testing:
            self._makers = {"test": makers}
            return
        if len(makers) < 2 and data.pairs:
            raise LfbpError(f"{data.pairs} holds one pair. Training needs two or more, as one is kept to validate.")
        makers = [makers[index] for index in generator(recipe.training.seed, "split", 0).permutation(len(makers))]
        held = min(len(makers) - 1, max(1, round(len(makers) * data.validation)))
        # Validation never steers training, so these pairs can serve as the test too.
        self._makers = {"training": makers[held:], "validation": makers[:held], "test": makers[:held]}

    def count(self, split: Split) -> int:
        return self._simulated[split] if self._simulated else len(self._makers[split])

    def truncation(self, index: int, split: Split = "training") -> Truncation:
        """How the object of this pair reaches past the volume. Of a given pair, only its views can tell."""
        if self._recipe.data.simulated:
            return self._truncations[index % len(self._truncations)]
        if (split, index) not in self._found:
            self._found[split, index] = truncation_of(self._geometry, self.pair(split, index)[0].__getitem__)
        return self._found[split, index]

    def is_kept(self, index: int) -> bool:
        return ("training", index) in self._kept

    @property
    def is_full(self) -> bool:
        return any(views.nbytes + volume.nbytes >= self._room for views, volume in self._kept.values())

    def _simulate(self, split: Split, index: int) -> Pair:
        data = self._recipe.data
        rng = generator(self._recipe.training.seed, split, index)
        region = region_with(self.truncation(index), self._region, self._geometry, rng)
        shapes = most_alike(partial(draw_phantom, region, data, rng), data.specimen, self._geometry, data.blur)
        projections = line_integrals(shapes, self._geometry)
        volume = voxelise(shapes, self._geometry.volume)
        if blur := rng.uniform(0, _USUAL_BLUR) if data.blur is None and data.phantom == "parts" else data.blur:
            projections = gaussian_filter(projections, (0, blur, blur), mode="nearest")
        if data.specimen.peak:
            scale = data.specimen.peak / (peak_of(projections[spread_evenly(len(projections), 8)]) or 1.0)
            projections *= scale
            volume *= scale
        return projections, volume

    def pair(self, split: Split, index: int) -> Pair:
        if (split, index) in self._kept:
            return self._kept[split, index]
        pair = self._simulate(split, index) if self._simulated else self._makers[split][index]()
        size = pair[0].nbytes + pair[1].nbytes
        if split == "training" and size < self._room:
            self._kept[split, index] = pair
            self._room -= size
        return pair

    def sample(self, split: Split, index: int, rng: Generator | None = None) -> Sample:
        """A pair with noise from `rng`, or else with the noise that this pair always gets."""
        projections, volume = self.pair(split, index)
        rng = rng or generator(self._recipe.training.seed, f"{split} noise", index)
        clean = projections if self._recipe.data.simulated else None
        return Sample(add_noise(projections, self._recipe.data, rng), clean, volume)
