"""From a recipe to a finished run."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from lfbp_core import Geometry, LfbpError
from lfbp_core.fbp.sufficiency import check_travel
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.model.stored import RUN_FILE
from lfbp_core.operators.backend import choose_backend
from lfbp_core.support.errors import dimensions
from lfbp_core.support.locks import exclusively
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_train.recipes.proxy import proxy, with_reduction_decided
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.planning import TrainingPlan
from lfbp_train.training.run_folder import RUN_LAYOUT, UNCHECKED, Run, read_run
from lfbp_train.training.sizing import check_memory, training_geometry
from lfbp_train.training.trainer import Trainer

Check = Callable[[Run], dict[str, Any]]
AddDenoiser = Callable[[Run, Trainer, torch.device], Run]


def _keeps_ramp(recipe: Recipe, geometry: Geometry) -> bool:
    """Whether the filter stays the classical one.

    In ordinary CT, a learned filter is a window that trades detail for noise. A denoiser makes a better trade, and
    needs that detail.
    """
    if not recipe.filter.denoise or recipe.filter.passes or not recipe.data.simulated:
        return False
    weights = classical_weights(geometry)
    return weights.orbit.ordinary and weights.ramp_directions is None and not weights.orbit.misses_wedge


def _decided(plan: TrainingPlan) -> Recipe:
    recipe = plan.recipe
    if _keeps_ramp(recipe, plan.geometry) and recipe.filter.dimensions == "auto":  # the ramp needs only the rows
        recipe = recipe.model_copy(update={"filter": recipe.filter.model_copy(update={"dimensions": 1})})
    return with_reduction_decided(recipe, plan.geometry, plan.uncropped)


def _device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).add(1).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise LfbpError(
            f"torch cannot use the device '{name}': {str(error).splitlines()[0]}. Use --device cpu."
        ) from error


def _resumable(folder: Path, recipe: Recipe, plan: TrainingPlan, overwrite: bool) -> Run | None:
    if overwrite or not (folder / RUN_FILE).exists():
        check_target(folder, overwrite, RUN_LAYOUT, plan.inputs)
        return None
    run = read_run(folder)
    # The last release chose its proxy without regard to a crop.
    as_released = with_reduction_decided(plan.recipe, plan.geometry)
    if not any(run.trains(each, plan.geometry) for each in (recipe, as_released)):
        raise LfbpError(f"{folder} holds a run of another recipe. Choose another name, or add --overwrite.")
    return run


def _store_check(run: Run, check: Check) -> None:
    scores = {key: value for key, value in (run.validation or {}).items() if key != UNCHECKED}
    replace(run, validation=scores | check(run)).write()


def carry_out(
    plan: TrainingPlan,
    folder: Path,
    *,
    backend: str = "auto",
    device: str = "auto",
    overwrite: bool = False,
    add_denoiser: AddDenoiser | None = None,
    check: Check | None = None,
) -> Path:
    """Train or resume a run.

    `check` then tests it on its scan; if that is interrupted, the run still counts as finished.
    """
    recipe = _decided(plan)
    geometry = plan.geometry
    run = _resumable(folder, recipe, plan, overwrite)
    if run and run.validation is not None:
        log.info("The run %s has already finished.", folder)
        if check and run.awaits_check:
            _store_check(run, check)
        return folder
    if run:  # with the defaults and the weights of the release that began it
        recipe = run.recipe
        geometry = replace(run.geometry, origins=geometry.origins)
    if axial_travel_of(geometry):
        check_travel(geometry)
    proxy_recipe, reduced = proxy(recipe, geometry)
    reduced = training_geometry(reduced, proxy_recipe)
    check_memory(reduced, proxy_recipe)
    engine = choose_backend(backend, reduced, projecting=True, filtered=True)
    place = _device(device)
    trainer = Trainer(proxy_recipe, reduced, engine, place)
    folder.resolve().parent.mkdir(parents=True, exist_ok=True)
    # Beside the folder, since --overwrite replaces the folder itself.
    lock = folder.resolve().with_name(f".{folder.resolve().name}.lock")
    try:
        with exclusively(lock, f"Another process is training in {folder}."):
            if run is None:
                with staged(folder, overwrite, RUN_LAYOUT) as new:
                    Run(new, recipe, geometry, plan.reading).write()
            run = Run(folder, recipe, geometry, plan.reading, rounds=run.rounds if run else None)
            log.info("Training on the device '%s', with the backend '%s'.", place, engine.name)
            if proxy_recipe is not recipe and not _keeps_ramp(recipe, geometry):
                sizes = dimensions(reduced.volume.shape), reduced.views
                log.info(
                    "The scan is large, so a downscaled proxy of %s voxels and %d views stands in for it.", *sizes
                )
            if _keeps_ramp(recipe, geometry):
                run.save(trainer.network, None, [])
            else:
                trainer.fit(run)
            if recipe.filter.passes == "auto" and not run.rounds:
                run = replace(run, rounds=trainer.tune_iterations())
                run.write()
            if recipe.filter.denoise:
                assert add_denoiser
                run = add_denoiser(run, trainer, place)
            scores = run.validation or trainer.validate(run.rounds)
            run = replace(run, validation={**scores, **({UNCHECKED: True} if check else {})})
            run.write()
            if check:
                log.info("Training has finished, and %s can be exported.", folder)
                _store_check(run, check)
    except torch.cuda.OutOfMemoryError as error:
        raise LfbpError(
            "The GPU ran out of memory. Repeat the command with --device cpu to go on from the last checkpoint, "
            "or lower training.batch in the recipe."
        ) from error
    log.info("Wrote %s.%s", folder, f" Validation MSE {scores['mse']:.4g}." if scores["samples"] else "")
    return folder
