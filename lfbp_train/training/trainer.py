"""The training loop."""

import math
from dataclasses import replace
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np
import torch

from lfbp_core import Backend, Geometry, LfbpError
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.support.arrays import Float32
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.threads import thread_count
from lfbp_train.data.dataset import generator
from lfbp_train.network.unrolled import Network, OnOneBatch
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.batches import Batches, ErrorOf
from lfbp_train.training.losses import grain_like, log_error, loss_of_stages
from lfbp_train.training.run_folder import CHECKPOINT, Run
from lfbp_train.training.stepping import take_steps
from lfbp_train.tuning.cases import TrainingCase
from lfbp_train.tuning.fitting import seconds_to_fit, tune_iterations

_WARM_UP = 10  # steps, while Adam learns the size of the gradients


class Trainer:
    def __init__(self, recipe: Recipe, geometry: Geometry, backend: Backend, device: torch.device) -> None:
        torch.set_num_threads(thread_count())
        self.recipe = recipe
        self.backend = backend
        self.network = Network(geometry, recipe.filter).to(device)
        self.batches = Batches(recipe, self.network, backend, device)
        self.dataset = self.batches.dataset
        groups = [{"params": [value], "pace": pace} for value, pace in self.network.paced_parameters()]
        # Adam's second moment forgets quickly here, because the first gradients are far larger than the later ones.
        self.optimiser = torch.optim.Adam(groups, betas=(0.85, 0.95), eps=1e-14, fused=True)
        self.losses: list[float] = []

    def _teach_last_filter(self, operators: OnOneBatch, start: torch.Tensor, error_of: ErrorOf) -> None:
        """Train the last filter only on correcting `start` from the scan, so that it restores whatever the scan
        shows.

        Trained with the rest, it would learn that phantoms have no faint detail, and leave erased flaws erased.
        """
        self.network.stages[-1].zero_grad()
        corrected = operators.corrected(list(self.network.by_graph)[-1], start)
        (rough,) = operators.roughness
        (log_error(error_of(corrected), self.batches.power) + self.recipe.filter.smoothness * rough).backward()

    def step(self) -> None:
        options = self.recipe.training
        step = len(self.losses)
        rng = generator(options.seed, "step", step)
        operators, error_of = self.batches.for_step(step, rng)
        volumes, rough = self.network.run(operators)
        errors = [error_of(volume) for volume in volumes]
        penalty = self.recipe.filter.smoothness * rough
        loss = errors[-1].square().mean() / self.batches.power + penalty
        if not math.isfinite(loss.item()):
            raise LfbpError(f"Training diverged at step {step + 1}. Lower training.learning_rate.")
        self.optimiser.zero_grad()
        (loss if len(errors) == 1 else loss_of_stages(errors, self.batches.power) + penalty).backward()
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

    def _make_pairs(self) -> None:
        """Say how long training will take, and make the pairs that memory can keep."""
        steps = self.recipe.training.steps - len(self.losses)
        count = self.dataset.count("training")
        count = min(count, steps * self.batches.batch)
        seconds = steps * self.batches.seconds_a_step() + count * self.batches.seconds_a_pair
        if self.recipe.filter.passes == "auto":
            seconds += seconds_to_fit(self.recipe, self.network.geometry)
        log.info("This will take about %s.", f"{seconds / 60:.0f} minutes" if seconds > 90 else "a minute or less")
        with progress("Making phantoms" if self.recipe.data.simulated else "Reading pairs", count) as advance:
            for index in takewhile(lambda _: not self.dataset.is_full, range(count)):
                self.dataset.pair("training", index)
                advance(1)

    def fit(self, run: Run) -> None:
        """Train to the recipe's last step, from the run's checkpoint if it has one."""
        steps = self.recipe.training.steps
        if (run.folder / CHECKPOINT).exists():
            self.losses = run.restore(self.network, self.optimiser)
            log.info("Resuming at step %d of %d.", len(self.losses), steps)
        if len(self.losses) < steps:
            self._make_pairs()
        save = partial(run.save, self.network, self.optimiser, self.losses)
        take_steps("Training", steps, self.losses, self.step, save)
        run.save(self.network, None, self.losses)

    def tune_iterations(self) -> PrimalDual:
        return tune_iterations(self.recipe, self.network, self.dataset, self.backend, self.batches.scored_voxels())

    def _validation_pair(self, index: int, rounds: PrimalDual | None) -> tuple[Float32, Float32]:
        if rounds:
            case = TrainingCase(self.dataset.sample("validation", index), self.network, self.backend)
            return case.image(rounds), case.truth
        operators, truth = self.batches.for_validation(index)
        return operators.working.output(self.network.run(operators)[0][-1])[0].cpu().numpy(), truth

    @torch.no_grad()
    def validate(self, rounds: PrimalDual | None = None) -> dict[str, Any]:
        """The model's error on pairs that training never used."""
        errors, powers = [], []
        for index in range(self.dataset.count("validation")):
            volume, truth = self._validation_pair(index, rounds)
            errors.append(float(np.square(volume - truth).mean()))
            powers.append(float(np.square(truth).mean()))
        if not errors:
            return {"samples": 0}
        return {
            "samples": len(errors),
            "mse": float(np.mean(errors)),
            "relative_mse": sum(errors) / max(sum(powers), 1e-300),
        }
