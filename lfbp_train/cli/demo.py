"""A small laminography scan, through training, export and reconstruction."""

from pathlib import Path

import numpy as np
import tifffile

from lfbp_core.support.files import check_target
from lfbp_core.support.messages import log
from lfbp_deploy.execution.job import Job, load_model
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions
from lfbp_train.data.simulation import write_pairs
from lfbp_train.evaluation.comparison import evaluate
from lfbp_train.evaluation.figures import plane_grid
from lfbp_train.evaluation.scores import middle_planes, score_table
from lfbp_train.exporting.model_folder import export
from lfbp_train.training.planning import load_task
from lfbp_train.training.starting import run_task

_RECIPE_FILE = "demo-recipe.yaml"
_RECIPE = """\
geometry:
  kind: laminography
  source_origin: 5.0
  source_detector: 20.0
  tilt: 45
  angles: {count: 48}
  detector: {shape: [128, 128], pixel_size: 0.08}
  volume: {shape: [12, 100, 100], voxel_size: 0.02}
data:
  phantom: circles
  circles: {count: [20, 40], radius: [0.025, 0.08], thickness: 0.25}
  snr_db: 30
training: {steps: %d, batch: 2}
"""


def run_demo(folder: Path, steps: int, overwrite: bool) -> str:
    """Returns the table of scores. Only the demo's own files in `folder` are replaced."""
    check_target(folder, overwrite, _RECIPE_FILE)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _RECIPE_FILE).write_text(_RECIPE % steps, encoding="utf-8")
    recipe, geometry = load_task(folder / _RECIPE_FILE, ScanOptions())
    run_task(recipe, geometry, folder / "run", "auto", "auto", overwrite)
    export(folder / "run", folder / "model", overwrite=overwrite)
    write_pairs(recipe, geometry, folder / "scan", 1, overwrite)

    truth = np.load(folder / "scan" / "sample_0000.volume.npy")
    planes = {"Truth": middle_planes(truth, truth)}
    reading = ScanOptions(geometry=str(folder / "scan" / "geometry.yaml"), input="attenuation")
    for label, method in (("FDK", MethodOptions()), ("Learned", MethodOptions(model=str(folder / "model")))):
        output = folder / f"{label.lower()}.tif"
        job = Job(folder / "scan" / "sample_0000.projections.npy", reading, method, load_model(method))
        job.run(output, OutputOptions(preview=False, overwrite=overwrite))
        planes[label] = middle_planes(tifffile.imread(output), truth)
    plane_grid(planes, geometry.volume).savefig(folder / "comparison.png")
    results = evaluate(folder / "model", folder / "report", samples=4, overwrite=overwrite)
    log.info("Wrote %s.", folder / "comparison.png")
    return score_table(results["methods"])
