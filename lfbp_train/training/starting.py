"""From a recipe to a finished run."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock, Timeout

from lfbp_core import Geometry, LfbpError, get_backend
from lfbp_core.model.stored import RUN_FILE
from lfbp_core.support.errors import dimensions
from lfbp_core.support.files import PARTIAL, check_target, remove, staged
from lfbp_core.support.messages import log
from lfbp_deploy.api.keywords import check_keywords, options_from
from lfbp_deploy.options import ScanOptions
from lfbp_train.recipes.miniature import miniature, with_reduction_decided
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.planning import RecipeSource, TrainingPlan, plan_training
from lfbp_train.training.run_folder import Run, read_run
from lfbp_train.training.sizing import check_memory, training_geometry
from lfbp_train.training.trainer import Trainer


def _device(name: str) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.zeros(1, device=name).add(1).cpu().to(name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise LfbpError(
            f"torch cannot use the device '{name}': {str(error).splitlines()[0]}. Use --device cpu."
        ) from error


def _resumable(folder: Path, recipe: Recipe, geometry: Geometry, overwrite: bool) -> Run | None:
    if overwrite or not (folder / RUN_FILE).exists():
        check_target(folder, overwrite, RUN_FILE)
        return None
    run = read_run(folder)
    if not run.trains(recipe, geometry):
        raise LfbpError(f"{folder} holds a run of another recipe. Choose another name, or add --overwrite.")
    return run


def carry_out(
    plan: TrainingPlan, folder: Path, *, backend: str = "auto", device: str = "auto", overwrite: bool = False
) -> Path:
    recipe, geometry = with_reduction_decided(plan.recipe, plan.geometry), plan.geometry
    run = _resumable(folder, recipe, geometry, overwrite)
    if run and run.validation is not None:
        log.info("The run %s has already finished.", folder)
        return folder
    recipe = run.recipe if run else recipe
    lesson, reduced = miniature(recipe, geometry)
    reduced = training_geometry(reduced, lesson)
    check_memory(reduced, lesson)
    engine, place = get_backend(backend, reduced, projecting=True), _device(device)
    trainer = Trainer(lesson, reduced, engine, place)
    folder.resolve().parent.mkdir(parents=True, exist_ok=True)
    # Beside the folder, since --overwrite replaces the folder itself.
    lock = FileLock(folder.resolve().with_name(f".{folder.resolve().name}.lock"), timeout=0)
    try:
        with lock:
            if run is None:
                with staged(
                    folder, overwrite, RUN_FILE, [Path(recipe.data.pairs)] if recipe.data.pairs else []
                ) as new:
                    Run(new, recipe, geometry, plan.reading).write()
            run = Run(folder, recipe, geometry, plan.reading)
            for leftover in folder.glob(f".*{PARTIAL}"):
                remove(leftover)
            log.info("Training on the device '%s', with the backend '%s'.", place, engine.name)
            if lesson is not recipe:
                sizes = dimensions(reduced.volume.shape), reduced.views
                log.info("The scan is large, so a miniature of %s voxels and %d views stands in for it.", *sizes)
            trainer.fit(run)
            scores = trainer.validate()
            replace(run, validation=scores).write()
    except Timeout as error:
        raise LfbpError(f"Another process is training in {folder}.") from error
    remove(Path(lock.lock_file))
    log.info("Wrote %s.%s", folder, f" Validation MSE {scores['mse']:.4g}." if scores["samples"] else "")
    return folder


def train(
    recipe: RecipeSource,
    output: str | PathLike[str],
    *,
    like: str | PathLike[str] | None = None,
    reference: str | PathLike[str] | None = None,
    backend: str = "auto",
    device: str = "auto",
    overwrite: bool = False,
    **reading: Any,
) -> Path:
    """Train into the run folder `output`, or resume the run that is there.

    recipe: a YAML file, a mapping with the same keys, or a `Geometry`. None if a scan states its geometry.
    like: a scan whose noise and object the phantoms imitate.
    reference: a slow, good scan, from which fast scans of the same kind of part are learned.
    reading: how that scan is read, with the keywords of `lfbp_deploy.open_scan` but for `rings`.
    """
    check_keywords(reading, ScanOptions, without=["rings"])
    scans = {"like": Path(like) if like else None, "reference": Path(reference) if reference else None}
    plan = plan_training(recipe, options_from(reading, ScanOptions), **scans)
    return carry_out(plan, Path(output), backend=backend, device=device, overwrite=overwrite)
