"""An output that is whole or absent, with its header and its preview."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid, VolumeInfo
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.origins import Origin
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.files import check_space
from lfbp_core.support.messages import log, noted_warnings
from lfbp_core.support.outputs import Layout, check_target
from lfbp_core.support.staging import staged
from lfbp_core.support.units import MILLIMETRES
from lfbp_deploy.options import OutputOptions
from lfbp_deploy.readers.images import SUFFIXES
from lfbp_deploy.readers.own_outputs import PROVENANCE, VOLUME_FOLDER, is_ours
from lfbp_deploy.volumes.sidecar import SIDECAR, check_sidecar_is_free, write_sidecar
from lfbp_deploy.writers.choosing import writer_for
from lfbp_deploy.writers.formats import volume_bytes
from lfbp_deploy.writers.grey_window import Encoding, Window, range_of, window_around, window_slices
from lfbp_deploy.writers.pictures import Preview, save_beside

_LENGTHS = ("detector.pixel_size", "source_origin", "source_detector", "vectors")
_WITH_OWN_PROVENANCE = ("tiff", "ome-tiff", "slices", "hdf5", "zarr", "nrrd")  # writers that store it themselves


@dataclass(frozen=True)
class Slices:
    """A volume that may not fit in memory. `sample` gives any one slice ahead of the rest, for the grey window."""

    in_order: Iterable[Float32]
    sample: Callable[[int], Float32]

    @classmethod
    def of(cls, volume: Float32) -> Self:
        return cls(volume, volume.__getitem__)


def states_lengths(geometry: Geometry) -> bool:
    """Whether a scan's own files gave its lengths."""
    return any(geometry.origins.get(key) is Origin.SCAN for key in _LENGTHS)


def length_unit(geometry: Geometry) -> str:
    """Unless the user names another."""
    unmeasured = geometry.beam == "parallel" and geometry.origins.get("detector.pixel_size") is Origin.DEFAULT
    return "pixel" if unmeasured else "mm"


def _layout_of(path: Path) -> Layout | None:
    writer = writer_for(path)
    if writer.marker == PROVENANCE and type(writer).__module__.startswith("lfbp_deploy."):
        return replace(VOLUME_FOLDER, contents=writer.contents)
    return Layout(writer.marker, writer.contents) if writer.marker else None


def check_image(path: Path, inputs: Sequence[Path]) -> None:
    """Refuse to write over an image among a scan's files, since even an unused one may belong to the scan."""
    if path.suffix.lower() in SUFFIXES and path.is_file() and not is_ours(path):
        beside = path.resolve().parent
        if any(each.is_dir() and beside.is_relative_to(each.resolve()) for each in inputs):
            raise LfbpError(
                f"The output {path} would replace an image of the scan, which is in use. Choose another name."
            )


