"""Scores an exported model, through the deploy runtime, beside its rivals, on data that training never saw."""

import json
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import change_geometry, describe
from lfbp_core.geometry.keys import merge
from lfbp_core.loading import GeometrySource, files_named, inline_files
from lfbp_core.model.manifest import Model
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.files import byte_size
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import Layout, check_target
from lfbp_core.support.schema import validate
from lfbp_core.support.staging import staged
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.methods.classical import nesterov_method, variation_method, windowed_fbp
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import ScanOptions, options_from
from lfbp_deploy.pipeline.geometry import geometry_beside, parse_settings
from lfbp_train.data.dataset import Dataset, Sample, Split
from lfbp_train.evaluation.baselines import tune_strength, tune_window
from lfbp_train.evaluation.report import write_report
from lfbp_train.evaluation.scores import SSIM_SETTINGS, Planes, middle_planes, mse, ssim
from lfbp_train.recipes.schema import NOISE_KEYS, PHANTOM_KEYS, RIVAL_KEYS, Recipe
from lfbp_train.training.legacy import stored_recipe

RESULTS, REPORT = "results.json", "report.html"
_LAYOUT = Layout(RESULTS, r"report\.html", ('"model_fingerprint"', '"methods"'))
_TUNING_WORK = 1e9  # voxels times views
_MOST_TV_PAIRS = 4  # it is tuned on a quarter as many pairs as the window, since it costs far more


@dataclass
class Contender:
    label: str
    reconstruct: Callable[[Float32], Float32]
    linear: bool = True
    settings: dict[str, Any] = field(default_factory=dict)


def _score(contender: Contender, samples: Sequence[Sample]) -> tuple[dict[str, Any], Planes]:
    errors, likenesses, seconds, noises = [], [], [], []
    planes: Planes = []
    for sample in samples:
        start = time.perf_counter()
        image = contender.reconstruct(sample.noisy)
        seconds.append(time.perf_counter() - start)
        errors.append(mse(image, sample.volume))
        likenesses.append(ssim(image, sample.volume))
        planes = planes or middle_planes(image, sample.volume)
        if sample.clean is not None and contender.linear:
            noises.append(mse(image, contender.reconstruct(sample.clean)))
    scores: dict[str, Any] = {"label": contender.label, **contender.settings, "seconds": min(seconds)}
    for name, values in (("mse", errors), ("ssim", likenesses)):
        scores[name] = {
            "mean": float(np.mean(values)),
            "deviation": float(np.std(values, ddof=1)) if len(values) > 1 else None,
        }
    scores["noise_mse"] = float(np.mean(noises)) if noises else None
    scores["other_mse"] = float(np.mean(errors) - np.mean(noises)) if noises else None
    return scores, planes


def _tuning_data(
    recipe: Recipe, tested: Recipe, trained_on: Geometry, geometry: Geometry, tests: list[Sample]
) -> tuple[list[Sample], Geometry, str]:
    """The pairs that rivals are tuned on, their geometry, and what they are. A model's own pairs may be gone."""
    if not recipe.data.simulated and tested.data.pairs not in (None, recipe.data.pairs):
        return tests[: _tuning_count(geometry)], geometry, "the test pairs themselves"
    source, geometry = (
        (tested, geometry) if tested.data.simulated and not recipe.data.simulated else (recipe, trained_on)
    )
    dataset = Dataset(source, geometry)
    count = min(_tuning_count(geometry), dataset.count("training"))
    return [dataset.sample("training", index) for index in range(count)], geometry, "training pairs"


def _tuning_count(geometry: Geometry) -> int:
    return int(np.clip(_TUNING_WORK / geometry.views / np.prod(geometry.volume.shape), 1, 16))


def _rivals(
    samples: Sequence[Sample], tuned_on: Geometry, geometry: Geometry, backend: str, iterations: int
) -> dict[str, Contender]:
    pairs = [(sample.noisy, sample.volume) for sample in samples]
    count = len(samples)
    hann = tune_window("hann", pairs, tuned_on, backend)
    windowed = partial(windowed_fbp, geometry, classical_weights(geometry), backend=backend)
    tuned = windowed("hann", cutoff=hann.cutoff)
    rivals = {
        "ram-lak": Contender("Ram-Lak", windowed("ram-lak", cutoff=1.0).run),
        "hann": Contender(
            "Tuned Hann",
            lambda views: tuned.run(views) * np.float32(hann.scale),
            settings={"cutoff": hann.cutoff, "scale": hann.scale, "tuned_on": count},
        ),
    }
    if iterations:

        def iterating(nonnegative: bool) -> Callable[[Float32], Float32]:
            return nesterov_method(geometry, iterations=iterations, nonnegative=nonnegative, backend=backend).run

        settings = {"iterations": iterations}
        rivals["nesterov"] = Contender("Nesterov", iterating(False), False, settings)
        rivals["nesterov-nonnegative"] = Contender("Nesterov, non-negative", iterating(True), False, settings)
        few = pairs[: min(_MOST_TV_PAIRS, ceil_div(count, _MOST_TV_PAIRS))]
        strength = tune_strength(few, tuned_on, backend)
        tv = variation_method(geometry, strength=strength, backend=backend)
        settings_of_tv = {"iterations": tv.description["iterations"], "strength": strength, "tuned_on": len(few)}
        rivals["tv"] = Contender("Tuned TV", tv.run, False, settings_of_tv)
    return rivals


