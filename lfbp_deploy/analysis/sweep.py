"""One slice for each of a range of settings, to choose among by eye."""

import math
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.fbp.sufficiency import check_travel
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import change_geometry
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.selecting import rows_needed, views_needed
from lfbp_core.geometry.vectors import reframe
from lfbp_core.support.arrays import Float32, binned
from lfbp_core.support.files import byte_size
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_core.support.threads import chunks
from lfbp_deploy.analysis.sweep_values import Trial
from lfbp_deploy.calibration.evenness import grey_of
from lfbp_deploy.engine.budget import budget_bytes
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.excerpt import Excerpt
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.writers.pictures import contact_sheet, save_png
from lfbp_deploy.formats.writers.replacing import check_not_a_scan
from lfbp_deploy.methods.classical import windowed_fbp
from lfbp_deploy.methods.stream import ViewStream
from lfbp_deploy.methods.workspace.arrays import scratch_folder
from lfbp_deploy.options.groups import MethodOptions
from lfbp_deploy.pipeline.geometry import has_a_source, with_axis
from lfbp_deploy.pipeline.prepared import PreparedScan, prepare_scan

_GROUP_PIXELS = 2**23
_MOST_BYTES = 2**30  # for the trials at hand; reading the scan again costs little beside so much work
_PICTURE_SIDE = 1024  # twice what the sheet shows
_BYTES_PER_VIEW = 1000  # of a trial's vectors, matrices, orbit and weights


Panel = tuple[str, Float32, float]


def _slice_of(grid: VolumeGrid, level: int | None) -> VolumeGrid:
    level = grid.shape[0] // 2 if level is None else level
    if not 0 <= level < grid.shape[0]:
        raise LfbpError(f"--slice must be from 0 to {grid.shape[0] - 1}.")
    return grid.slab(slice(level, level + 1))


def _panel(trial: Trial, image: Float32, grid: VolumeGrid) -> Panel:
    factor = max(1, min(max(image.shape) // _PICTURE_SIDE, *image.shape))
    caption = f"{trial.name.replace('_', ' ')} {trial.value:g}"
    return caption, binned(image, factor, factor).copy(), grid.voxel_size[1] / grid.voxel_size[2]


def _in_one_reading(scan: PreparedScan, trials: list[Trial], level: int | None) -> list[Panel]:
    """Centres or tilts, by plain FBP."""
    grid, streams = _slice_of(scan.geometry.volume, level), []
    needed = views_needed(scan.geometry.with_volume(grid))
    for trial in trials:
        if trial.name == "center":
            geometry = with_axis(scan.geometry, scan.sampling.binned_column(trial.value), Origin.FLAG)
        else:
            geometry = change_geometry(scan.geometry, {"tilt": trial.value})
        geometry = geometry.select_views(needed).with_volume(grid)
        band = reframe(geometry, rows=(rows := rows_needed(geometry)))
        method = windowed_fbp(band, classical_weights(band), "shepp-logan", cutoff=1.0, backend="auto")
        streams.append((rows, ViewStream(method)))
    with progress("Sweeping", len(needed)) as advance:
        for run in chunks(len(needed), _GROUP_PIXELS // (scan.shape[1] * scan.shape[2])):
            views, indices = scan.read(needed[run]), range(run.start, run.stop)
            for rows, stream in streams:
                stream.add(indices, views[:, rows])
            advance(len(indices))
    return [_panel(trial, stream.finish()[0], grid) for trial, (_, stream) in zip(trials, streams, strict=True)]


def _by_plain_fbp(scan: PreparedScan, trials: list[Trial], level: int | None) -> list[Panel]:
    """The scan is read once for as many values as memory holds."""
    check_travel(scan.geometry)
    each = 4 * math.prod(scan.geometry.volume.shape[1:]) + _BYTES_PER_VIEW * scan.shape[0]
    if (budget := budget_bytes(None)) < each:
        raise LfbpError(f"One slice needs {byte_size(each)}, which is more than is free. Add --bin.")
    runs = chunks(len(trials), min(budget, _MOST_BYTES) // each)
    return [panel for run in runs for panel in _in_one_reading(scan, trials[run], level)]


def _by_any_method(
    first: PreparedScan, choice: MethodChoice, trials: list[Trial], level: int | None, scratch: Path
) -> list[Panel]:
    """The rows that the slice needs are read again only if the swept number changes how they are read."""
    panels, excerpt = [], None
    with progress("Sweeping", len(trials)) as advance:
        for trial in trials:
            choice = choice if trial.method == choice.options else MethodChoice(trial.method)
            is_reread = trial.reading != trials[0].reading
            with ExitStack() as opened:
                scan = first
                if is_reread:
                    scan = opened.enter_context(
                        closing(prepare_scan(first.path, trial.reading, model=choice.model))
                    )
                if is_reread or excerpt is None:
                    box = _slice_of(choice.method_for(scan.geometry).geometry.volume, level)
                    excerpt = None  # its scratch file goes before the next is made
                    excerpt = Excerpt(scan, choice, box, budget_bytes(None), scratch)
                image = excerpt.image(choice)[0]
            if trial.name == "beam_hardening":  # the correction also brightens, which would hide what it evens out
                image = image / np.float32(grey_of(image, np.isfinite(image)) or 1)
            panels.append(_panel(trial, image, box))
            advance(1)
    return panels


def draw_sweep(path: Path, trials: list[Trial], level: int | None, output: Path, overwrite: bool) -> None:
    check_target(output, overwrite, inputs=[path])
    if (name := trials[0].name) == "tilt":
        with closing(open_stored(path, trials[0].reading)) as stored:
            kind = ["kind=laminography"] * has_a_source(stored, trials[0].reading)
        trials = [
            each._replace(reading=replace(each.reading, settings=(*each.reading.settings, *kind)))
            for each in trials
        ]
    _, _, reading, method = trials[0]
    is_plain = name in ("center", "tilt") and method == MethodOptions() and not reading.rings
    if is_plain and name == "center":  # no one of the centres should shape the volume that they all share
        reading = replace(reading, center=None)
    choice = MethodChoice(method)
    with closing(prepare_scan(path, reading, model=choice.model)) as scan:
        check_target(output, overwrite, inputs=scan.inputs)
        check_not_a_scan(output)
        scan.remarks.tell()
        if is_plain:
            panels = _by_plain_fbp(scan, trials, level)
        else:
            with scratch_folder(output) as scratch:
                panels = _by_any_method(scan, choice, trials, level, scratch)
    with staged(output, overwrite) as partial:
        save_png(contact_sheet(panels, int(np.ceil(np.sqrt(len(panels))))), partial)
    advice = f" The right {name} gives the sharpest slice, with no doubled edges." * (name in ("center", "tilt"))
    log.info("Wrote %s.%s", output, advice)
