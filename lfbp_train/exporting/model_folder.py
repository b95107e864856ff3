"""From a finished run to a model folder."""

import platform
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from lfbp_core import LfbpError
from lfbp_core.model.manifest import MANIFEST, SUMMARY, write_manifest
from lfbp_core.model.steps import FILTER_GRAPH, Step
from lfbp_core.support.files import staged
from lfbp_core.support.messages import log
from lfbp_core.support.threads import chunks
from lfbp_deploy.methods.graphs import Graph
from lfbp_train.exporting.graph import write_graph
from lfbp_train.network.learned_filter import BakedFilter, LearnedFilter
from lfbp_train.network.unrolled import Network
from lfbp_train.training.run_folder import read_run

_TOLERANCE = 1e-4  # of the largest filtered value


@torch.no_grad()
def _verify(stage: LearnedFilter, path: Path, views: int) -> float:
    """Run every view of a noise scan through torch and onnxruntime. Noise has all frequencies."""
    scan = np.random.default_rng(0).standard_normal((views, *stage.view_shape), dtype=np.float32)
    scan += 1
    expected = stage(torch.from_numpy(scan)[None])[0][0].numpy()
    graph = Graph(path, stage.view_shape, "cpu")
    order = np.arange(views)[::-1]
    runs = [order[run].copy() for run in chunks(views, 2**20 // scan[0].size)]
    worst = np.max([np.abs(graph(scan[indices], indices) - expected[indices]).max() for indices in runs])
    difference = float(worst / max(expected.max(), -expected.min(), 1e-30))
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


def _stored(step: Step) -> dict[str, Any]:
    return {key: value.item() if isinstance(value, torch.Tensor) else value for key, value in step}


def export(run: str | PathLike[str], output: str | PathLike[str], *, overwrite: bool = False) -> Path:
    """Write the model of a finished run to the folder `output`, once onnxruntime agrees with torch on it."""
    trained = read_run(Path(run))
    if trained.validation is None:
        raise LfbpError(f"The run {run} has not finished. Repeat its `lfbp train` command to resume it.")
    network = Network(trained.geometry, trained.recipe.filter)
    losses = trained.restore(network)
    with staged(Path(output), overwrite, MANIFEST, [Path(run)]) as folder:
        differences = []
        for name, stage in network.by_graph.items():
            baked = stage.bake()
            write_graph(baked, folder / name)
            if name == FILTER_GRAPH:
                _write_summary(folder / SUMMARY, stage, baked, losses)
            del baked
            differences.append(_verify(stage, folder / name, trained.geometry.views))
        versions = {name: version(name) for name in ("lfbp", "numpy", "onnx", "torch")}
        write_manifest(
            folder,
            trained.geometry,
            trained.reading,
            margins=list(network.classical.margins),
            steps=[_stored(step) for step in network.steps()],
            recipe=trained.recipe.stored(),
            versions={**versions, "python": platform.python_version()},
            validation={**trained.validation, "export_difference": max(differences)},
        )
    log.info("Wrote %s. onnxruntime agrees with torch to %.1g of the peak.", output, max(differences))
    return Path(output)