def _test_recipe(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    keys = recipe.stored()
    displaced = set().union(*(rivals for rivals in RIVAL_KEYS if rivals & changes.keys()))
    displaced |= PHANTOM_KEYS | NOISE_KEYS if "pairs" in changes else set()
    displaced |= {"circles"} if changes.get("phantom") in ("parts", "mixed") else set()
    keys["data"] = merge({key: value for key, value in keys["data"].items() if key not in displaced}, changes)
    return validate(Recipe, keys, "The test data").completed()


def _test_geometry(model: Model, source: GeometrySource) -> Geometry:
    if isinstance(source, Mapping):
        return change_geometry(model.geometry, inline_files(source, None))
    return geometry_beside(model, source)


def _test_samples(model: Model, recipe: Recipe, tested: Recipe, geometry: Geometry, count: int) -> list[Sample]:
    if (
        describe(geometry) != describe(model.geometry)
        and not tested.data.simulated
        and tested.data.pairs == recipe.data.pairs
    ):
        raise LfbpError(
            "The model's own pairs hold only its own geometry. With --set, give --pairs or --phantom too."
        )
    if tested.data.reference:
        raise LfbpError("This model has seen all of its reference scan. Give other data with --pairs or --phantom.")
    dataset = Dataset(tested, geometry, only_testing=tested.data.pairs not in (None, recipe.data.pairs))
    split: Split = "unwritten" if tested.data.simulated and not recipe.data.simulated else "test"
    return [dataset.sample(split, index) for index in range(min(count, dataset.count(split)))]


@takes_settings(without=["geometry"])
def evaluate(
    model: str | PathLike[str],
    output: str | PathLike[str],
    *,
    samples: int | None = None,
    iterations: int = 50,
    data: Mapping[str, Any] | None = None,
    geometry: GeometrySource | None = None,
    backend: str = "auto",
    allow_drift: bool = False,
    overwrite: bool = False,
    snr_db: float | None = None,
    phantom: str | None = None,
    pairs: str | PathLike[str] | None = None,
    set: Mapping[str, Any] | Sequence[str] | None = None,
) -> dict[str, Any]:
    """Write `results.json` and `report.html` to the folder `output`, and return what the first holds.

    samples: how many test pairs; by default from 32 for a small geometry to 2 for a large one.
    iterations: of Nesterov; 0 leaves it and total variation out.
    data, geometry: keys that differ in the test, such as {"snr_db": 20} and {"tilt": 40}. `geometry` may
        also be a path or a `Geometry`.
    snr_db, phantom, pairs, set: the command's flags, which change those same keys.
    """
    flags = {"snr_db": snr_db, "phantom": phantom, "pairs": pairs and str(pairs)}
    data = {**(data or {}), **{key: value for key, value in flags.items() if value is not None}}
    changes = {
        key: each.content for key, each in parse_settings(options_from({"set": set}, ScanOptions).set).items()
    }
    if iterations < 0 or (samples is not None and samples < 1):
        raise LfbpError("Evaluation needs 1 sample or more, and 0 iterations or more.")
    pairs_folder = [Path(str(data["pairs"]))] if data.get("pairs") else []
    check_target(Path(output), overwrite, _LAYOUT, [Path(model), *pairs_folder, *files_named(geometry)])
    loaded = LoadedModel(Path(model))
    stored = loaded.stored
    recipe = stored_recipe(stored.manifest.recipe, f"The recipe in {model}")
    actual = _test_geometry(stored, changes if geometry is None else geometry)
    actual = change_geometry(actual, changes) if changes and geometry is not None else actual
    learned = learned_method(loaded, actual, backend=backend, allow_drift=allow_drift)
    if (needed := learned.memory_needed(actual.volume)) > budget_bytes(None):
        raise LfbpError(
            f"Evaluation simulates whole scans, and each needs {byte_size(needed)} here. Try the model on a few "
            "slices of a real scan instead, with `lfbp reconstruct --box`."
        )
    tested = _test_recipe(recipe, data)
    work = actual.views * float(np.prod(actual.volume.shape))
    usual = max(np.clip(_TUNING_WORK / work, 2, 8), min(32, _TUNING_WORK / 10 / work))
    cases = _test_samples(stored, recipe, tested, actual, samples or int(usual))

    tuning, tuned_on, source = _tuning_data(recipe, tested, stored.geometry, actual, cases)
    log.info("Tuning the rivals on %s.", source)
    contenders = {"learned": Contender("Learned", learned.run, linear=not (stored.passes or stored.denoiser))}
    contenders |= _rivals(tuning, tuned_on, actual, backend, iterations)
    learned.run(cases[0].noisy)  # so that no time includes compiling
    scores = {}
    planes = {"Truth": middle_planes(cases[0].volume, cases[0].volume)}
    with progress("Scoring", len(contenders)) as advance:
        for name, contender in contenders.items():
            scores[name], planes[contender.label] = _score(contender, cases)
            advance(1)
    results = {
        **learned.provenance(),
        "samples": len(cases),
        "test_data": tested.stored()["data"],
        "ssim_settings": SSIM_SETTINGS,
        "tuning_data": source,
        "methods": scores,
        "geometry": describe(actual),
    }
    results = {key: value for key, value in results.items() if key not in ("method", "trust")}
    with staged(Path(output), overwrite, _LAYOUT) as folder:
        (folder / RESULTS).write_text(json.dumps(results, indent=1), encoding="utf-8")
        write_report(folder / REPORT, results, planes, stored, actual.volume)
    log.info("Wrote %s.", Path(output) / REPORT)
    return results
