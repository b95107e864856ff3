"""Several circular scans along one part, read as one scan."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.support.arrays import Float32, Float64, Indices
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.remarks import Remarks
from lfbp_deploy.pipeline.repairs import report_air, report_repairs


def stacked_geometry(circles: Sequence[Geometry], heights: Float64) -> Geometry:
    """Each circle raised by its height. The volume has the first one's voxels, and the slices of them all."""
    first, grid = circles[0], circles[0].volume
    upwards = np.array([0, 0, first.beam == "cone", 0, 0, 1, *[0] * 6])
    vectors = np.concatenate(
        [each.vectors + height * upwards for each, height in zip(circles, heights, strict=True)]
    )
    ends = np.array([each.volume.coordinates()[0][[0, -1]] for each in circles]) + heights[:, None]
    low, high = (round((end - ends[0, 0]) / grid.voxel_size[0]) for end in (ends.min(), ends.max()))
    middle = ends[0, 0] + (low + high) / 2 * grid.voxel_size[0]
    volume = VolumeGrid((high - low + 1, *grid.shape[1:]), grid.voxel_size, (middle, *grid.center[1:]))
    origins = {key: origin for key, origin in first.origins.items() if key == "detector.pixel_size"}
    return Geometry(first.beam, vectors, first.detector_shape, volume, origins=origins)


class StackedScan:
    """Has what a `Job` uses of a `PreparedScan`. Each part keeps its own axis, flat field and repairs.

    path: the parts' folder, or the first of them.
    """

    def __init__(
        self, path: Path, parts: Sequence[PreparedScan], heights: Float64, options: ScanOptions, remarks: Remarks
    ) -> None:
        self.path, self.parts, self.options, self.remarks, self._heights = path, parts, options, remarks, heights
        self.asked = options
        self.geometry = stacked_geometry([part.geometry for part in parts], heights)
        self.shape = self.geometry.projection_shape
        # These say in which unit the lengths are, and how hardening is corrected. All parts agree on that.
        self.stored, self.planned, self.correction = parts[0].stored, parts[0].planned, parts[0].correction
        self.faults: Counter[str] = Counter()
        self._firsts = np.cumsum([0, *(part.shape[0] for part in parts)])

    def read(self, views: Sequence[int] | Indices, rows: slice | None = None) -> Float32:
        """Line integrals `(len(views), rows, columns)`, of all rows or of a run of them."""
        indices = np.asarray(views, dtype=np.int64)
        owners = np.searchsorted(self._firsts, indices, "right") - 1
        if len(numbers := np.unique(owners)) == 1:
            return self.parts[numbers[0]].read(indices - self._firsts[numbers[0]], rows)
        result = np.empty(
            (len(indices), rows.stop - rows.start if rows else self.shape[1], self.shape[2]), np.float32
        )
        for number in numbers:
            own = owners == number
            result[own] = self.parts[number].read(indices[own] - self._firsts[number], rows)
        return result

    def read_ahead(self, views: range) -> None:
        """Within the part that holds the first of them."""
        if views.start < self.shape[0]:
            first = self._firsts[number := int(np.searchsorted(self._firsts, views.start, "right")) - 1]
            self.parts[number].read_ahead(range(views.start - first, views.stop - first))

    @property
    def inputs(self) -> list[Path]:
        return [self.path, *(path for part in self.parts for path in part.inputs)]

    def provenance(self) -> dict[str, Any]:
        self.faults = self.take_faults()
        own = self.parts[0].provenance()
        return own | {
            "scan": str(self.path.resolve()),
            "reading": own["reading"] | {"heights": self.options.heights},
            "stacked_scans": [
                {"scan": str(part.path.resolve()), "height": float(height), "views": part.shape[0]}
                for part, height in zip(self.parts, self._heights, strict=True)
            ],
            "notes": self.remarks.notes,
            "repaired_pixels": self.faults,
        }

    def take_faults(self) -> Counter[str]:
        """The faults since the last call."""
        faults, self.faults = self.faults, Counter()
        return sum((part.take_faults() for part in self.parts), faults)

    @property
    def pixels_read(self) -> int:
        return sum(part.pixels_read for part in self.parts)

    def report_faults(self) -> None:
        self.faults = self.take_faults()
        report_repairs(self.faults, self.pixels_read)
        for part in self.parts:
            report_air([] if part.correction.flats else part.air_levels)

    def fingerprint(self) -> str:
        return hashlib.sha256("".join(part.fingerprint() for part in self.parts).encode()).hexdigest()

    def hash_all_but(self, views: Indices) -> None:
        for part, first in zip(self.parts, self._firsts, strict=False):
            part.hash_all_but(views[(views >= first) & (views < first + part.shape[0])] - first)

    def digest(self) -> str:
        return "".join(part.digest() for part in self.parts)

    def reopener(self) -> Callable[[], "StackedScan"]:
        options = replace(self.options, geometry=None)
        return partial(_reopened, self.path, [part.reopener() for part in self.parts], self._heights, options)

    def close(self) -> None:
        for part in self.parts:
            part.close()


def _reopened(
    path: Path, openers: Sequence[Callable[[], PreparedScan]], heights: Float64, options: ScanOptions
) -> StackedScan:
    return StackedScan(path, [each() for each in openers], heights, options, Remarks())


AnyScan = PreparedScan | StackedScan
