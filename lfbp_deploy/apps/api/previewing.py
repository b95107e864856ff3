"""Single slices of a scan, quickly, while its settings are adjusted."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.model.manifest import Model, read_model
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.messages import Finding, findings_among, noting_findings, tell
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.previews import Previews
from lfbp_deploy.formats.writers.destination import length_unit
from lfbp_deploy.options.groups import (
    MethodOptions,
    OutputOptions,
    ScanOptions,
    all_options,
    check_keywords,
    options_from,
)
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths

_KEPT_METHODS = 2  # so that two settings can be compared
_DRAFT_VIEWS = 200


def _memory(options: dict[str, Any]) -> str | None:
    return options_from({"memory": options.get("memory")}, OutputOptions).memory


def _checked_index(index: int, count: int, what: str) -> int:
    if not 0 <= index < count:
        raise LfbpError(f"There is no {what} {index}: they run from 0 to {count - 1}.")
    return index


def _alignment_of(scan: PreparedScan) -> tuple[float | None, float | None]:
    """The centre of rotation as `--center` counts it, and the roll. Stacked scans each have their own."""
    part, *others = scan.parts
    if others:
        return None, None
    detector = part.planned.description.get("detector", {})
    column = np.ravel(detector.get("center") or np.median(axis_columns(scan.geometry)))[-1]
    return round(part.sampling.stored_column(float(column)), 3), round(float(detector.get("roll", 0.0)), 4)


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
    warnings: list[Finding]
    is_draft: bool = False


class Previewer:
    """Reconstructs single planes of a scan, as `reconstruct` would with a `box`. Close it, or use it in `with`.

    It keeps the detector rows that it has read, so another centre, roll, tilt or method needs no second reading.
    Its calls take the keywords of `reconstruct`, and ignore `box` and those for the file. It is for one thread.

    check_geometry: correct the geometry as `reconstruct` would, which takes some seconds at first.
    """

    def __init__(self, scan: ScanPaths, *, check_geometry: bool = False) -> None:
        self._previews = Previews(as_paths(scan), checks=check_geometry)
        self._choices: list[tuple[str | None, MethodChoice]] = []

    def _choice(self, options: MethodOptions, model: Model | None) -> MethodChoice:
        fingerprint = model.fingerprint if model else None
        for known, choice in self._choices:
            if (known, choice.options) == (fingerprint, options):
                return choice
        self._choices = [(fingerprint, MethodChoice(options)), *self._choices][:_KEPT_METHODS]
        return self._choices[0][1]

    def _scan(self, options: dict[str, Any]) -> PreparedScan:
        check_keywords(options, all_options())
        named = options_from(options, MethodOptions).model
        model = read_model(Path(named)) if named else None
        return self._previews.scan(options_from(options, ScanOptions), model, _memory(options))

    def geometry(self, **options: Any) -> Geometry:
        """That of the corrected views, with the whole volume."""
        return self._scan(options).geometry

    def geometry_check(self, **options: Any) -> dict[str, Any]:
        """As in a provenance, with the warnings that remain after it, and any "refusal" that a run would meet."""
        scan = self._scan(options)
        findings = findings_among(scan.remarks)
        return {
            "verdict": scan.parts[0].verdict,
            "changes": [change._asdict() for part in scan.parts for change in part.changes],
            "warnings": [*map(str, findings)],
            "warning_codes": [finding.code for finding in findings],
            "refusal": self._previews.refusal,
        }

    def view(self, index: int = 0, **options: Any) -> Float32:
        """One view's line integrals (rows, columns), before any correction that needs every view."""
        scan = self._scan(options)
        return scan.read([_checked_index(index, scan.geometry.views, "view")])[0]

    def slice(
        self, index: int | None = None, axis: str = "z", *, draft: bool = False, **options: Any
    ) -> SlicePreview:
        """The plane at `index` along the `axis` z, y or x, by default the middle one.

        draft: for plain FBP, use only some 200 of the views. That is quicker, and as sharp, but noisier.
        """
        if axis not in ("z", "y", "x"):
            raise LfbpError(f"The axis is z, y or x, not '{axis}'.")
        scan = self._scan(options)
        choice = self._choice(replace(options_from(options, MethodOptions), box=None), scan.parts[0].model)
        grid = scan.geometry.volume
        across = "zyx".index(axis)
        index = _checked_index(grid.shape[across] // 2 if index is None else index, grid.shape[across], "slice")
        box = grid.box(tuple(slice(index, index + 1) if each == across else slice(None) for each in range(3)))
        is_plain = choice.options.method == "fbp" and not (
            choice.model or choice.options.metal or scan.views.deferred
        )
        is_draft = draft and is_plain and not axial_travel_of(scan.geometry)
        every = ceil_div(scan.geometry.views, _DRAFT_VIEWS) if is_draft else 1
        with noting_findings() as findings, tempfile.TemporaryDirectory(prefix="lfbp-") as scratch:
            tell(findings_among(scan.remarks))
            image, remarks = self._previews.image(scan, choice, box, Path(scratch), _memory(options), every)
        notes = [remark for remark in (*scan.remarks, *remarks) if not isinstance(remark, Finding)]
        unit = "mm" if scan.parts[0].in_mm else scan.asked.unit or length_unit(scan.geometry)
        center, roll = _alignment_of(scan)
        return SlicePreview(
            image.squeeze(across), index, scan.geometry, unit, center, roll, notes, findings, every > 1
        )

    def close(self) -> None:
        self._previews.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
