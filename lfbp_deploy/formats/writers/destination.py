"""An output that is whole or absent, with its header and its preview."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid, VolumeInfo
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.vectors import is_in_pixels
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.files import check_space
from lfbp_core.support.listening import stop_if_cancelled
from lfbp_core.support.messages import log, noted_findings
from lfbp_core.support.staging import staged
from lfbp_core.support.units import MILLIMETRES
from lfbp_deploy.formats.volumes.sidecar import SIDECAR, write_sidecar
from lfbp_deploy.formats.writers.choosing import writer_for
from lfbp_deploy.formats.writers.formats import volume_bytes
from lfbp_deploy.formats.writers.grey_window import Encoding, Window, range_of, window_holding
from lfbp_deploy.formats.writers.notice import NOTICE, write_notice
from lfbp_deploy.formats.writers.pictures import (
    PREVIEW,
    Preview,
    has_foreign_preview,
    preview_of,
    report_foreign_preview,
    save_png,
)
from lfbp_deploy.formats.writers.replacing import check_output, layout_of
from lfbp_deploy.methods.workspace.arrays import scratch_array, scratch_folder
from lfbp_deploy.options.groups import OutputOptions

_LENGTHS = ("detector.pixel_size", "source_origin", "source_detector", "vectors")
# Writers that store the provenance themselves.
_WITH_OWN_PROVENANCE = ("tiff", "ome-tiff", "slices", "hdf5", "zarr", "nrrd", "diconde")
Judge = Callable[[], Sequence[str]]  # gives the doubts that mark a volume, or raises so that it is not kept


def states_lengths(geometry: Geometry) -> bool:
    """Whether a scan's own files gave its lengths."""
    return any(geometry.origins.get(key) is Origin.SCAN for key in _LENGTHS)


def length_unit(geometry: Geometry) -> str:
    """Unless the user names another."""
    return "pixel" if is_in_pixels(geometry) else "mm"


def unit_of(geometry: Geometry, asked: str | None, *, in_mm: bool) -> tuple[str, float]:
    """A volume's unit, and how many of the geometry's lengths that is."""
    unit = asked or length_unit(geometry)
    if in_mm and unit == "pixel":
        raise LfbpError("The scan states its lengths in mm, so they cannot be given the --unit pixel.")
    if is_in_pixels(geometry) and unit != "pixel":
        raise LfbpError(
            f"No pixel size is known, so lengths cannot be in {unit}. Give it in that unit, as in "
            "--set detector.pixel_size=0.65."
        )
    return unit, MILLIMETRES[unit] if in_mm else 1.0


def _findings() -> dict[str, list[str]]:
    """The provenance's keys for all that has been found so far."""
    findings = noted_findings()
    return {"warnings": [*map(str, findings)], "warning_codes": [finding.code for finding in findings]}


