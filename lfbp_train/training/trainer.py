"""The training loop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import takewhile
from typing import Any

import numpy as np
import psutil
import torch

from lfbp_core import Backend, Geometry, LfbpError, get_backend
from lfbp_core.geometry.vectors import reframe
from lfbp_core.overhang.detection import Overhang, is_plate
from lfbp_core.overhang.frame import Frame, frame_for
from lfbp_core.overhang.outside import Start, start_from
from lfbp_core.support.files import byte_size
from lfbp_core.support.messages import log
from lfbp_core.support.threads import thread_count
from lfbp_deploy.messages import progress
from lfbp_train.data.dataset import Dataset, Sample, generator
from lfbp_train.data.phantoms import is_stack
from lfbp_train.network.autograd import backproject
from lfbp_train.network.unrolled import Network, OnOneBatch, WorkingGrid
from lfbp_train.recipes.miniature import why_irreducible
from lfbp_train.recipes.schema import DISC_PHANTOMS, Recipe
from lfbp_train.training.losses import grain_like, log_error, loss_of_stages, without_even_layers
from lfbp_train.training.run_folder import CHECKPOINT, Run

_CHECKPOINT_SECONDS = 20  # as much as a kill may lose
_STEP_WORK = 1e9  # voxels times views, about a second; past this, a step trains on a random slab
_THINNEST_SLAB = 8  # slices; filtering costs the same for fewer
_STACK_ROWS = 4  # enough for objects to differ from row to row
_WARM_UP = 10  # steps, while Adam learns the size of the gradients
_SLICES_AT_ONCE = 16  # the planar kernels project this many slices for the price of one
_BATCH_WORK = 3e7  # voxels times views; in a smaller step, torch's overhead would dominate
_LARGEST_3D_BATCH = 4  # a volume already averages over many slices
_TRIALS_A_STEP, _TRIALS_A_PASS = 3.5, 5  # times one filtered back-projection, as measured on two cores
_PAIRS_FOR_POWER = 8  # the loss needs only a rough scale
_ALWAYS_SEEN = 0.995  # of the weight that all views would give; allows for the detector's faded last pixel
_LEAST_SEEN_SHARE = 0.05  # of the volume; a loss on less would be too noisy
# Copies that a step holds: of the scan for each stage, and of the volume for each stage and edge step.
_SCAN_COPIES = {"shared": 7, "per_view": 22}
_VOLUME_COPIES, _EDGE_STEP_COPIES = 3, 10


def training_geometry(geometry: Geometry, recipe: Recipe) -> Geometry:
    """`geometry`, or a few rows of a parallel stack, all of whose rows share one filter."""
    rows = geometry.detector_shape[0]
    if not recipe.data.simulated or rows <= _STACK_ROWS or not is_stack(geometry, recipe.filter):
        return geometry
    part = reframe(geometry, rows=slice(rows // 2 - _STACK_ROWS // 2, rows // 2 + _STACK_ROWS // 2))
    grid, pitch = geometry.volume, abs(geometry.vectors[0, 11])
    shape, center = (_STACK_ROWS, *grid.shape[1:]), (part.vectors[0, 5], *grid.center[1:])
    return part.with_volume(type(grid)(shape, (pitch, *grid.voxel_size[1:]), center))


def field_of_view(geometry: Geometry) -> torch.Tensor:
    """Which voxels (z, y, x) every view sees, or all of them if hardly any are."""
    vast = Geometry(geometry.beam, geometry.vectors * np.repeat([1, 1, 1e5, 1e5], 3), (2, 2), geometry.volume)
    seen, possible = (
        get_backend("cpu").backproject(np.ones(each.projection_shape, np.float32), each)
        for each in (geometry, vast)
    )
    inside = seen > _ALWAYS_SEEN * possible
    return torch.from_numpy(inside | (inside.mean() < _LEAST_SEEN_SHARE))


def check_memory(geometry: Geometry, recipe: Recipe) -> None:
    views, voxels = math.prod(geometry.projection_shape), math.prod(geometry.volume.shape)
    per_stage = _SCAN_COPIES[recipe.filter.sharing] * views + _VOLUME_COPIES * voxels
    edge_steps = recipe.filter.passes * recipe.filter.edge_prior
    needed = 4 * ((recipe.filter.passes + 1) * per_stage + edge_steps * _EDGE_STEP_COPIES * voxels)
    if needed > psutil.virtual_memory().total:
        raise LfbpError(
            f"A training step needs about {byte_size(needed)}, more than this machine has, and no miniature can "
            f"stand in, as {why_irreducible(recipe, geometry) or 'training.reduction rules it out'}. "
            "Change that, or bin the detector."
        )


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Hold a first Ctrl-C back until the step is whole. A second one stops at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked.is_set
        return

    def note(*_: Any) -> None:
        asked.set()
        signal.signal(signal.SIGINT, previous)

    previous = signal.signal(signal.SIGINT, note)
    try:
        yield asked.is_set
    finally:
        signal.signal(signal.SIGINT, previous)


class Trainer:
    def __init__(self, recipe: Recipe, geometry: Geometry, backend: Backend, device: torch.device) -> None:
        torch.set_num_threads(thread_count())
        self._recipe, self._backend, self._device = recipe, backend, device
        self.dataset = Dataset(recipe, geometry)
        self.network = Network(geometry, recipe.filter).to(device)
        groups = [{"params": [value], "pace": pace} for value, pace in self.network.paced_parameters()]
        # A short memory, because the first gradients are far larger than the later ones.
        self.optimiser = torch.optim.Adam(groups, betas=(0.85, 0.95), eps=1e-14, fused=True)
        self.losses: list[float] = []
        # In ordinary CT, errors outside the field of view would be paid for with wrong grey values inside it.
        fills_corners = recipe.data.simulated and recipe.data.phantom in DISC_PHANTOMS
        self._scores_corners = not self.network.classical.orbit.ordinary or fills_corners
        self._geometry = geometry
        self._grids: dict[Overhang, WorkingGrid] = {}
        self._starts: dict[int, Start] = {}

        self._depth, height, width = geometry.volume.shape
        per_slice = height * width * geometry.views
        self._slab = (
            self._depth
            if recipe.filter.passes
            else min(self._depth, max(_THINNEST_SLAB, int(_STEP_WORK / per_slice)))
        )
        sliced = geometry.detector_shape[0] == 1 or (geometry.beam == "parallel" and self._depth <= _SLICES_AT_ONCE)
        usual = (
            _SLICES_AT_ONCE // self._depth
            if sliced
            else min(_LARGEST_3D_BATCH, int(_BATCH_WORK / (per_slice * self._depth)))
        )
        self._batch = min(recipe.training.batch or max(1, usual), self.dataset.count("training"))
        first = range(min(_PAIRS_FOR_POWER, self.dataset.count("training")))
        powers, times = [], []
        with progress("Making the first pairs", len(first)) as advance:
            for index in first:
                start = time.perf_counter()
                powers.append(np.square(self.dataset.pair("training", index)[1]).mean())
                times.append(time.perf_counter() - start)
                advance(1)
        self.power, self._seconds_a_pair = float(np.mean(powers)), float(np.median(times))
        if not self.power > 0:
            raise LfbpError("The training volumes are empty. Check the volume's size and centre.")

    def _tensor(self, arrays: list[Any]) -> torch.Tensor:
        return torch.from_numpy(arrays[0][None] if len(arrays) == 1 else np.stack(arrays)).to(self._device)

    @cached_property
    def _field_of_view(self) -> torch.Tensor:
        return field_of_view(self.network.classical.geometry).to(self._device)

    def _working(self, overhang: Overhang) -> WorkingGrid:
        overhang = overhang if self._recipe.filter.passes else Overhang()
        if overhang not in self._grids:
            self._grids[overhang] = WorkingGrid(frame_for(self._geometry, overhang), self._backend, self._device)
        return self._grids[overhang]

    def _start(self, index: int, sample: Sample, frame: Frame) -> Start:
        """The coarse object hardly depends on the noise, so it is found once for each pair that is kept."""
        views = self.dataset.pair("training", index)[0]
        start = self._starts.get(index) or start_from(frame, self._backend, views)
        if self.dataset.is_kept(index):
            self._starts[index] = start
        noise = sample.noisy - views
        return Start(start.inside + noise, start.unexplained + noise, start.image)

    def _operators(self, working: WorkingGrid, starts: list[Start]) -> OnOneBatch:
        inside = self._tensor([start.inside for start in starts])
        if not working.frame.has_outside:
            return OnOneBatch(self.network, working, inside, inside)
        unexplained, image = (self._tensor([start[part] for start in starts]) for part in (1, 2))
        return OnOneBatch(self.network, working, inside, unexplained, image)

    def _choose(self, step: int) -> list[int]:
        """Each pair once in each epoch. But a batch has one working grid, so all overhang as its first does."""
        seed, count = self._recipe.training.seed, self.dataset.count("training")

        def pair_at(place: int) -> int:
            return int(generator(seed, "order", place // count).permutation(count)[place % count])

        chosen = [pair_at(step * self._batch + n) for n in range(self._batch)]
        kinds = [self._working(self.dataset.overhang(index)) for index in range(count)]
        if all(kinds[index] is kinds[chosen[0]] for index in chosen):
            return chosen
        alike = [index for index in range(count) if kinds[index] is kinds[chosen[0]]]
        return [int(index) for index in generator(seed, "batch", step).permutation(alike)[: self._batch]]

    def _teach_last_filter(
        self, operators: OnOneBatch, start: torch.Tensor, error_of: Callable[[torch.Tensor], torch.Tensor]
    ) -> None:
        """Its only gradient comes from mending `start`, so that it puts back whatever the scan shows.

        Trained with the rest, it would learn that phantoms have no faint detail, and leave erased flaws erased.
        """
        self.network.stages[-1].zero_grad()
        mended, (rough,) = operators.corrected(list(self.network.by_graph)[-1], start), operators.roughness
        (log_error(error_of(mended), self.power) + self._recipe.filter.smoothness * rough).backward()

    def step(self) -> None:
        options, step = self._recipe.training, len(self.losses)
        rng, chosen = generator(options.seed, "step", step), self._choose(step)
        samples = [self.dataset.sample("training", index, rng) for index in chosen]
        # Slabs may overhang before they are clipped, so that the outer slices are not neglected.
        first = int(
            np.clip(rng.integers(-self._slab // 2, self._depth - self._slab // 2), 0, self._depth - self._slab)
        )
        slices = slice(first, first + self._slab) if self._slab < self._depth else slice(None)

        working = self._working(self.dataset.overhang(chosen[0]))
        starts = [
            self._start(index, sample, working.frame)
            if working.frame.has_outside
            else Start(sample.noisy, sample.noisy, None)
            for index, sample in zip(chosen, samples, strict=True)
        ]
        operators = replace(self._operators(working, starts), slices=slices)
        truth = self._tensor([sample.volume[slices] for sample in samples])
        # Passes clear the corners of a volume that holds its object.
        everywhere = self._scores_corners or (self._recipe.filter.passes and not working.frame.has_outside)

        is_endless_plate = is_plate(self._geometry) and self.dataset.overhang(chosen[0]).sideways

        def error_of(volumes: torch.Tensor) -> torch.Tensor:
            error = working.output(volumes) - truth
            if is_endless_plate:
                error = without_even_layers(error)
            return error if everywhere else error * self._field_of_view[slices]

        volumes, rough = self.network.run(operators)
        errors = [error_of(volume) for volume in volumes]
        penalty = self._recipe.filter.smoothness * rough
        loss = errors[-1].square().mean() / self.power + penalty
        if not math.isfinite(loss.item()):
            raise LfbpError(f"Training diverged at step {step + 1}. Lower training.learning_rate.")
        self.optimiser.zero_grad()
        (loss if len(errors) == 1 else loss_of_stages(errors, self.power) + penalty).backward()
        if len(errors) > 1:
            start = volumes[0].detach() + grain_like(errors[0], volumes[0].shape, rng)
            self._teach_last_filter(replace(operators, roughness=[]), start, error_of)
        rate = (
            options.learning_rate
            * min(1, (step + 1) / _WARM_UP)
            * math.cos(math.pi / 2 * step / options.steps) ** 2
        )
        for group in self.optimiser.param_groups:
            group["lr"] = rate * group["pace"]
        self.optimiser.step()
        self.losses.append(loss.item())

    def _seconds_a_step(self) -> float:
        """From the time that this machine takes for one back-projection, and for filtering one scan."""
        sample = self.dataset.sample("training", 0)
        geometry = self._working(self.dataset.overhang(0)).frame.geometry
        geometry = (
            geometry if self._slab == self._depth else geometry.with_volume(geometry.volume.slab(slice(self._slab)))
        )
        views = self._tensor([sample.noisy] * self._batch)
        widened = torch.nn.functional.pad(views, self.network.classical.margins)
        times = []
        with torch.no_grad():
            for _ in range(2):  # the first may compile
                start = time.perf_counter()
                self.network.stages[0](widened)
                backproject(views, self._backend, geometry)
                times.append(time.perf_counter() - start)
        return min(times) * (_TRIALS_A_STEP + _TRIALS_A_PASS * self._recipe.filter.passes)

    def _make_pairs(self) -> None:
        """Say how long training will take, and make the pairs that memory can keep."""
        steps, count = self._recipe.training.steps - len(self.losses), self.dataset.count("training")
        count = min(count, steps * self._batch)
        seconds = steps * self._seconds_a_step() + count * self._seconds_a_pair
        log.info("This will take about %s.", f"{seconds / 60:.0f} minutes" if seconds > 90 else "a minute or less")
        with progress("Making phantoms" if self._recipe.data.simulated else "Reading pairs", count) as advance:
            for index in takewhile(lambda _: not self.dataset.is_full, range(count)):
                self.dataset.pair("training", index)
                advance(1)

    def fit(self, run: Run) -> None:
        """Train to the recipe's last step, from the run's checkpoint if it has one."""
        steps = self._recipe.training.steps
        if (run.folder / CHECKPOINT).exists():
            self.losses = run.restore(self.network, self.optimiser)
            log.info("Resuming at step %d of %d.", len(self.losses), steps)
        if len(self.losses) < steps:
            self._make_pairs()
        saved = time.monotonic()
        with progress("Training", steps, len(self.losses)) as advance, _deferred_interrupt() as interrupted:
            while len(self.losses) < steps:
                self.step()
                advance(1)
                stopping = interrupted()
                if stopping or time.monotonic() - saved > _CHECKPOINT_SECONDS:
                    run.save(self.network, self.optimiser, self.losses)
                    saved = time.monotonic()
                    log.info("Saved step %d of %d, loss %.4g.", len(self.losses), steps, np.mean(self.losses[-10:]))
                if stopping:
                    log.info("Run the same command again to resume.")
                    raise KeyboardInterrupt
        run.save(self.network, None, self.losses)

    @torch.no_grad()
    def validate(self) -> dict[str, Any]:
        """The model's error on pairs that training never used."""
        errors, powers = [], []
        for index in range(self.dataset.count("validation")):
            sample = self.dataset.sample("validation", index)
            working = self._working(self.dataset.overhang(index))
            start = start_from(working.frame, self._backend, sample.noisy)
            volumes, _ = self.network.run(self._operators(working, [start]))
            errors.append(float(np.square(working.output(volumes[-1])[0].cpu().numpy() - sample.volume).mean()))
            powers.append(float(np.square(sample.volume).mean()))
        if not errors:
            return {"samples": 0}
        return {
            "samples": len(errors),
            "mse": float(np.mean(errors)),
            "relative_mse": sum(errors) / max(sum(powers), 1e-300),
        }
