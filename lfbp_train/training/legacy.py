"""All that training keeps only so that the runs of earlier releases open and resume."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile, ZipFile

from lfbp_core import Geometry
from lfbp_core.geometry.building import mirrored_like
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.origins import Origin
from lfbp_core.model.legacy import NarrowFade, UnweightedTilt, UnweightedTravel
from lfbp_core.support.schema import validate
from lfbp_train.recipes.schema import Recipe

_REMEASURED = 0.2


def stored_recipe(keys: Any, source: str, folder: Path | None = None) -> Recipe:
    """The recipe of a run or a model. Keys that its version did not have take the value that it worked with."""
    recipe = validate(Recipe, keys, source, folder)
    if recipe.filter.unrolled and "edge_prior" not in recipe.filter.model_fields_set:
        recipe = recipe.model_copy(update={"filter": recipe.filter.model_copy(update={"edge_prior": False})})
    return recipe


def _as_first_released(recipe: Recipe) -> Recipe:
    """The recipe as the first release read it, before the phantom `parts` and proxies existed."""
    keys = recipe.stored()
    keys["data"].get("specimen", {}).pop("overhang", None)
    if keys["data"].get("phantom") == "parts":
        keys["data"]["phantom"] = "mixed"
    del keys["training"]["reduction"]
    return validate(Recipe, keys, "The recipe")


def _without_measurements(recipe: Recipe) -> Recipe:
    """The recipe without the values that `--like` now measures differently.

    The object's size still identifies the scan.
    """
    keys = recipe.stored()
    if keys["data"].get("specimen", {}).pop("spectrum", None):
        keys["data"] = {key: value for key, value in keys["data"].items() if key not in ("noise", "blur")}
    return validate(Recipe, keys, "The recipe")


def _about_equal(first: Any, second: Any, name: str = "") -> bool:
    """Whether two recipes agree, allowing for small changes between releases in what `--like` measures."""
    if isinstance(first, dict) and isinstance(second, dict):
        return all(_about_equal(first.get(key), second.get(key), key) for key in first.keys() | second.keys())
    if isinstance(first, list) and isinstance(second, list):
        return len(first) == len(second) and all(map(_about_equal, first, second))
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(
            first, second, rel_tol=_REMEASURED, abs_tol=1e-6 if name == "sigma" else _REMEASURED / 2
        )
    return bool(first == second)


def _is_of_format_1(stored: Recipe) -> bool:
    return stored.training.reduction == "auto"  # later runs store what was decided instead


def is_same_recipe(stored: Recipe, planned: Recipe) -> bool:
    if _is_of_format_1(stored):
        stored = _without_measurements(stored)
        planned = _without_measurements(_as_first_released(planned))
    same_choices = _without_measurements(stored).stored() == _without_measurements(planned).stored()
    return same_choices and _about_equal(stored.stored(), planned.stored())


def as_planned_then(planned: Geometry, stored: Geometry, recipe: Recipe) -> Geometry:
    """`planned`, with those of the `stored` run's defaults that have changed since its release."""
    origins = planned.origins
    if _is_of_format_1(recipe) or origins.get("detector.mirror") is Origin.SCAN:  # readers' handedness
        planned = mirrored_like(stored, planned)
    if origins.get("volume.center") is Origin.DEFAULT:  # it was always the origin
        planned = planned.with_volume(replace(planned.volume, center=stored.volume.center))
    has_grown = _is_of_format_1(recipe) and (isinstance(stored, UnweightedTilt) or helix_of(stored) is not None)
    has_grown |= type(stored) in (UnweightedTravel, NarrowFade)
    if has_grown and origins.get("volume.shape") is Origin.DEFAULT:
        planned = planned.with_volume(replace(stored.volume, voxel_size=planned.volume.voxel_size))
    return planned


def discard_denoiser_without_checkpoint(path: Path) -> None:
    """Format 3 stored only a denoiser's final weights. If its run was stopped just then, training starts again."""
    with suppress(OSError, BadZipFile):
        with ZipFile(path) as archive:
            is_checkpoint = "losses.npy" in archive.namelist()
        if not is_checkpoint:
            path.unlink()
