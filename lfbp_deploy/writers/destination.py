"""An output that is whole or absent, with its header and its preview."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self

from lfbp_core import Geometry, LfbpError, VolumeInfo
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.origins import Origin
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.files import check_space, check_target, staged
from lfbp_core.support.messages import log
from lfbp_deploy.options import OutputOptions
from lfbp_deploy.writers.choosing import writer_for
from lfbp_deploy.writers.formats import volume_bytes
from lfbp_deploy.writers.grey_window import Window, count_clipped, encode, range_of, window_around, window_slices
from lfbp_deploy.writers.pictures import Preview, is_our_png


@dataclass(frozen=True)
class Slices:
    """A volume that may not fit in memory. `sample` gives any one slice ahead of the rest, for the grey window."""

    in_order: Iterable[Float32]
    sample: Callable[[int], Float32]

    @classmethod
    def of(cls, volume: Float32) -> Self:
        return cls(volume, volume.__getitem__)


class Destination:
    def __init__(self, path: Path, options: OutputOptions, geometry: Geometry, inputs: Iterable[Path] = ()) -> None:
        self.path, self.options, self._geometry = path, options, geometry
        self.writer = writer_for(path)
        self.preview = Preview(geometry.volume)
        check_target(path, options.overwrite, self.writer.marker, inputs)

    def check_space(self, scratch_bytes: int = 0) -> None:
        check_space(self.path, volume_bytes(self._geometry.volume, self.options.dtype) + scratch_bytes)

    def window(self, ranges_of: Callable[[list[int]], list[Window]]) -> Window | None:
        """The window of uint16. If the user gave none, it comes from the ranges of a few slices."""
        if self.options.dtype != "uint16" or self.options.window:
            return self.options.window
        return window_around(ranges_of(window_slices(self._geometry.volume.shape[0])))

    def info(self, provenance: Mapping[str, Any], window: Window | None) -> VolumeInfo:
        geometry = self._geometry
        unmeasured = geometry.beam == "parallel" and geometry.origins.get("detector.pixel_size") is Origin.DEFAULT
        header = {
            "lfbp": version("lfbp"),
            "created": datetime.now(UTC).isoformat(timespec="seconds"),
            **provenance,
            "window": window,
            "geometry": describe(geometry),
            "origins": geometry.origins,
        }
        unit = self.options.unit or ("pixel" if unmeasured else "mm")
        return VolumeInfo(geometry.volume, self.options.dtype, unit, json.loads(json.dumps(header)))

    def write(
        self, slices: Slices, provenance: Mapping[str, Any], guard: Callable[[], None] = lambda: None
    ) -> None:
        """`guard` may raise at the last moment, to stop the output from being kept."""
        window = self.window(lambda indices: [range_of(slices.sample(index)) for index in indices])
        clipped = written = 0

        def encoded() -> Iterator[Array]:
            nonlocal clipped, written
            for image in slices.in_order:
                self.preview.add(written, image)
                clipped, written = clipped + count_clipped(image, window), written + 1
                yield encode(image, window)

        with staged(self.path, self.options.overwrite, self.writer.marker) as partial:
            self.writer.write(partial, encoded(), self.info(provenance, window))
            if written < self._geometry.volume.shape[0] or not (partial / (self.writer.marker or "")).exists():
                raise LfbpError(f"The writer '{self.writer.name}' did not write the whole volume, so none is kept.")
            guard()
        self.finish(window, clipped)

    def finish(self, window: Window | None, clipped: int) -> None:
        if window:
            log.info("0 to 65535 stands for %g to %g; %d voxels lay outside that window.", *window, clipped)
        picture = self.path.resolve().with_name(f"{self.path.resolve().name}.preview.png")
        if self.options.preview:
            try:
                with staged(
                    picture, self.options.overwrite or (picture.is_file() and is_our_png(picture))
                ) as partial:
                    self.preview.save(partial)
            except LfbpError as error:  # the volume is safe, and matters more
                log.warning("No preview was written: %s", error)
        log.info("Wrote %s.", self.path)
