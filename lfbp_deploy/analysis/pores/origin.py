"""The scan that a volume was made from, opened again with the volume's own settings."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log, quietly
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.methods.workspace.arrays import scratch_array
from lfbp_deploy.options.groups import MethodOptions, ScanOptions, options_from
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.stacking import prepare_scan


def needs_support(provenance: Mapping[str, Any]) -> bool:
    """Whether the volume's method is not linear, so that it can invent a pore."""
    return bool(provenance.get("denoised") or provenance.get("passes") or provenance.get("method") == "tv")


@dataclass(frozen=True)
class Origin:
    """choices: the volume's method, and then plain FBP if that has to support it."""

    scan: PreparedScan
    choices: Sequence[MethodChoice]

    def plain_volume(self, like: Voxels, budget: int, scratch: Path) -> Voxels:
        log.info("Reconstructing with plain FBP, which must show each pore too.")
        method = self.choices[-1].method_for(self.scan.geometry)
        kept = scratch_array(scratch / "plain-fbp", method.geometry.volume.shape)
        image: Float32
        with quietly():
            for index, image in enumerate(Runner(self.scan.views, method, budget, scratch).slices()):
                kept[index : index + 1] = image[None]
        return replace(like, read=lambda slices, rows: kept[slices, rows])


def _opened(provenance: Mapping[str, Any], paths: Sequence[Path], memory: str | None, opened: ExitStack) -> Origin:
    settings = provenance.get("settings")
    if settings is None:
        raise LfbpError("The volume does not say how it was made.")
    options = options_from(settings, MethodOptions)
    choices = [MethodChoice(options)]
    if needs_support(provenance):
        choices.append(MethodChoice(MethodOptions(backend=options.backend, box=options.box, metal=options.metal)))
    model = choices[0].model
    if model and model.fingerprint != provenance.get("model_fingerprint"):
        raise LfbpError(f"The model {model.folder} is no longer the one that made the volume.")
    with quietly():
        scan = opened.enter_context(
            closing(prepare_scan(paths, options_from(settings, ScanOptions), model=model, memory=memory))
        )
    if provenance.get("scan_fingerprint") not in (None, scan.fingerprint()):
        raise LfbpError(f"{paths[0]} is not the scan that the volume was made from.")
    return Origin(scan, choices)


def open_origin(
    provenance: Mapping[str, Any], stated: Sequence[Path], memory: str | None, opened: ExitStack
) -> Origin | None:
    """None if it is not at hand. stated: where the scan lies now, if it has moved. `opened` closes it."""
    recorded = [each["scan"] for each in provenance.get("stacked_scans", ())] or [provenance.get("scan")]
    try:
        if not stated and not all(recorded):
            return None
        return _opened(provenance, stated or [*map(Path, recorded)], memory, opened)
    except LfbpError as error:
        if stated:
            raise
        log.warning("The volume's scan is not at hand. %s If it has moved, give --scan.", error)
        return None
