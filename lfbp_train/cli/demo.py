"""A small laminography scan, through training, export and reconstruction."""

from pathlib import Path

import numpy as np
import tifffile

from lfbp_core.support.files import check_target
from lfbp_core.support.messages import log
from lfbp_deploy import reconstruct
from lfbp_deploy.options import ScanOptions
from lfbp_train.data.simulation import write_pairs
from lfbp_train.evaluation.comparison import evaluate
from lfbp_train.evaluation.figures import plane_grid
from lfbp_train.evaluation.scores import middle_planes, score_table
from lfbp_train.exporting.model_folder import export
from lfbp_train.training.planning import plan_training
from lfbp_train.training.starting import carry_out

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
    plan = plan_training(folder / _RECIPE_FILE, ScanOptions())
    carry_out(plan, folder / "run", overwrite=overwrite)
    export(folder / "run", folder / "model", overwrite=overwrite)
    write_pairs(plan.recipe, plan.geometry, folder / "scan", count=1, overwrite=overwrite)

    truth = np.load(folder / "scan" / "sample_0000.volume.npy")
    planes = {"Truth": middle_planes(truth, truth)}
    scan, geometry = folder / "scan" / "sample_0000.projections.npy", folder / "scan" / "geometry.yaml"
    for label, model in (("FDK", None), ("Learned", folder / "model")):
        output = folder / f"{label.lower()}.tif"
        reconstruct(
            scan, output, geometry=geometry, input="attenuation", model=model, preview=False, overwrite=overwrite
        )
        planes[label] = middle_planes(tifffile.imread(output), truth)
    plane_grid(planes, plan.geometry.volume).savefig(folder / "comparison.png")
    results = evaluate(folder / "model", folder / "report", samples=4, overwrite=overwrite)
    log.info("Wrote %s.", folder / "comparison.png")
    return score_table(results["methods"])
