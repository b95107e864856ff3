"""Adds a denoiser to a run whose filter has been trained, and qualifies the result."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from lfbp_core import LfbpError
from lfbp_core.support.leftovers import hidden_folder
from lfbp_core.support.messages import log, noting_findings, quietly
from lfbp_core.support.staging import staged
from lfbp_deploy.analysis.qualification.comparison import Comparison
from lfbp_deploy.analysis.qualification.results import results_of
from lfbp_deploy.analysis.qualification.study import (
    REPORT_LAYOUT,
    check_qualifiable,
    tested_box,
    write_study,
)
from lfbp_deploy.analysis.qualification.trial import run_trial
from lfbp_deploy.analysis.reporting.page import REPORT
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.excerpt import Excerpt, most_detailed_box
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.methods.iterative.proximal import LEAST_DEPTH
from lfbp_deploy.methods.pretrained import GRAPH
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import MethodOptions
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.setting_up import open_acquisition
from lfbp_train.data.dataset import generator
from lfbp_train.denoising.examples import Examples
from lfbp_train.denoising.fitting import FULL_RATE, fit, patch_shape, stored_step
from lfbp_train.denoising.from_pairs import PairExamples
from lfbp_train.denoising.from_scan import ScanExamples
from lfbp_train.evaluation.held_back import held_views
from lfbp_train.exporting.denoiser_graph import read_denoiser
from lfbp_train.exporting.model_folder import write_model
from lfbp_train.network.denoisers import DeepDenoiser, Denoiser, FastDenoiser
from lfbp_train.recipes.proxy import work_of_an_iteration
from lfbp_train.recipes.schema import USUAL_STEPS, Recipe
from lfbp_train.training.legacy import discard_denoiser_without_checkpoint
from lfbp_train.training.planning import TrainingPlan
from lfbp_train.training.run_folder import DENOISER, QUALIFICATION, Run
from lfbp_train.training.trainer import Trainer

# At the recipe's usual number of steps. After passes, it is by whether the network is 3D.
_SCAN_STEPS, _PAIR_STEPS, _STEPS_AFTER_PASSES = 600, 1500, {True: 1500, False: 3000}
_SCAN_RATE = FULL_RATE / 5  # one scan has less to teach than the network already knows
_PAIR_WORK, _PAIRS = 6e10, (4, 200)  # voxels times views, for all simulated scans; the least and the most of them
_TEXTURE_COST = 8  # iterations, to make and project a texture
_SAMPLE, _FLAT_SAMPLE = (40, 448, 448), (LEAST_DEPTH, 2048, 2048)  # voxels of the scan, at most
_GENTLER = (0.75, 0.5, 0.25)  # strengths that are tried if the model fails its qualification
_MOST_BYTES = 2 * 10**9


def _budget() -> int:
    return min(_MOST_BYTES, budget_bytes(None))


@contextmanager
def _as_model(run: Run, backend: str) -> Iterator[tuple[MethodChoice, Path]]:
    """The run as it stands, in the runtime, and a scratch folder."""
    with hidden_folder(run.folder / "model") as hidden:
        folder = hidden / run.folder.resolve().name
        folder.mkdir()
        write_model(run, folder, verified=False)
        yield MethodChoice(MethodOptions(model=str(folder), backend=backend)), hidden


def _opened(plan: TrainingPlan, run: Run) -> closing[PreparedScan]:
    assert plan.like
    path, options = plan.like
    return closing(PreparedScan.of(open_acquisition(path, options, geometry=run.geometry, survey="none"), options))


def _first_network(recipe: Recipe, depth: int) -> Denoiser:
    with torch.random.fork_rng([]):
        torch.manual_seed(recipe.training.seed)
        if recipe.filter.passes:
            return DeepDenoiser(in_3d=depth >= LEAST_DEPTH)
        network = FastDenoiser(in_3d=True)
    read_denoiser(network, GRAPH)
    return network


def _scan_examples(plan: TrainingPlan, backend: str, run: Run, shape: tuple[int, int, int]) -> ScanExamples:
    with _as_model(run, backend) as (choice, scratch), _opened(plan, run) as scan:
        box = most_detailed_box(scan, _SAMPLE if run.geometry.volume.shape[0] >= LEAST_DEPTH else _FLAT_SAMPLE)
        excerpt = Excerpt(scan, choice, box, _budget(), scratch, without=held_views(run.geometry))
        return ScanExamples(excerpt, choice, shape, generator(run.recipe.training.seed, "patches", 0))


def _pair_examples(backend: str, run: Run, trainer: Trainer, shape: tuple[int, int, int]) -> PairExamples:
    proxy = trainer.network.geometry
    unreduced = trainer.recipe.training.model_copy(update={"reduction": "none"})
    of_proxy = replace(run, recipe=trainer.recipe.model_copy(update={"training": unreduced}), geometry=proxy)
    with _as_model(of_proxy, backend) as (choice, _):
        assert choice.model
        cost = (choice.model.passes + _TEXTURE_COST) * work_of_an_iteration(proxy)
        count = math.ceil(run.recipe.training.steps / USUAL_STEPS * min(_PAIR_WORK / cost, _PAIRS[1]))
        return PairExamples(trainer, choice.method_for(proxy), max(_PAIRS[0], count), shape)


def add_denoiser(plan: TrainingPlan, backend: str, run: Run, trainer: Trainer, device: torch.device) -> Run:
    """With no passes, it learns from the scan that `--like` names. Otherwise it learns from pairs."""
    recipe = run.recipe
    from_scan = bool(plan.like) and not recipe.filter.passes
    depth = (run.geometry if from_scan else trainer.network.geometry).volume.shape[0]
    network = _first_network(recipe, depth).to(device)
    shape = patch_shape(network, depth)
    log.info("The denoiser learns from %s.", "the scan" if from_scan else "pairs, which takes a few minutes")
    examples: Examples
    if from_scan:
        examples = _scan_examples(plan, backend, run, shape)
        usual = _SCAN_STEPS
    else:
        examples = _pair_examples(backend, run, trainer, shape)
        usual = _STEPS_AFTER_PASSES[depth >= LEAST_DEPTH] if recipe.filter.passes else _PAIR_STEPS
    discard_denoiser_without_checkpoint(run.folder / DENOISER)
    steps = math.ceil(usual * recipe.training.steps / USUAL_STEPS)
    fit(network, examples.patch, steps, rate=_SCAN_RATE if from_scan else FULL_RATE, run=run)
    step = stored_step(network, examples, has_scale=from_scan or not recipe.data.simulated)
    return replace(run, denoiser=step, validation={"samples": 0})


def _passing_strength(comparison: Comparison) -> float | None:
    for strength in _GENTLER:
        gentler = MethodChoice(replace(comparison.choice.options, strength=strength))
        with quietly():
            trial = run_trial(replace(comparison, choice=gentler), fewer_views=False)
        if results_of(trial)["verdict"] == "pass":
            return strength
    return None


def qualify_run(plan: TrainingPlan, backend: str, run: Run) -> dict[str, Any]:
    """Qualify the model on the scan that `--like` names. Returns the keys for the run's `validation`."""
    output = run.folder / QUALIFICATION
    with noting_findings() as warnings, _as_model(run, backend) as (choice, scratch), _opened(plan, run) as scan:
        try:
            reconstruction = Reconstruction(scan, choice)
            check_qualifiable(reconstruction)
            excerpt = Excerpt(scan, choice, tested_box(reconstruction, scan), _budget(), scratch)
            comparison = Comparison(excerpt, excerpt, choice)  # only the denoiser's strength is in question
            with staged(output, True, REPORT_LAYOUT) as folder:
                results = write_study(reconstruction, comparison, folder, warnings, fewer_views=False)
        except LfbpError as error:
            log.warning("The model could not be qualified. %s", error)
            return {}
        if results["verdict"] == "pass":
            log.info("The model passes its qualification on this scan. See %s.", output / REPORT)
            return {"qualification": "pass"}
        log.warning(
            "The model FAILS its qualification on this scan. %s See %s.",
            " ".join(results["reasons"]),
            output / REPORT,
        )
        if strength := _passing_strength(comparison):
            log.warning("It passes with --strength %g, which is therefore its default.", strength)
        else:
            log.warning("It fails at every strength that was tried, so it will run only with a stated --strength.")
    return {"qualification": "fail", "passing_strength": strength}
