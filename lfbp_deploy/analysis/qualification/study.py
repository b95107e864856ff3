"""Qualifies a method on a scan, and writes the report."""

import json
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.fbp.sufficiency import check_travel
from lfbp_core.support.errors import dimensions
from lfbp_core.support.messages import Finding, log, printable, quietly
from lfbp_core.support.outputs import Layout
from lfbp_deploy.analysis.qualification.comparison import Comparison, covering
from lfbp_deploy.analysis.qualification.report import NO_UNIT, report_page
from lfbp_deploy.analysis.qualification.results import results_of
from lfbp_deploy.analysis.qualification.trial import run_trial
from lfbp_deploy.analysis.reporting.page import REPORT, RESULTS
from lfbp_deploy.engine.excerpt import most_detailed_box
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.options.groups import CORRECTIONS, OutputOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.correction import Correction
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.stacking import prepare_scan

REPORT_LAYOUT = Layout(RESULTS, r"report\.html", ('"verdict"', '"kinds"'))
_CHOSEN = ("paganin", "beam-hardening", "rings")
_SLAB, _SLICE, _PLATE = (24, 384, 384), (1, 1024, 1024), (48, 160, 160)  # voxels at most


def tested_box(reconstruction: Reconstruction, scan: PreparedScan) -> VolumeGrid:
    """In the volume of `scan`, which is the reconstruction's own or that one as it is stored."""
    if reconstruction.choice.options.box:
        return covering(scan.geometry.volume, reconstruction.geometry.volume)
    is_plate = reconstruction.method.padding.is_plate(reconstruction.geometry)
    return most_detailed_box(scan, _PLATE if is_plate else _SLAB if scan.geometry.volume.shape[0] > 2 else _SLICE)


def _chosen_corrections(part: Acquisition) -> list[Correction]:
    """Those that a flag, a model or a plugin brings. All others only make line integrals of sound pixels."""
    offers = CORRECTIONS.offers()
    return [
        each
        for each in part.corrections
        if each.name in _CHOSEN or not offers[each.name].plugin.startswith("lfbp:")
    ]


def _is_thinned(part: Acquisition) -> bool:
    return part.sampling.bin > 1 or part.sampling.every > 1 or bool(part.options.skip)


def as_stored(paths: Sequence[Path], scan: PreparedScan, memory: str | None, opened: ExitStack) -> PreparedScan:
    """With all its views and pixels, and only the corrections that any run makes. `opened` closes it."""
    first = scan.parts[0]
    if _is_thinned(first):
        whole: dict[str, Any] = {"bin": 1, "every": 1, "skip": None, "beam_hardening": "0", "paganin": 0.0}
        crop = first.options.crop
        transpose = first.options.transpose or scan.asked.transpose
        try:
            with quietly():
                scan = prepare_scan(
                    paths, replace(scan.asked, crop=crop, transpose=transpose, **whole), memory=memory
                )
        except LfbpError as error:
            raise LfbpError(
                f"Plain FBP of all the scan's views and pixels, which it is judged by, needs a geometry. {error}"
            ) from error
        opened.callback(scan.close)
    parts = []
    for part in scan.parts:
        chosen = {each.name for each in _chosen_corrections(part)}
        parts.append(replace(part, corrections=tuple(each for each in part.corrections if each.name not in chosen)))
    return replace(scan, parts=parts)


def check_differs_from_fbp(reconstruction: Reconstruction) -> None:
    choice = reconstruction.choice
    part = reconstruction.scan.parts[0]
    is_exact = choice.exact_backend == choice.options.backend
    if choice.is_ram_lak and is_exact and not _is_thinned(part) and not _chosen_corrections(part):
        raise LfbpError(
            "This is plain FBP, which would only be compared with itself. Give what is to be judged, such as "
            "--model, --method, --filter or --bin. Any report also has the figures of plain FBP."
        )


def _name_of(method: dict[str, Any]) -> str:
    if "model" in method:
        return f"the model '{method['model']}'"
    if "denoised" in method:
        return "the denoiser that comes with lfbp"
    return f"the {method['filter']} filter" if "filter" in method else f"the method '{method['method']}'"


def write_study(
    reconstruction: Reconstruction,
    comparison: Comparison,
    folder: Path,
    warnings: list[Finding],
    *,
    fewer_views: bool = True,
) -> dict[str, Any]:
    """Write the results and the report into `folder`, and return the results. `warnings` may still grow."""
    reconstruction.scan.hash_all_but(np.arange(0))
    reconstruction.record_settings(OutputOptions())
    box = comparison.own.box
    firsts = box.first_voxel_in(reconstruction.scan.geometry.volume)
    named = ",".join(f"{first}:{first + side}" for first, side in zip(firsts, box.shape, strict=True))
    log.info("Qualifying on %s voxels, which are --box %s.", dimensions(box.shape), named)
    trial = run_trial(comparison, fewer_views=fewer_views)
    results = results_of(trial) | {
        "scan_name": printable(reconstruction.scan.path.resolve().name),
        "method_name": printable(_name_of(reconstruction.method.provenance())),
        "strength": reconstruction.method.provenance().get("strength"),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "lfbp": version("lfbp"),
        "box": named,
        "views": reconstruction.geometry.views,
        "voxel_size": comparison.stored.box.voxel_size[2],
        "unit": "mm" if reconstruction.scan.parts[0].in_mm else reconstruction.scan.asked.unit or NO_UNIT,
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
