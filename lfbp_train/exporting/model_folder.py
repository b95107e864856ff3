"""From a finished run to a model folder."""

import math
import platform
from importlib.metadata import version
from itertools import islice
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lfbp_core import LfbpError
from lfbp_core.model.manifest import MODEL_LAYOUT, SUMMARY, write_manifest
from lfbp_core.model.steps import FILTER_GRAPH, StoredStep
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.messages import log
from lfbp_core.support.staging import staged
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.methods.graphs import Graph
from lfbp_train.exporting.denoiser_graph import verify_denoiser, write_denoiser
from lfbp_train.exporting.enlarging import enlarge
from lfbp_train.exporting.graph import write_graph
from lfbp_train.network.learned_filter import BakedFilter, LearnedFilter
from lfbp_train.network.unrolled import Network
from lfbp_train.recipes.proxy import proxy
from lfbp_train.recipes.schema import Reduction
from lfbp_train.training.run_folder import Run, read_run

_TOLERANCE = 1e-4  # of the largest filtered value
_RUN_PIXELS, _CHECKED_PIXELS = 2**20, 2**25


@torch.no_grad()
def _verify(stage: LearnedFilter, path: Path, views: int, *, shared: bool) -> float:
    """Run noise, which has all frequencies, through torch and onnxruntime: every view, or some of a large scan."""
    graph = Graph(path, stage.view_shape, "cpu")
    rng = np.random.default_rng(0)
    pixels = math.prod(stage.view_shape)
    every = ceil_div(views * pixels, _CHECKED_PIXELS) if shared else 1
    errors, peaks = [], [1e-30]
    for run, filtered in islice(stage.by_runs(max(1, _RUN_PIXELS // pixels)), 0, None, every):
        noise = 1 + rng.standard_normal((run.stop - run.start, *stage.view_shape), dtype=np.float32)
        expected = filtered(torch.from_numpy(noise)[None])[0].numpy()
        backwards = graph(noise[::-1].copy(), np.arange(run.start, run.stop)[::-1].copy())
        errors.append(np.abs(backwards[::-1] - expected).max())
        peaks.append(np.abs(expected).max())
    difference = float(np.max(errors) / max(peaks))
    if not difference <= _TOLERANCE:
        raise LfbpError(
            f"The exported graph differs from the trained filter by {difference:.2g} of its peak, past the limit "
            f"of {_TOLERANCE:g}. No model was written."
        )
    return difference


def _write_summary(path: Path, stage: LearnedFilter, baked: BakedFilter, losses: list[float]) -> None:
    """The first view's filter and weights, and the loss curve, for reports."""
    weights, profile = (
        np.broadcast_to(part[0], baked.view_shape) for part in (baked.weights, stage.profile.numpy())
    )
    frequencies = np.fft.rfftfreq(baked.padded[1])
    np.savez_compressed(
        path,
        response=baked.response[0],
        frequencies=frequencies,
        weights=weights,
        profile=profile,
        losses=losses,
    )


def _stored(step: StoredStep) -> dict[str, Any]:
    return {key: value.item() if isinstance(value, torch.Tensor) else value for key, value in step}


def write_model(run: Run, folder: Path, *, verified: bool) -> float:
    """Fill an empty folder. Returns how far onnxruntime is from torch, or 0 if that is not `verified`."""
    network = Network(proxy(run.recipe, run.geometry)[1], run.recipe.filter)
    losses = run.restore(network)
    if isinstance(reduction := run.recipe.training.reduction, Reduction):
        network = enlarge(network, run.geometry, reduction)
    difference = 0.0
    shared = network.options.sharing == "shared"
    has_passes = "passes" not in run.dropped
    for name, stage in list(network.by_graph.items())[: None if has_passes else 1]:
        baked = stage.bake()
        write_graph(baked, folder / name)
        if name == FILTER_GRAPH:
            _write_summary(folder / SUMMARY, stage, baked, losses)
        del baked
        if verified:
            difference = max(difference, _verify(stage, folder / name, run.geometry.views, shared=shared))
    steps = [*map(_stored, network.steps()), *([run.rounds.model_dump(mode="json")] if run.rounds else [])]
    steps = steps if has_passes else steps[:1]
    if run.denoiser and "denoiser" not in run.dropped:
        steps.append(run.denoiser.model_dump(mode="json"))
        denoiser = run.restore_denoiser()
        path = folder / run.denoiser.graph
        write_denoiser(denoiser, path)
        difference = max(difference, verify_denoiser(denoiser, run.denoiser, path) if verified else 0)
    versions = {name: version(name) for name in ("lfbp", "numpy", "onnx", "torch")}
    write_manifest(
        folder,
        run.geometry,
        run.reading,
        margins=list(network.classical.margins),
        steps=steps,
        recipe=run.recipe.stored(),
        versions={**versions, "python": platform.python_version()},
        validation={**(run.validation or {}), "export_difference": difference},
    )
    return difference


@takes_settings()
def export(run: str | PathLike[str], output: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Write the model of a finished run to the folder `output`, once onnxruntime agrees with torch on it."""
    trained = read_run(Path(run))
    if trained.validation is None:
        raise LfbpError(f"The run {run} has not finished. Repeat its `lfbp train` command to resume it.")
    if trained.awaits_check:
        log.warning("The model has not been checked on its scan. Repeat its `lfbp train` command to do that.")
    with staged(Path(output), overwrite, MODEL_LAYOUT, [Path(run)]) as folder:
        difference = write_model(trained, folder, verified=True)
    log.info("Wrote %s. onnxruntime agrees with torch to %.1g of the peak.", output, difference)
    return Path(output)
