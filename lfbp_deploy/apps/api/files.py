"""Volumes and geometries on disk, from a scan's files or from an array."""

from contextlib import closing
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.array_shapes import as_volume
from lfbp_core.loading import GeometrySource
from lfbp_core.support.messages import noting_findings
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.formats.writers.destination import Destination, states_lengths
from lfbp_deploy.formats.writers.replacing import check_output
from lfbp_deploy.options.groups import MethodOptions, OutputOptions, ScanOptions, options_from
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths, prepare_scan


@takes_settings(ScanOptions, MethodOptions, OutputOptions)
def reconstruct(scan: ScanPaths, output: str | PathLike[str], **options: Any) -> Path:
    """Do what `lfbp reconstruct SCAN -o OUTPUT` does, and return the output's path.

    scan: one, or a list of scans along one part, which make one volume.
    options: the command's flags, with `_` for `-`, such as `model="model", center="auto", memory="2GB"`.
        `geometry` may also be a dict or a `Geometry`, and `set` is a dict such as {"tilt": 40}.
    """
    reading, method = options_from(options, ScanOptions), options_from(options, MethodOptions)
    paths = as_paths(scan)
    output = Path(output)
    writing = options_from(options, OutputOptions)
    check_output(output, writing.overwrite, [*paths, *reading.paths()])  # before any slow work
    choice = MethodChoice(method)
    with (
        noting_findings(),
        closing(prepare_scan(paths, reading, model=choice.model, memory=writing.memory)) as prepared,
    ):
        reconstruction = Reconstruction(prepared, choice)
        destination = reconstruction.destination(output, writing)
        if writing.scheduler:
            from lfbp_deploy.engine.cluster import run_on_cluster

            run_on_cluster(reconstruction, destination)
        else:
            reconstruction.run(destination)
    return output


@takes_settings(ScanOptions, without=["rings", "heights"])
def calibrate(
    scan: str | PathLike[str],
    output: str | PathLike[str],
    *,
    shifts: bool = False,
    overwrite: bool = False,
    **reading: Any,
) -> dict[str, tuple[float, float] | None]:
    """Do what `lfbp calibrate SCAN -o OUTPUT` does. `reading` takes the keywords of `open_scan`, but for `rings`.

    Returns each fitted key's value and standard deviation, or None for one that the scan does not show.
    """
    from lfbp_deploy.analysis.calibrating import calibrate_files

    options = options_from(reading, ScanOptions)
    return calibrate_files(Path(scan), Path(output), options, shifts=shifts, overwrite=overwrite)


@takes_settings(OutputOptions, without=["scheduler"])
def convert(volume: str | PathLike[str], output: str | PathLike[str], *, box: Any = None, **options: Any) -> Path:
    """Do what `lfbp convert VOLUME -o OUTPUT` does, and return the output's path.

    options: `dtype`, `window`, `component_name`, `component_number`, `preview`, `memory` and `overwrite`.
    """
    from lfbp_deploy.engine.conversion import convert_volume

    convert_volume(Path(volume), Path(output), options_from({"box": box}, MethodOptions).box, options)
    return Path(output)


def write_volume(
    output: str | PathLike[str],
    volume: ArrayLike,
    geometry: GeometrySource,
    *,
    dtype: str = "float32",
    window: tuple[float, float] | None = None,
    unit: str | None = None,
    preview: bool = False,
    overwrite: bool = False,
) -> Path:
    """Write a volume (z, y, x), or a slice (y, x), with the voxel size of `geometry`, and return the path.

    The output's ending picks the format. The keywords are the flags of `lfbp reconstruct`.
    """
    keywords = {"dtype": dtype, "window": window, "preview": preview, "overwrite": overwrite}
    geometry = load_geometry(geometry)
    options = options_from(keywords, OutputOptions)
    unit = options_from({"unit": unit}, ScanOptions).unit
    destination = Destination.of_geometry(
        Path(output), options, geometry, unit=unit, in_mm=states_lengths(geometry)
    )
    voxels = as_volume(volume, geometry)
    if not all(np.isfinite(image).all() for image in voxels):
        raise LfbpError("The volume holds NaN or infinity.")
    destination.check_space()
    destination.write(voxels, {})
    return Path(output)
