"""The training loop."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import psutil
import torch

from lfbp_core import Backend, Geometry, LfbpError, get_backend
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.files import byte_size
from lfbp_core.support.messages import log
from lfbp_core.support.threads import thread_count
from lfbp_deploy.messages import progress
from lfbp_train.data.dataset import Dataset, generator
from lfbp_train.data.phantoms import is_stack
from lfbp_train.network.unrolled import Network, OnOneBatch
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.losses import grain_like, log_error, loss_of_stages
from lfbp_train.training.run_folder import CHECKPOINT, Run

_CHECKPOINT_SECONDS = 20  # as much as a kill may lose
_STEP_WORK = 1e9  # voxels times views, about a second; past this, a step trains on a random slab
_THINNEST_SLAB = 8  # slices; filtering costs the same for fewer
_STACK_ROWS = 4  # enough for objects to differ from row to row
_WARM_UP = 10  # steps, while Adam learns the size of the gradients
_SLICES_AT_ONCE = 16  # the planar kernels project this many slices for the price of one
_BATCH_WORK = 3e7  # voxels times views; in a smaller step, torch's overhead would dominate
_LARGEST_3D_BATCH = 4  # a volume already averages over many slices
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
            f"A training step needs about {byte_size(needed)}, more than this machine has. Bin the detector, "
            "train on fewer of its rows, or use fewer passes."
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
        fills_corners = recipe.data.simulated and recipe.data.phantom != "mixed"
        masked = self.network.classical.orbit.ordinary and not (recipe.filter.passes or fills_corners)
        self._scored = field_of_view(self.network.classical.geometry).to(device) if masked else None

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
        self.power = float(np.mean([np.square(self.dataset.pair("training", n)[1]).mean() for n in first]))
        if not self.power > 0:
            raise LfbpError("The training volumes are empty. Check the volume's size and centre.")

    def _tensor(self, arrays: list[Any]) -> torch.Tensor:
        return torch.from_numpy(arrays[0][None] if len(arrays) == 1 else np.stack(arrays)).to(self._device)

    def _teach_last_filter(self, measured: torch.Tensor, truth: torch.Tensor, start: torch.Tensor) -> None:
        """Its only gradient comes from mending `start`, so that it puts back whatever the scan shows.

        Trained with the rest, it would learn that phantoms have no faint detail, and leave erased flaws erased.
        """
        self.network.stages[-1].zero_grad()
        operators = OnOneBatch(self.network, measured, self._backend, slice(None))
        mended, (rough,) = operators.corrected(list(self.network.by_graph)[-1], start), operators.roughness
        (log_error(mended - truth, self.power) + self._recipe.filter.smoothness * rough).backward()

    def step(self) -> None:
        options, step = self._recipe.training, len(self.losses)
        rng, count = generator(options.seed, "step", step), self.dataset.count("training")
        places = [divmod(step * self._batch + n, count) for n in range(self._batch)]
        chosen = [int(generator(options.seed, "order", epoch).permutation(count)[at]) for epoch, at in places]
        samples = [self.dataset.sample("training", index, rng) for index in chosen]
        # Slabs may overhang before they are clipped, so that the outer slices are not neglected.
        first = int(
            np.clip(rng.integers(-self._slab // 2, self._depth - self._slab // 2), 0, self._depth - self._slab)
        )
        slices = slice(first, first + self._slab)

        measured = self._tensor([sample.noisy for sample in samples])
        volumes, rough = self.network(measured, self._backend, slices)
        truth = self._tensor([sample.volume[slices] for sample in samples])
        errors = [volume - truth for volume in volumes]
        scored = errors[-1] if self._scored is None else errors[-1] * self._scored[slices]
        penalty = self._recipe.filter.smoothness * rough
        loss = scored.square().mean() / self.power + penalty
        if not math.isfinite(loss.item()):
            raise LfbpError(f"Training diverged at step {step + 1}. Lower training.learning_rate.")
        self.optimiser.zero_grad()
        (loss if len(errors) == 1 else loss_of_stages(errors, self.power) + penalty).backward()
        if len(errors) > 1:
            self._teach_last_filter(measured, truth, volumes[0].detach() + grain_like(errors[0], rng))
        rate = (
            options.learning_rate
            * min(1, (step + 1) / _WARM_UP)
            * math.cos(math.pi / 2 * step / options.steps) ** 2
        )
        for group in self.optimiser.param_groups:
            group["lr"] = rate * group["pace"]
        self.optimiser.step()
        self.losses.append(loss.item())

    def fit(self, run: Run) -> None:
        """Train to the recipe's last step, from the run's checkpoint if it has one."""
        steps = self._recipe.training.steps
        if (run.folder / CHECKPOINT).exists():
            self.losses = run.restore(self.network, self.optimiser)
            log.info("Resuming at step %d of %d.", len(self.losses), steps)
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
            volumes, _ = self.network(self._tensor([sample.noisy]), self._backend)
            errors.append(float(np.square(volumes[-1][0].cpu().numpy() - sample.volume).mean()))
            powers.append(float(np.square(sample.volume).mean()))
        if not errors:
            return {"samples": 0}
        return {
            "samples": len(errors),
            "mse": float(np.mean(errors)),
            "relative_mse": sum(errors) / max(sum(powers), 1e-300),
        }
