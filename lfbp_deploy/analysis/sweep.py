"""One slice for each of a range of settings, to choose among by eye."""

from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.support.arrays import Float32, binned, grey_of
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log, noting_findings, quietly, tell
from lfbp_core.support.outputs import check_target
from lfbp_core.support.staging import staged
from lfbp_deploy.analysis.sweep_values import Setting
from lfbp_deploy.engine.choosing import MethodChoice, box_of
from lfbp_deploy.engine.previews import Previews
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.writers.pictures import contact_sheet, save_png
from lfbp_deploy.formats.writers.replacing import check_not_a_scan
from lfbp_deploy.methods.workspace.arrays import scratch_folder
from lfbp_deploy.pipeline.geometry import has_a_source

_PICTURE_SIDE = 1024  # twice what the sheet shows
Panel = tuple[str, Float32, float]


def _slice_of(grid: VolumeGrid, box: str | None, level: int | None) -> VolumeGrid:
    grid = box_of(grid, box) if box else grid
    level = grid.shape[0] // 2 if level is None else level
    if not 0 <= level < grid.shape[0]:
        raise LfbpError(f"--slice must be from 0 to {grid.shape[0] - 1}.")
    return grid.slab(slice(level, level + 1))


def _panel(setting: Setting, image: Float32, grid: VolumeGrid) -> Panel:
    if setting.name == "beam_hardening":  # the correction also brightens, which would hide what it evens out
        image = image / np.float32(grey_of(image, np.isfinite(image)) or 1)
    factor = max(1, min(max(image.shape) // _PICTURE_SIDE, *image.shape))
    caption = f"{setting.name.replace('_', ' ')} {setting.value:g}"
    return caption, binned(image, factor, factor).copy(), grid.voxel_size[1] / grid.voxel_size[2]


def _as_laminography(path: Path, settings: list[Setting]) -> list[Setting]:
    """A tilt makes a cone beam laminography."""
    with closing(open_stored(path, settings[0].reading)) as stored:
        if not has_a_source(stored, settings[0].reading):
            return settings
    return [
        each._replace(reading=replace(each.reading, set=(*each.reading.set, "kind=laminography")))
        for each in settings
    ]


def draw_sweep(path: Path, settings: list[Setting], level: int | None, output: Path, overwrite: bool) -> None:
    check_target(output, overwrite, inputs=[path])
    name = settings[0].name
    settings = _as_laminography(path, settings) if name == "tilt" else settings
    choice = MethodChoice(settings[0].method)
    panels: list[Panel] = []
    with closing(Previews([path])) as previews, noting_findings():
        scan = previews.scan(settings[0].reading, choice.model)
        check_target(output, overwrite, inputs=scan.inputs)
        check_not_a_scan(output)
        tell(scan.remarks)
        with scratch_folder(output) as scratch, progress("Sweeping", len(settings)) as advance:
            for setting in settings:
                choice = choice if setting.method == choice.options else MethodChoice(setting.method)
                scan = previews.scan(setting.reading, choice.model)
                box = _slice_of(scan.geometry.volume, setting.method.box, level)
                with quietly() if panels else nullcontext():  # the others would repeat the first one's messages
                    image, _ = previews.image(scan, choice, box, scratch)
                panels.append(_panel(setting, image[0], box))
                advance(1)
    with staged(output, overwrite) as partial:
        save_png(contact_sheet(panels, int(np.ceil(np.sqrt(len(panels))))), partial)
    advice = (
        f" The right {name} gives the sharpest slice, with no doubled edges." if name in ("center", "tilt") else ""
    )
    log.info("Wrote %s.%s", output, advice)
