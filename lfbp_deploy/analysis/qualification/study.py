"""Qualifies a method on a scan, and writes the report."""

import json
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.fbp.sufficiency import check_travel
from lfbp_core.support.errors import dimensions
from lfbp_core.support.messages import Finding, log, printable
from lfbp_core.support.outputs import Layout
from lfbp_deploy.analysis.qualification.report import report_page
from lfbp_deploy.analysis.qualification.results import results_of
from lfbp_deploy.analysis.qualification.trial import run_trial
from lfbp_deploy.engine.excerpt import Excerpt, most_detailed_box
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.options.groups import OutputOptions

RESULTS, REPORT = "results.json", "report.html"
REPORT_LAYOUT = Layout(RESULTS, r"report\.html", ('"verdict"', '"kinds"'))
_SLAB, _SLICE, _PLATE = (24, 384, 384), (1, 1024, 1024), (48, 160, 160)  # voxels at most


def tested_box(reconstruction: Reconstruction) -> VolumeGrid:
    if reconstruction.choice.options.box:
        return reconstruction.geometry.volume
    is_plate = reconstruction.method.padding.is_plate(reconstruction.geometry)
    return most_detailed_box(
        reconstruction.scan,
        _PLATE if is_plate else _SLAB if reconstruction.geometry.volume.shape[0] > 2 else _SLICE,
    )


def _name_of(method: dict[str, Any]) -> str:
    if "model" in method:
        return f"the model '{method['model']}'"
    return f"the {method['filter']} filter" if "filter" in method else f"the method '{method['method']}'"


def write_study(
    reconstruction: Reconstruction,
    excerpt: Excerpt,
    folder: Path,
    warnings: list[Finding],
    *,
    fewer_views: bool = True,
) -> dict[str, Any]:
    """Write the results and the report into `folder`, and return the results. `warnings` may still grow."""
    reconstruction.scan.hash_all_but(np.arange(0))
    reconstruction.record_settings(OutputOptions())
    box = excerpt.box
    firsts = box.first_voxel_in(reconstruction.scan.geometry.volume)
    named = ",".join(f"{first}:{first + side}" for first, side in zip(firsts, box.shape, strict=True))
    log.info("Qualifying on %s voxels, which are --box %s.", dimensions(box.shape), named)
    trial = run_trial(excerpt, reconstruction.choice, fewer_views=fewer_views)
    results = results_of(trial) | {
        "scan_name": printable(reconstruction.scan.path.resolve().name),
        "method_name": printable(_name_of(reconstruction.method.provenance())),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "lfbp": version("lfbp"),
        "box": named,
        "views": reconstruction.geometry.views,
        "voxel_size": box.voxel_size[2],
        "unit": "mm"
        if reconstruction.scan.parts[0].in_mm
        else reconstruction.scan.asked.unit or "of the geometry's units",
        "warnings": warnings,
        "warning_codes": [finding.code for finding in warnings],
        "provenance": reconstruction.provenance(),
    }
    text = json.dumps(results, indent=1, default=str)
    (folder / RESULTS).write_text(text, encoding="utf-8")
    results = json.loads(text)
    (folder / REPORT).write_text(report_page(trial, results), encoding="utf-8", errors="xmlcharrefreplace")
    return results


def check_qualifiable(reconstruction: Reconstruction) -> None:
    try:
        check_travel(reconstruction.geometry)
    except LfbpError as error:
        raise LfbpError(
            f"The scan cannot be qualified, since there is no plain FBP to compare with. {error}"
        ) from error
