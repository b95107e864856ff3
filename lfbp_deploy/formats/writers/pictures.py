"""Small grey pictures for a quick look."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Array, Float32, binned, ceil_div
from lfbp_core.support.messages import log
from lfbp_deploy.formats.readers.own_outputs import PNG_SOFTWARE, is_ours
from lfbp_deploy.formats.writers.contrast import contrast_of

PREVIEW = ".preview.png"
_SIDE, _CAPTION, _GAP = 512, 22, 6
_GROUND = 32
_KNEE = 200  # the grey of 255 from which on metal is drawn


def save_png(picture: Any, path: Path) -> None:
    from PIL.PngImagePlugin import PngInfo

    text = PngInfo()
    text.add_text("Software", PNG_SOFTWARE)
    picture.save(path, format="PNG", pnginfo=text, compress_level=1)


def preview_of(output: Path) -> Path:
    return output.with_name(output.name + PREVIEW)


def has_foreign_preview(output: Path) -> bool:
    """Whether someone else's picture has the name of this output's preview."""
    picture = preview_of(output.resolve())
    return picture.exists() and not is_ours(picture)


def report_foreign_preview(output: Path) -> None:
    log.warning("No preview was written: %s is not one of lfbp's.", preview_of(output))


def contact_sheet(panels: Sequence[tuple[str, Array, float]], across: int) -> Any:
    """Captioned images in one grey window. Each comes with the height of its pixels over their width."""
    from PIL import Image, ImageDraw

    low, light, high = contrast_of([image for _, image, _ in panels])
    values, greys = ([low, light, high], [0, _KNEE, 255]) if light < high else ([low, high], [0, 255])
    tiles = []
    for _, image, aspect in panels:
        grey = np.interp(image, values, greys).astype(np.uint8)
        zoom = _SIDE / max(image.shape[1], image.shape[0] * aspect)
        size = (max(1, round(image.shape[1] * zoom)), max(1, round(image.shape[0] * aspect * zoom)))
        tiles.append(
            Image.fromarray(grey).resize(size, Image.Resampling.NEAREST if zoom > 2 else Image.Resampling.LANCZOS)
        )
    width = _SIDE + _GAP
    height = max(tile.height for tile in tiles) + _CAPTION + _GAP
    sheet = Image.new(
        "L", (width * min(across, len(tiles)) - _GAP, height * ceil_div(len(tiles), across) - _GAP), _GROUND
    )
    for index, ((caption, _, _), tile) in enumerate(zip(panels, tiles, strict=True)):
        left, top = index % across * width, index // across * height
        ImageDraw.Draw(sheet).text((left + 2, top + 2), caption, fill=230, font_size=15)
        sheet.paste(tile, (left, top + _CAPTION))
    return sheet


def _under_banner(sheet: Any, doubts: Sequence[str]) -> Any:
    from PIL import Image, ImageDraw

    lines = [line for doubt in doubts for line in textwrap.wrap(doubt, sheet.width // 8, max_lines=3)][:9]
    height = _CAPTION * (len(lines) + 2)
    picture = Image.new("RGB", (sheet.width, height + sheet.height), "#b3261e")
    pen = ImageDraw.Draw(picture)
    pen.text((_GAP, _GAP), "DOUBTFUL", "white", font_size=28)
    for index, line in enumerate(lines, 2):
        pen.text((_GAP, index * _CAPTION - _GAP // 2), line, "white", font_size=15)
    picture.paste(sheet, (0, height))
    return picture


class Preview:
    """Collects the three middle planes of a volume as its slices pass by."""

    def __init__(self, grid: VolumeGrid) -> None:
        self._grid = grid
        self._factor = max(1, min(max(grid.shape) // (2 * _SIDE), *grid.shape[1:]))
        self._middle: Float32 | None = None
        self._lines: list[tuple[Array, Array]] = []

    def add(self, index: int, image: Array) -> None:
        depth, height, width = self._grid.shape
        if index == depth // 2:
            self._middle = binned(image, self._factor, self._factor).copy()
        if index % self._factor == 0:
            self._lines.append(
                (image[height // 2, :: self._factor].copy(), image[:: self._factor, width // 2].copy())
            )

    def draw(self, doubts: Sequence[str]) -> Any:
        """Any `doubts` go on a red banner."""
        (depth, height, width), (step_z, step_y, step_x) = self._grid.shape, self._grid.voxel_size
        assert self._middle is not None
        panels: list[tuple[str, Array, float]] = [(f"z = {depth // 2}", self._middle, step_y / step_x)]
        if depth > 4:
            front, side = (np.stack(lines) for lines in zip(*self._lines, strict=True))
            panels += [
                (f"y = {height // 2}", front, step_z / step_x),
                (f"x = {width // 2}", side, step_z / step_y),
            ]
        sheet = contact_sheet(panels, 3)
        return _under_banner(sheet, doubts) if doubts else sheet
