"""Looking at a scan before it is reconstructed."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.messages import log
from lfbp_core.support.staging import staged
from lfbp_deploy.execution.drawing import draw_geometry
from lfbp_deploy.execution.inspection import examine
from lfbp_deploy.execution.sweep import draw_sweep, trial_values
from lfbp_deploy.options import ScanOptions, check_keywords, options_from
from lfbp_deploy.writers.destination import check_image
from lfbp_deploy.writers.pictures import save_png


def _png(name: str | PathLike[str]) -> Path:
    if (path := Path(name)).suffix.lower() != ".png":
        raise LfbpError(f"The picture is a PNG, so {path} should end in .png.")
    return path


def inspect(
    path: str | PathLike[str],
    *,
    model: str | PathLike[str] | None = None,
    draw: str | PathLike[str] | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> dict[str, Any]:
    """What `lfbp inspect PATH --json` prints, for a scan, a header, a geometry file or a model.

    draw: a PNG file, for a drawing of the geometry. `reading` takes the keywords of `open_scan`, but for `rings`.
    """
    check_keywords(reading, ScanOptions, without=["rings"])
    path, options = Path(path), options_from(reading, ScanOptions)
    found, geometry = examine(path, options, Path(model) if model else None)
    if draw:
        if geometry is None:
            raise LfbpError(f"{path} states no geometry to draw. Give --geometry FILE.")
        inputs = [path, *options.paths()]
        check_image(
            Path(draw), [*inputs, *([path.parent] if found.get("type") == "scan" and path.is_file() else [])]
        )
        with staged(_png(draw), overwrite, inputs=inputs) as partial:
            save_png(draw_geometry(geometry), partial)
        log.info("Wrote %s.", draw)
    return found


def sweep(
    scan: str | PathLike[str],
    output: str | PathLike[str],
    *,
    center: str | float | Sequence[float] | None = None,
    tilt: str | Sequence[float] | None = None,
    slice: int | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Path:
    """Draw one slice for each of some centres or tilts into a PNG, as `lfbp sweep` does, and return its path.

    The values to try are a list, or "FIRST:LAST:STEP". With `tilt`, `center` is one column or "auto".
    """
    check_keywords(reading, ScanOptions, without=["rings"])
    key, values = ("center", center) if tilt is None else ("tilt", tilt)
    if values is None:
        raise LfbpError("Give --center FIRST:LAST:STEP or --tilt FIRST:LAST:STEP.")
    options = options_from({**reading, "center": None if tilt is None else center}, ScanOptions)
    draw_sweep(Path(scan), options, key, trial_values(values, f"--{key}"), slice, _png(output), overwrite)
    return Path(output)