def check_output(path: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    check_target(path, overwrite, _layout_of(path), inputs, writer_for(path).companions(path.resolve()))
    check_image(path, inputs)
    check_sidecar_is_free(path.resolve())


class Destination:
    """in_mm: the geometry's lengths are known to be millimetres, so another unit converts them and the values."""

    def __init__(
        self, path: Path, options: OutputOptions, geometry: Geometry, inputs: Sequence[Path] = (), *, in_mm: bool
    ) -> None:
        self.path, self.options, self._geometry = path, options, geometry
        self.writer = writer_for(path)
        self.preview = Preview(geometry.volume)
        self.observers: list[Callable[[int, Float32], None]] = [self.preview.add]
        check_output(path, options.overwrite, inputs)
        if in_mm and options.unit == "pixel":
            raise LfbpError("The scan states its lengths in mm, so they cannot be given the --unit pixel.")
        self._scale = MILLIMETRES[options.unit] if in_mm and options.unit else 1.0

    def observe(self, index: int, image: Float32) -> None:
        """Show each slice, in order, to the preview and to any other observer."""
        for observer in self.observers:
            observer(index, image)

    def check_space(self, scratch_bytes: int = 0) -> None:
        check_space(self.path, volume_bytes(self._geometry.volume, self.options.dtype) + scratch_bytes)

    def encoding(self, ranges_of: Callable[[list[int]], list[Window]]) -> Encoding:
        """If the user gave no window for uint16, it comes from the ranges of a few slices."""
        if self.options.dtype != "uint16" or self.options.window:
            return Encoding(self._scale, self.options.window)
        ranges = ranges_of(window_slices(self._geometry.volume.shape[0]))
        return Encoding(
            self._scale, window_around([(low * self._scale, high * self._scale) for low, high in ranges])
        )

    def info(self, provenance: Mapping[str, Any], encoding: Encoding) -> VolumeInfo:
        geometry, grid = self._geometry, self._geometry.volume
        unit = self.options.unit or length_unit(geometry)
        header = {
            "lfbp": version("lfbp"),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **provenance,
            "warnings": noted_warnings(),
            "dtype": self.options.dtype,
            "window": encoding.window,
            "grey_mapping": {**encoding.mapping(), "unit": f"1/{unit}"},
            "geometry": describe(geometry),
            **({"geometry_unit": "mm"} if self._scale != 1 else {}),
            "origins": geometry.origins,
        }
        grid = VolumeGrid(
            grid.shape, *(tuple(np.divide(part, self._scale)) for part in (grid.voxel_size, grid.center))
        )
        return VolumeInfo(grid, self.options.dtype, unit, json.loads(json.dumps(header)))

    def staged(self) -> AbstractContextManager[Path]:
        companions = self.writer.companions(self.path.resolve())
        layout, overwrite = _layout_of(self.path), self.options.overwrite
        return staged(self.path, overwrite, layout, companions=companions, sidecar=SIDECAR, costly=True)

    def complete_provenance(self, partial: Path, info: VolumeInfo) -> None:
        """Store beside the volume what it does not hold: any provenance, or the warnings on its last slices."""
        if self.writer.name not in _WITH_OWN_PROVENANCE or noted_warnings() != info.provenance["warnings"]:
            write_sidecar(partial, {**json.loads(info.as_json()), "warnings": noted_warnings()})

    def write(
        self, slices: Slices, provenance: Mapping[str, Any], guard: Callable[[], None] = lambda: None
    ) -> None:
        """`guard` may raise at the last moment, to stop the output from being kept."""
        encoding = self.encoding(lambda indices: [range_of(slices.sample(index)) for index in indices])
        clipped = written = 0
        if is_whole := isinstance(slices.in_order, np.ndarray):  # so that an observer's warning is in the header
            for index, image in enumerate(slices.in_order):
                self.observe(index, image)

        def encoded() -> Iterator[Array]:
            nonlocal clipped, written
            for image in slices.in_order:
                if not is_whole:
                    self.observe(written, image)
                clipped, written = clipped + encoding.clipped(image), written + 1
                yield encoding(image)

        with self.staged() as partial:
            self.writer.write(partial, encoded(), info := self.info(provenance, encoding))
            if written < self._geometry.volume.shape[0] or not (partial / (self.writer.marker or "")).exists():
                raise LfbpError(f"The writer '{self.writer.name}' did not write the whole volume, so none is kept.")
            self.complete_provenance(partial, info)
            guard()
        self.finish(encoding, clipped)

    def finish(self, encoding: Encoding, clipped: int) -> None:
        if self._scale != 1:
            log.info("Lengths are converted from mm to %s, and so values are per %s.", *[self.options.unit] * 2)
        if encoding.window:
            log.info(
                "0 to 65535 stands for %g to %g; %d voxels lay outside that window.", *encoding.window, clipped
            )
        if self.options.preview:
            save_beside(self.path, self.preview.draw)
        log.info("Wrote %s.", self.path)
