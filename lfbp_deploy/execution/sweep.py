"""One slice for each of a range of centres or tilts, to choose among by eye."""

import math
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import change_geometry
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.support.arrays import Float32, binned
from lfbp_core.support.files import byte_size
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_core.support.threads import chunks
from lfbp_deploy.execution.budget import budget_bytes
from lfbp_deploy.listening import progress
from lfbp_deploy.methods.classical import check_not_helical, windowed_fbp
from lfbp_deploy.methods.stream import ViewStream
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.readers.raw import open_stored
from lfbp_deploy.scans.geometry import has_a_source, with_axis
from lfbp_deploy.scans.prepared import PreparedScan, prepare_scan
from lfbp_deploy.writers.destination import check_image
from lfbp_deploy.writers.pictures import contact_sheet, save_png

_MOST_TRIALS = 64
_GROUP_PIXELS = 2**23
_MOST_BYTES = 2**30  # for the trials at hand; reading the scan again costs little beside so much work
_PICTURE_SIDE = 1024  # twice what the sheet shows
_BYTES_PER_VIEW = 1000  # of a trial's vectors, matrices, orbit and weights


def trial_values(given: Any, flag: str) -> list[float]:
    """From "FIRST:LAST:STEP", or a list of numbers."""
    try:
        if isinstance(given, str):
            first, last, step = (float(part) for part in given.split(":"))
            values = [
                first + step * index for index in range(min(int((last - first) / step + 1e-9), _MOST_TRIALS) + 1)
            ]
        else:
            values = [float(value) for value in given]
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        values = []
    if not 1 <= len(values) <= _MOST_TRIALS:
        raise LfbpError(
            f"{flag} takes FIRST:LAST:STEP with at most {_MOST_TRIALS} values, such as 290:302:1, not '{given}'."
        )
    return values


def draw_sweep(
    path: Path,
    reading: ScanOptions,
    key: str,
    values: list[float],
    level: int | None,
    output: Path,
    overwrite: bool,
) -> None:
    """`key` is "center" or "tilt". The scan is read once for as many values as memory holds."""
    check_target(output, overwrite, inputs=[path])
    if key == "tilt":
        with closing(open_stored(path, reading)) as stored:
            kind = ["kind=laminography"] * has_a_source(stored, reading)
        reading = replace(reading, settings=(*reading.settings, *kind, f"tilt={values[0]}"))
    with closing(prepare_scan(path, reading)) as scan:
        check_target(output, overwrite, inputs=scan.inputs)
        check_image(output, scan.inputs)
        check_not_helical(scan.geometry)
        scan.remarks.tell()
        each = 4 * math.prod(scan.geometry.volume.shape[1:]) + _BYTES_PER_VIEW * scan.shape[0]
        if (budget := budget_bytes(None)) < each:
            raise LfbpError(f"One slice needs {byte_size(each)}, which is more than is free. Add --bin.")
        runs = chunks(len(values), min(budget, _MOST_BYTES) // each)
        panels = [panel for run in runs for panel in _trial_slices(scan, key, values[run], level)]
    with staged(output, overwrite) as partial:
        save_png(contact_sheet(panels, int(np.ceil(np.sqrt(len(panels))))), partial)
    log.info("Wrote %s. The right %s gives the sharpest slice, with no doubled edges.", output, key)


def _trial_slices(
    scan: PreparedScan, key: str, values: list[float], level: int | None
) -> list[tuple[str, Float32, float]]:
    grid = scan.geometry.volume
    level = grid.shape[0] // 2 if level is None else level
    if not 0 <= level < grid.shape[0]:
        raise LfbpError(f"--slice must be from 0 to {grid.shape[0] - 1}.")
    trials = []
    for value in values:
        if key == "center":
            geometry = with_axis(scan.geometry, scan.sampling.binned_column(value), Origin.FLAG)
        else:
            geometry = change_geometry(scan.geometry, {"tilt": value})
        geometry = geometry.with_volume(grid.slab(slice(level, level + 1)))
        band = reframe(geometry, rows=(rows := rows_seen(geometry)))
        method = windowed_fbp(band, classical_weights(band), "shepp-logan", cutoff=1.0, backend="auto")
        trials.append((rows, ViewStream(method)))
    with progress("Sweeping", scan.shape[0]) as advance:
        for run in chunks(scan.shape[0], _GROUP_PIXELS // (scan.shape[1] * scan.shape[2])):
            views = scan.read(indices := range(run.start, run.stop))
            for rows, stream in trials:
                stream.add(indices, views[:, rows])
            advance(len(indices))
    aspect = grid.voxel_size[1] / grid.voxel_size[2]
    factor = max(1, min(max(grid.shape[1:]) // _PICTURE_SIDE, *grid.shape[1:]))
    return [
        (f"{key} {value:g}", binned(stream.finish()[0], factor, factor).copy(), aspect)
        for value, (_, stream) in zip(values, trials, strict=True)
    ]
