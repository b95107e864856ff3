"""What each step is given: its pairs, their padded grid, and the error that counts."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.random import Generator

from lfbp_core import Backend, LfbpError
from lfbp_core.operators.field_of_view import field_of_view
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.listening import progress
from lfbp_core.truncation.detection import Truncation, is_plate
from lfbp_core.truncation.padding import PaddedGrid, padded_grid
from lfbp_deploy.methods.steps.exterior import Start, start_from
from lfbp_train.data.dataset import Dataset, Sample, generator
from lfbp_train.network.autograd import backproject
from lfbp_train.network.unrolled import Network, OnOneBatch, TrainingGrid
from lfbp_train.recipes.schema import DISC_PHANTOMS, Recipe
from lfbp_train.training.losses import without_even_layers

_STEP_WORK = 1e9  # voxels times views, about a second; past this, a step trains on a random slab
_THINNEST_SLAB = 8  # slices; filtering costs the same for fewer
_SLICES_AT_ONCE = 16  # the planar kernels project this many slices for the price of one
_BATCH_WORK = 3e7  # voxels times views; in a smaller step, torch's overhead would dominate
_LARGEST_3D_BATCH = 4  # a volume already averages over many slices
_TRIALS_A_STEP, _TRIALS_A_PASS = 3.5, 5  # times one filtered back-projection, as measured on two cores
_PAIRS_FOR_POWER = 8  # the loss needs only a rough scale
ErrorOf = Callable[[torch.Tensor], torch.Tensor]


class Batches:
    """`batch` is the number of pairs in a step."""

    def __init__(self, recipe: Recipe, network: Network, backend: Backend, device: torch.device) -> None:
        self._recipe = recipe
        self.network = network
        self._backend = backend
        self._device = device
        geometry = network.geometry
        self.dataset = Dataset(recipe, geometry)
        # In ordinary CT, scoring voxels outside the field of view would bias the grey values inside it.
        fills_corners = recipe.data.simulated and recipe.data.phantom in DISC_PHANTOMS
        self._scores_corners = not network.classical.orbit.ordinary or fills_corners
        self._geometry = geometry
        self._grids: dict[Truncation, TrainingGrid] = {}
        self._starts: dict[int, Start] = {}

        self._depth, height, width = geometry.volume.shape
        per_slice = height * width * geometry.views
        self._slab = (
            self._depth
            if recipe.filter.unrolled
            else min(self._depth, max(_THINNEST_SLAB, int(_STEP_WORK / per_slice)))
        )
        sliced = geometry.detector_shape[0] == 1 or (geometry.beam == "parallel" and self._depth <= _SLICES_AT_ONCE)
        usual = (
            _SLICES_AT_ONCE // self._depth
            if sliced
            else min(_LARGEST_3D_BATCH, int(_BATCH_WORK / (per_slice * self._depth)))
        )
        self.batch = min(recipe.training.batch or max(1, usual), self.dataset.count("training"))

    @cached_property
    def _first_pairs(self) -> tuple[float, float]:
        """Their mean square, and the seconds that one takes. A denoiser that learns from a scan needs none."""
        first = range(min(_PAIRS_FOR_POWER, self.dataset.count("training")))
        powers, times = [], []
        with progress("Making the first pairs", len(first)) as advance:
            for index in first:
                start = time.perf_counter()
                powers.append(np.square(self.dataset.pair("training", index)[1]).mean())
                times.append(time.perf_counter() - start)
                advance(1)
        if not np.mean(powers) > 0:
            raise LfbpError("The training volumes are empty. Check the volume's size and centre.")
        return float(np.mean(powers)), float(np.median(times))

    @property
    def power(self) -> float:
        """The mean square of the true volumes."""
        return self._first_pairs[0]

    @property
    def seconds_a_pair(self) -> float:
        return self._first_pairs[1]

    def _tensor(self, arrays: list[Any]) -> torch.Tensor:
        return torch.from_numpy(arrays[0][None] if len(arrays) == 1 else np.stack(arrays)).to(self._device)

    @cached_property
    def _field_of_view(self) -> torch.Tensor:
        return torch.from_numpy(field_of_view(self.network.classical.geometry)).to(self._device)

    def scored_voxels(self) -> Array:
        """Flags (z, y, x) for the voxels whose errors count."""
        return np.asarray(self._field_of_view.cpu().numpy() | self._scores_corners)

    def _working(self, truncation: Truncation) -> TrainingGrid:
        truncation = truncation if self._recipe.filter.unrolled else Truncation()
        if truncation not in self._grids:
            self._grids[truncation] = TrainingGrid(
                padded_grid(self._geometry, truncation), self._backend, self._device
            )
        return self._grids[truncation]

    def _start(self, index: int, sample: Sample, padded: PaddedGrid) -> Start:
        """The exterior estimate of one pair.

        It hardly depends on the noise, so it is cached for each pair that is kept.
        """
        views = self.dataset.pair("training", index)[0]
        start = self._starts.get(index) or start_from(padded, self._backend, views)
        if self.dataset.is_kept(index):
            self._starts[index] = start
        noise = sample.noisy - views
        return Start(start.inside + noise, start.unexplained + noise, start.image)

    def _operators(self, working: TrainingGrid, starts: list[Start]) -> OnOneBatch:
        inside = self._tensor([start.inside for start in starts])
        if not working.padded.has_exterior:
            return OnOneBatch(self.network, working, inside, inside)
        unexplained, image = (self._tensor([start[part] for start in starts]) for part in (1, 2))
        return OnOneBatch(self.network, working, inside, unexplained, image)

    def _choose(self, step: int) -> list[int]:
        """The pairs of one batch.

        Each pair comes once an epoch, and those of a batch share their truncation and so their grid.
        """
        seed = self._recipe.training.seed
        count = self.dataset.count("training")

        def pair_at(place: int) -> int:
            return int(generator(seed, "order", place // count).permutation(count)[place % count])

        chosen = [pair_at(step * self.batch + n) for n in range(self.batch)]
        kinds = [self._working(self.dataset.truncation(index)) for index in range(count)]
        if all(kinds[index] is kinds[chosen[0]] for index in chosen):
            return chosen
        alike = [index for index in range(count) if kinds[index] is kinds[chosen[0]]]
        return [int(index) for index in generator(seed, "batch", step).permutation(alike)[: self.batch]]

    def for_step(self, step: int, rng: Generator) -> tuple[OnOneBatch, ErrorOf]:
        chosen = self._choose(step)
        samples = [self.dataset.sample("training", index, rng) for index in chosen]
        # Slabs may reach past the volume before they are clipped, so that the outer slices are not neglected.
        first = int(
            np.clip(rng.integers(-self._slab // 2, self._depth - self._slab // 2), 0, self._depth - self._slab)
        )
        slices = slice(first, first + self._slab) if self._slab < self._depth else slice(None)

        working = self._working(self.dataset.truncation(chosen[0]))
        starts = [
            self._start(index, sample, working.padded)
            if working.padded.has_exterior
            else Start(sample.noisy, sample.noisy, None)
            for index, sample in zip(chosen, samples, strict=True)
        ]
        operators = replace(self._operators(working, starts), slices=slices)
        truth = self._tensor([sample.volume[slices] for sample in samples])
        # Passes are also scored on the corners, which they can clear if the object fits the volume.
        everywhere = self._scores_corners or (self._recipe.filter.unrolled and not working.padded.has_exterior)
        is_endless_plate = is_plate(self._geometry) and self.dataset.truncation(chosen[0]).lateral

        def error_of(volumes: torch.Tensor) -> torch.Tensor:
            error = working.output(volumes) - truth
            if is_endless_plate:
                error = without_even_layers(error)
            return error if everywhere else error * self._field_of_view[slices]

        return operators, error_of

    def for_validation(self, index: int) -> tuple[OnOneBatch, Float32]:
        """One pair, and its true volume."""
        sample = self.dataset.sample("validation", index)
        working = self._working(self.dataset.truncation(index, "validation"))
        return self._operators(working, [start_from(working.padded, self._backend, sample.noisy)]), sample.volume

    def seconds_a_step(self) -> float:
        """An estimate, from the time that this machine takes for one back-projection and for filtering one scan."""
        sample = self.dataset.sample("training", 0)
        geometry = self._working(self.dataset.truncation(0)).padded.geometry
        first = (self._depth - self._slab) // 2
        grid = (
            geometry.volume if self._slab == self._depth else geometry.volume.slab(slice(first, first + self._slab))
        )
        views = self._tensor([sample.noisy] * self.batch)
        widened = torch.nn.functional.pad(views, self.network.classical.margins)
        times = []
        with torch.no_grad():
            for _ in range(2):  # the first may compile
                start = time.perf_counter()
                self.network.stages[0](widened)
                backproject(views, self._backend, geometry, grid)
                times.append(time.perf_counter() - start)
        return min(times) * (_TRIALS_A_STEP + _TRIALS_A_PASS * self._recipe.filter.unrolled)
