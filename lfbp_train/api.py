"""All that `lfbp train` does."""

from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core.support.leftovers import hidden_folder
from lfbp_core.support.messages import log
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.options.groups import ScanOptions, options_from
from lfbp_train.denoising.adding import add_denoiser, qualify_run
from lfbp_train.evaluation.held_back import check_on_scan
from lfbp_train.exporting.model_folder import write_model
from lfbp_train.training.planning import RecipeSource, TrainingPlan, plan_training
from lfbp_train.training.run_folder import DROPPED, Run
from lfbp_train.training.starting import carry_out


def _judge_steps(plan: TrainingPlan, backend: str, run: Run) -> dict[str, Any]:
    """Try the model after each of its steps on held-back views. Returns the keys for the run's `validation`."""
    assert plan.like
    added = ["passes"] * bool(run.recipe.filter.passes) + ["denoiser"] * run.recipe.filter.denoise
    with hidden_folder(run.folder / "model") as hidden:
        models = [hidden / str(kept) for kept in range(len(added) + 1)]
        for kept, model in enumerate(models):
            model.mkdir()
            write_model(replace(run, validation={DROPPED: added[kept:]}), model, verified=False)
        found = check_on_scan(models, *plan.like, run.geometry, backend)
    if found is None:
        return {}
    best, figures = found
    if dropped := added[best:]:
        log.warning(
            "The model leaves out its %s. With that, it had %.2f times the error on views that it was not given.",
            " and its ".join(dropped),
            figures["by_step"][-1] / figures["by_step"][best],
        )
    return {"held_back": figures, **({DROPPED: dropped} if dropped else {})}


def _check_on_its_scan(plan: TrainingPlan, backend: str, run: Run) -> dict[str, Any]:
    found = _judge_steps(plan, backend, run)
    return found | (qualify_run(plan, backend, run) if run.denoiser and DROPPED not in found else {})


def train_and_check(
    plan: TrainingPlan, folder: Path, *, backend: str = "auto", device: str = "auto", overwrite: bool = False
) -> Path:
    """A model that imitates a scan is also tried on it."""
    check = partial(_check_on_its_scan, plan, backend) if plan.like else None
    denoiser = partial(add_denoiser, plan, backend)
    carry_out(plan, folder, backend=backend, device=device, overwrite=overwrite, add_denoiser=denoiser, check=check)
    if plan.recipe.filter.denoise and not plan.like:
        log.warning("The denoiser has not been qualified. Run `lfbp qualify` with it on a scan of your part.")
    return folder


@takes_settings(ScanOptions, without=["rings", "heights"])
def train(
    recipe: RecipeSource,
    output: str | PathLike[str],
    *,
    like: str | PathLike[str] | None = None,
    reference: str | PathLike[str] | None = None,
    passes: int | str | None = None,
    denoise: bool = False,
    backend: str = "auto",
    device: str = "auto",
    overwrite: bool = False,
    **reading: Any,
) -> Path:
    """Train into the run folder `output`, or resume the run that is there.

    recipe: a YAML file, a mapping with the same keys, or a `Geometry`. None if a scan states its geometry.
    like: a scan whose noise and object the phantoms imitate, and on whose views the model is checked.
    reference: a slow, good scan, from which fast scans of the same kind of part are learned.
    passes: a number or "auto", in place of the recipe's `filter.passes`.
    denoise: add a denoising network, as the recipe's `filter.denoise` does.
    reading: how that scan is read, with the keywords of `lfbp_deploy.open_scan` but for `rings`.
    """
    scans = {"like": Path(like) if like else None, "reference": Path(reference) if reference else None}
    plan = plan_training(recipe, options_from(reading, ScanOptions), passes=passes, denoise=denoise, **scans)
    return train_and_check(plan, Path(output), backend=backend, device=device, overwrite=overwrite)
