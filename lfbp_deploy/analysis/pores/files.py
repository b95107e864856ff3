"""From a volume's file to the folder with its results, its table and its report."""

import json
import math
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError, load_geometry
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log, printable
from lfbp_core.support.outputs import Layout, check_target
from lfbp_core.support.staging import staged
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy.analysis.pores.analyzing import Subject, analyze_balls, analyze_pores
from lfbp_deploy.analysis.pores.limits import read_limits
from lfbp_deploy.analysis.pores.results import write_table
from lfbp_deploy.analysis.pores.trust import check_warnings
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.analysis.reporting.page import REPORT, RESULTS
from lfbp_deploy.formats.volumes.opened import OpenVolume, open_volume
from lfbp_deploy.methods.workspace.arrays import scratch_folder
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths

ANALYSIS_LAYOUT = Layout(RESULTS, r"report\.html|(pores|balls)\.csv", ('"porosity"', '"pores"', '"lfbp"'))


def _geometry_of(volume: OpenVolume) -> Geometry | None:
    with suppress(LfbpError, KeyError):  # its kind may need a plugin that is not here
        return load_geometry(volume.provenance["geometry"])
    return None


def _voxels_of(volume: OpenVolume, voxel_size: float | None, background: float | None) -> Voxels:
    def read(slices: slice, rows: slice) -> Float32:
        values = volume.read((slices, rows), as_stored=not volume.is_attenuation)
        # Some programs write NaN outside the field of view.
        return values if np.isfinite(values.sum()) else np.nan_to_num(values, posinf=0, neginf=0)

    if voxel_size is not None and not 0 < voxel_size < math.inf:
        raise LfbpError(f"--voxel-size is a length in mm, above 0, not {voxel_size:g}.")
    sizes = (
        volume.voxel_size
        if voxel_size is None
        else tuple(voxel_size * each / volume.voxel_size[2] for each in volume.voxel_size)
    )
    air = 0.0 if background is None and volume.is_attenuation else background
    return Voxels(volume.shape, sizes, read, air, _geometry_of(volume))


def analyze(
    volume: str | PathLike[str],
    output: str | PathLike[str],
    *,
    limits: str | PathLike[str] | None = None,
    balls: bool = False,
    scan: ScanPaths | None = None,
    accept: Sequence[str] | None = None,
    voxel_size: float | None = None,
    background: float | None = None,
    memory: str | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Do what `lfbp analyze VOLUME -o OUTPUT` does, and return the contents of its `results.json`.

    With `limits`, their "verdict" is "accept", "reject" or "undecided". The keywords are the command's flags.
    """
    path, output = Path(volume), Path(output)
    scans = as_paths(scan) if scan else []
    inputs = [path, *scans, *([Path(limits)] if limits else [])]
    check_target(output, overwrite, ANALYSIS_LAYOUT, inputs)
    budget_bytes(memory)
    stated = read_limits(Path(limits), balls=balls) if limits else None
    opened = open_volume(path)
    voxels = _voxels_of(opened, voxel_size, background)
    about = {
        "name": printable(path.resolve().name),
        "date": datetime.now(UTC).isoformat(timespec="seconds"),
        "lfbp": version("lfbp"),
        "shape": list(voxels.shape),
        "voxel_size": list(voxels.voxel_size),
        "unit": opened.unit.replace("pixel", "pixels") if voxel_size is None else "mm",
        "limits": read_yaml(Path(limits)) if limits else None,
        "warnings": check_warnings(opened.provenance, [accept] if isinstance(accept, str) else accept or ()),
        "provenance": opened.provenance,
    }
    subject = Subject(voxels, stated, about)
    with staged(output, overwrite, ANALYSIS_LAYOUT, inputs) as folder, scratch_folder(output) as scratch:
        results, report = analyze_balls(subject) if balls else analyze_pores(subject, scans, memory, scratch)
        text = json.dumps(results, indent=1, default=str)
        (folder / RESULTS).write_text(text, encoding="utf-8")
        (folder / REPORT).write_text(report, encoding="utf-8", errors="xmlcharrefreplace")
        write_table(folder / ("balls.csv" if balls else "pores.csv"), results)
    for warning in results["warnings"]:
        log.warning("%s", warning)
    log.info("Wrote %s.", output / REPORT)
    return dict(json.loads(text))
