"""Evidence that a method hides no flaw."""

from contextlib import ExitStack, closing
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core.support.messages import log, noting_findings, tell
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_deploy.analysis.qualification.comparison import Comparison, covering, plain_fbp
from lfbp_deploy.analysis.qualification.study import (
    REPORT_LAYOUT,
    as_stored,
    check_differs_from_fbp,
    check_qualifiable,
    tested_box,
    write_study,
)
from lfbp_deploy.analysis.reporting.page import REPORT
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.excerpt import Excerpt
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.methods.workspace.arrays import scratch_folder
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import (
    VOLUME_FILE_OPTIONS,
    MethodOptions,
    OutputOptions,
    ScanOptions,
    options_from,
)
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths, prepare_scan


@takes_settings(ScanOptions, MethodOptions, OutputOptions, without=VOLUME_FILE_OPTIONS)
def qualify(scan: ScanPaths, output: str | PathLike[str], **options: Any) -> dict[str, Any]:
    """Do what `lfbp qualify SCAN -o OUTPUT` does, and return the contents of its `results.json`.

    Their "verdict" is "pass" or "fail". options: the keywords of `reconstruct` that choose the scan's reading and
    the method, and also `memory` and `overwrite`.
    """
    reading, method = options_from(options, ScanOptions), options_from(options, MethodOptions)
    paths = as_paths(scan)
    output = Path(output)
    writing = options_from(options, OutputOptions)
    check_target(output, writing.overwrite, REPORT_LAYOUT, [*paths, *reading.paths()])
    with noting_findings() as warnings, ExitStack() as opened:
        choice = MethodChoice(method)
        prepared = opened.enter_context(
            closing(prepare_scan(paths, reading, model=choice.model, memory=writing.memory))
        )
        reconstruction = Reconstruction(prepared, choice)
        check_qualifiable(reconstruction)
        tell(prepared.remarks)
        check_differs_from_fbp(reconstruction)
        stored = as_stored(paths, prepared, writing.memory, opened)
        folder = opened.enter_context(staged(output, writing.overwrite, REPORT_LAYOUT, reconstruction.inputs))
        scratch = opened.enter_context(scratch_folder(output))
        box = tested_box(reconstruction, stored)
        budget = budget_bytes(writing.memory)
        comparison = Comparison(
            Excerpt(stored, plain_fbp(choice), box, budget, scratch),
            Excerpt(prepared, choice, covering(prepared.geometry.volume, box), budget, scratch),
            choice,
        )
        results = write_study(reconstruction, comparison, folder, warnings)
    log.info("Wrote %s.", output / REPORT)
    return results
