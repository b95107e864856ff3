"""Laminography of a board that is wider than the view, through training, export and each way of reconstructing."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure

from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import Layout, check_target
from lfbp_deploy import reconstruct
from lfbp_deploy.options.groups import ScanOptions
from lfbp_train.api import train
from lfbp_train.cli.demo_board import board
from lfbp_train.data.noise import add_noise
from lfbp_train.data.shapes import line_integrals, voxelise
from lfbp_train.evaluation.scores import mse, score_table, ssim
from lfbp_train.exporting.model_folder import export
from lfbp_train.training.planning import plan_training

_RECIPE_FILE = "demo-recipe.yaml"
_RECIPE = """\
geometry:
  kind: laminography
  source_origin: 10.0
  source_detector: 30.0
  tilt: 45
  angles: {count: 48}
  detector: {shape: [128, 128], pixel_size: 0.045}
  volume: {shape: [16, 96, 96], voxel_size: 0.015}
data: {snr_db: 35, samples: 16}
training: {steps: %d, batch: 1}
"""
_CUTS: dict[str, Any] = {"solder balls": np.s_[12], "tracks": np.s_[5], "depth": np.s_[::-1, 48]}
_WHITES = (2.6, 1.2, 2.6)  # per mm


def _draw(images: dict[str, Float32], path: Path) -> None:
    figure = Figure((2.6 * len(images), 6.1), layout="constrained")
    panels = figure.subplots(len(_CUTS), len(images), height_ratios=(1, 1, 0.2))
    for column, (label, image) in enumerate(images.items()):
        panels[0, column].set_title(label)
        for axes, (name, cut), white in zip(panels[:, column], _CUTS.items(), _WHITES, strict=True):
            axes.imshow(image[cut], cmap="gray", vmin=-0.1 * white, vmax=white)
            axes.set(xticks=[], yticks=[], ylabel="" if column else name)
    figure.savefig(path)


def run_demo(folder: Path, steps: int, overwrite: bool) -> str:
    """Returns the table of scores. Only the demo's own files in `folder` are replaced."""
    check_target(folder, overwrite, Layout(_RECIPE_FILE))
    folder.mkdir(parents=True, exist_ok=True)
    recipe = folder / _RECIPE_FILE
    scan = folder / "scan.npy"
    recipe.write_text(_RECIPE % steps, encoding="utf-8")
    for suffix, passes in (("", 0), ("-passes", "auto")):
        run = train(recipe, folder / f"run{suffix}", passes=passes, overwrite=overwrite)
        export(run, folder / f"model{suffix}", overwrite=overwrite)

    plan = plan_training(recipe, ScanOptions())
    shapes = board()
    np.save(scan, add_noise(line_integrals(shapes, plan.geometry), plan.recipe.data, np.random.default_rng(0)))
    truth = voxelise(shapes, plan.geometry.volume)
    np.save(folder / "truth.npy", truth)

    methods: dict[str, tuple[str, dict[str, Any]]] = {
        "FDK": ("fdk", {"geometry": plan.geometry}),
        "Learned filter": ("learned", {"model": folder / "model"}),
        "Total variation": ("tv", {"geometry": plan.geometry, "method": "tv"}),
        "Passes": ("passes", {"model": folder / "model-passes"}),
    }
    images, scores = {"Truth": truth}, {}
    for label, (name, how) in methods.items():
        output = folder / f"{name}.tif"
        start = time.perf_counter()
        reconstruct(scan, output, input="attenuation", preview=False, overwrite=overwrite, **how)
        seconds = time.perf_counter() - start
        image = tifffile.imread(output)
        images[label] = image
        scores[name] = {
            "label": label,
            "mse": {"mean": mse(image, truth)},
            "ssim": {"mean": ssim(image, truth)},
            "seconds": seconds,
        }
    _draw(images, folder / "comparison.png")
    log.info("Wrote %s.", folder / "comparison.png")
    return score_table(scores)
