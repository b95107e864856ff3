"""Looking at a scan before it is reconstructed."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.messages import log
from lfbp_core.support.staging import staged
from lfbp_deploy.analysis.drawing import draw_geometry
from lfbp_deploy.analysis.inspection import examine
from lfbp_deploy.analysis.sweep import draw_sweep
from lfbp_deploy.analysis.sweep_values import settings_to_try
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.formats.writers.pictures import save_png
from lfbp_deploy.formats.writers.replacing import check_not_a_scan
from lfbp_deploy.options.groups import MethodOptions, ScanOptions, options_from
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths


def _png(name: str | PathLike[str]) -> Path:
    if (path := Path(name)).suffix.lower() != ".png":
        raise LfbpError(f"The picture is a PNG, so {path} should end in .png.")
    return path


@takes_settings(ScanOptions, without=["rings"])
def inspect(
    path: ScanPaths,
    *,
    model: str | PathLike[str] | None = None,
    draw: str | PathLike[str] | None = None,
    overwrite: bool = False,
    fingerprint: bool = True,
    **reading: Any,
) -> dict[str, Any]:
    """What `lfbp inspect PATH --json` prints, for scans, a header, a geometry file, a model or a volume.

    draw: a PNG file, for a drawing of the geometry. `reading` takes the keywords of `open_scan`, but for `rings`.
    fingerprint: give a scan's fingerprint, for which all of it is read.
    """
    paths = as_paths(path)
    options = options_from(reading, ScanOptions)
    found, geometry = examine(paths, options, Path(model) if model else None, fingerprint=fingerprint)
    if draw:
        if geometry is None:
            raise LfbpError(f"{paths[0]} states no geometry to draw. Give --geometry FILE.")
        check_not_a_scan(Path(draw))
        with staged(_png(draw), overwrite, inputs=[*paths, *options.paths()]) as partial:
            save_png(draw_geometry(geometry), partial)
        log.info("Wrote %s.", draw)
    return found


@takes_settings(ScanOptions, MethodOptions, without=["heights"])
def sweep(
    scan: str | PathLike[str],
    output: str | PathLike[str],
    *,
    center: str | float | Sequence[float] | None = None,
    slice: int | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Path:
    """Draw one slice for each of some values into a PNG, as `lfbp sweep` does, and return its path.

    options: the keywords of `reconstruct` for reading a scan and for the method.
    One of `center`, the numbers among the options and the keys in `set` has the values to try, as
    "FIRST:LAST:STEP". An option and the key `tilt` may also have a list.
    """
    draw_sweep(Path(scan), settings_to_try({**options, "center": center}), slice, _png(output), overwrite)
    return Path(output)
