"""Single slices of a scan, quickly, while its settings are adjusted."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.vectors import travel_of
from lfbp_core.model.manifest import Model, read_model
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.messages import noting_warnings, warn
from lfbp_deploy.engine.budget import budget_bytes
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.previewing import HeldScan, alignment_of, check_index
from lfbp_deploy.engine.work import Work
from lfbp_deploy.formats.writers.destination import length_unit
from lfbp_deploy.options.groups import (
    OPTIONS,
    MethodOptions,
    OutputOptions,
    ScanOptions,
    check_keywords,
    options_from,
)
from lfbp_deploy.pipeline.stacked import AnyScan
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths

_HELD = 2  # readings of the scan and methods, so that two settings can be compared
_DRAFT_VIEWS = 200


def _budget(options: dict[str, Any]) -> int:
    return budget_bytes(options_from({"memory": options.get("memory")}, OutputOptions).memory)


@dataclass(frozen=True)
class SlicePreview:
    """image: attenuation per `unit`, over the two other axes in the order z, y, x.
    index: the plane's place in the volume of `geometry`, which is the scan's whole one.
    center, roll: the centre of rotation and the detector's roll that were used, or None for stacked scans.
    """

    image: Float32
    index: int
    geometry: Geometry
    unit: str
    center: float | None
    roll: float | None
    assumptions: list[str]
    warnings: list[str]
    is_draft: bool = False


class Previewer:
    """Reconstructs single planes of a scan, as `reconstruct` would with a `box`. Close it, or use it in `with`.

    It keeps the detector rows that it has read, so another centre, roll, tilt or method needs no second reading.
    Its calls take the keywords of `reconstruct`, and ignore `box` and those for the output. It is for one thread.
    """

    def __init__(self, scan: ScanPaths) -> None:
        self._paths, self._held = as_paths(scan), list[HeldScan]()
        self._choices: list[tuple[str | None, MethodChoice]] = []

    def _choice(self, options: MethodOptions, model: Model | None) -> MethodChoice:
        wanted = (model.fingerprint if model else None, options)
        found = next((each for mark, each in self._choices if (mark, each.options) == wanted), None)
        if found is None:
            self._choices = [(wanted[0], found := MethodChoice(options)), *self._choices[: _HELD - 1]]
        return found

    def _opened(self, options: dict[str, Any]) -> tuple[HeldScan, AnyScan, Model | None]:
        check_keywords(options, OPTIONS)
        reading, named = options_from(options, ScanOptions), options_from(options, MethodOptions).model
        model = read_model(Path(named)) if named else None
        for held in self._held:
            if scan := held.with_options(reading, model):
                self._held = [held, *(each for each in self._held if each is not held)]
                return held, scan, model
        while len(self._held) >= _HELD:
            self._held.pop().close()
        held = HeldScan(self._paths, reading, model, _budget(options) // (2 * _HELD))
        self._held.insert(0, held)
        if (scan := held.with_options(reading, model)) is None:
            raise LfbpError(f"{self._paths[0]} is still being written. Try again when it is complete.")
        return held, scan, model

    def geometry(self, **options: Any) -> Geometry:
        """That of the corrected views, with the whole volume."""
        return self._opened(options)[1].geometry

    def view(self, index: int = 0, **options: Any) -> Float32:
        """One view's corrected line integrals (rows, columns)."""
        scan = self._opened(options)[1]
        return scan.read([check_index(index, scan.shape[0], "view")])[0]

    def slice(
        self, index: int | None = None, axis: str = "z", *, draft: bool = False, **options: Any
    ) -> SlicePreview:
        """The plane at `index` along the `axis` z, y or x, by default the middle one.

        draft: for plain FBP, use only some 200 of the views. That is quicker, and as sharp, but noisier.
        """
        if axis not in ("z", "y", "x"):
            raise LfbpError(f"The axis is z, y or x, not '{axis}'.")
        held, scan, model = self._opened(options)
        choice = self._choice(replace(options_from(options, MethodOptions), box=None), model)
        grid, across = scan.geometry.volume, "zyx".index(axis)
        index = check_index(grid.shape[across] // 2 if index is None else index, grid.shape[across], "slice")
        box = grid.box((*[slice(None)] * across, slice(index, index + 1), *[slice(None)] * (2 - across)))
        scan.remarks = replace(scan.remarks, notes=list(scan.remarks.notes))
        is_plain = choice.options.method == "fbp" and not (model or choice.options.metal or scan.options.rings)
        every = ceil_div(scan.shape[0], _DRAFT_VIEWS) if draft and is_plain and not travel_of(scan.geometry) else 1
        used = scan.geometry.select_views(np.arange(0, scan.shape[0], every)) if every > 1 else scan.geometry

        def read(views: Sequence[int], rows: Any = None) -> Float32:
            return held.rows.read([every * view for view in views], rows)

        with noting_warnings() as warnings, tempfile.TemporaryDirectory(prefix="lfbp-") as scratch:
            for doubt in (*held.warnings, *scan.remarks.warnings):
                warn(doubt)
            method, budget = choice.method_in(used, box), _budget(options) // 2
            image = Work(scan, method, budget, Path(scratch), read=read).volume()[:].squeeze(across)
            held.rows.report_faults()
        notes = [note for note in scan.remarks.notes if note not in scan.remarks.doubts]
        unit = length_unit(scan.geometry)
        return SlicePreview(image, index, scan.geometry, unit, *alignment_of(scan), notes, warnings, every > 1)

    def close(self) -> None:
        while self._held:
            self._held.pop().close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