class Destination:
    """grid: in lengths of which `scale` make one `unit`. facts: what the provenance says of the geometry."""

    def __init__(
        self,
        path: Path,
        options: OutputOptions,
        grid: VolumeGrid,
        facts: Mapping[str, Any],
        inputs: Sequence[Path] = (),
        *,
        unit: str,
        scale: float = 1.0,
    ) -> None:
        self.path = path
        self.writer = writer_for(path)
        self.options = replace(options, dtype=self.writer.dtype or options.dtype)
        self._grid = grid
        self._facts = facts
        self._unit = unit
        self._scale = scale
        self._preview = Preview(grid)
        self.observers: list[Callable[[int, Float32], None]] = [self._preview.add]
        check_output(path, options.overwrite, inputs)

    @classmethod
    def of_geometry(
        cls,
        path: Path,
        options: OutputOptions,
        geometry: Geometry,
        inputs: Sequence[Path] = (),
        *,
        unit: str | None,
        in_mm: bool,
    ) -> Self:
        """in_mm: the geometry's lengths are known to be in mm, so another unit converts them and the values."""
        unit, scale = unit_of(geometry, unit, in_mm=in_mm)
        facts = {
            "geometry": describe(geometry),
            **({"geometry_unit": "mm"} if scale != 1 else {}),
            "origins": geometry.origins,
        }
        return cls(path, options, geometry.volume, facts, inputs, unit=unit, scale=scale)

    @property
    def needs_range(self) -> bool:
        """Whether the whole volume has to be known before its first slice is written."""
        return self.options.dtype == "uint16" and not self.options.window

    def observe(self, index: int, image: Float32) -> None:
        """Show each slice, in order, to the preview and to any other observer."""
        for observer in self.observers:
            observer(index, image)

    def check_space(self, scratch_bytes: int = 0, *, in_slabs: bool = False) -> None:
        grid = self._grid
        waiting = volume_bytes(grid, "float32") if in_slabs and self.needs_range else 0
        check_space(self.path, volume_bytes(grid, self.options.dtype) + waiting + scratch_bytes)

    def encoding(self, ranges: Iterable[Window]) -> Encoding:
        """`ranges` cover all slices, and are used only if it `needs_range`."""
        return Encoding(
            self._scale, window_holding(ranges, self._scale) if self.needs_range else self.options.window
        )

    def info(self, provenance: Mapping[str, Any], encoding: Encoding) -> VolumeInfo:
        grid = self._grid
        named = {"name": self.options.component_name, "number": self.options.component_number}
        component = provenance.get("component", {}) | {key: text for key, text in named.items() if text}
        header = {
            "lfbp": version("lfbp"),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **provenance,
            **_findings(),
            "dtype": self.options.dtype,
            "window": encoding.window,
            "grey_mapping": {
                **encoding.mapping(),
                "unit": "grey" if provenance.get("grey_values") else f"1/{self._unit}",
            },
            **({"component": component} if component else {}),
            **self._facts,
        }
        grid = VolumeGrid(
            grid.shape, *(tuple(np.divide(part, self._scale)) for part in (grid.voxel_size, grid.center))
        )
        return VolumeInfo(grid, self.options.dtype, self._unit, json.loads(json.dumps(header)))

    @contextmanager
    def staged(self, info: VolumeInfo, judge: Judge | None = None) -> Iterator[Path]:
        """Where to write the voxels. The files that belong beside them are added, and all appear together."""
        is_preview_taken = has_foreign_preview(self.path)
        with staged(
            self.path,
            self.options.overwrite,
            layout_of(self.path),
            companions=self.writer.companions(self.path.resolve()),
            sidecars=[SIDECAR, NOTICE] if is_preview_taken else [SIDECAR, NOTICE, PREVIEW],
            costly=True,
            last_check=stop_if_cancelled,
        ) as partial:
            yield partial
            # The header lacks any warning on the last slices.
            if self.writer.name not in _WITH_OWN_PROVENANCE or noted_findings() != info.provenance["warnings"]:
                write_sidecar(partial, json.loads(info.as_json()) | _findings())
            doubts = judge() if judge else ()
            if doubts:
                write_notice(partial, doubts)
            if self.options.preview:
                save_png(self._preview.draw(doubts), preview_of(partial))
        if self.options.preview and is_preview_taken:
            report_foreign_preview(self.path)

    def _observed(self, slices: Iterable[Float32]) -> Iterator[Float32]:
        for index, image in enumerate(slices):
            self.observe(index, image)
            yield image

    def _through_scratch(self, slices: Iterable[Float32], scratch: Path) -> tuple[list[Window], Iterator[Float32]]:
        """The slices' ranges, and the slices again."""
        kept = scratch_array(scratch / "volume", self._grid.shape)
        ranges = []
        for index, image in enumerate(slices):
            kept[index : index + 1] = image[None]
            ranges.append(range_of(image))
        return ranges, (kept[index : index + 1][0] for index in range(len(ranges)))

    def write(self, slices: Iterable[Float32], provenance: Mapping[str, Any], judge: Judge | None = None) -> None:
        """`slices` is the volume (z, y, x), or an iterator that makes them in order."""
        with ExitStack() as cleanup:
            ranges: Iterable[Window] = ()
            if isinstance(slices, np.ndarray):  # they are observed first, so that any warning is in the header
                ranges = [range_of(image) for image in self._observed(slices)]
            elif self.needs_range:
                scratch = cleanup.enter_context(scratch_folder(self.path))
                ranges, slices = self._through_scratch(self._observed(slices), scratch)
            else:
                slices = self._observed(slices)
            self._write_encoded(slices, self.encoding(ranges), provenance, judge)

    def _write_encoded(
        self, slices: Iterable[Float32], encoding: Encoding, provenance: Mapping[str, Any], judge: Judge | None
    ) -> None:
        info = self.info(provenance, encoding)
        clipped = []

        def encoded() -> Iterator[Array]:
            for image in slices:
                clipped.append(encoding.clipped(image))
                yield encoding(image)

        with self.staged(info, judge) as partial:
            self.writer.write(partial, encoded(), info)
            if len(clipped) < info.grid.shape[0] or not (partial / (self.writer.marker or "")).exists():
                raise LfbpError(f"The writer '{self.writer.name}' did not write the whole volume, so none is kept.")
        self.report(encoding, sum(clipped))

    def report(self, encoding: Encoding, clipped: int) -> None:
        if self._scale != 1:
            log.info("Lengths are converted from mm to %s, and so values are per %s.", self._unit, self._unit)
        if encoding.window:
            log.info(
                "0 to 65535 stands for %g to %g; %d voxels lay outside that window.", *encoding.window, clipped
            )
        log.info("Wrote %s.", self.path)
