"""`--transpose`, `--crop`, `--bin` and `--every`: which pixels are used, and what that does to the geometry."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from lfbp_core import Angles, LfbpError, Scan
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.geometry.keys import Value, Values, kind_of, merge, plain, untagged
from lfbp_core.geometry.kinds import Vectors
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.specs import Detector, looks_like_radians
from lfbp_core.model.manifest import Model, recorded_reading
from lfbp_core.support.arrays import Float64, binned_place, ceil_div, unbinned_place
from lfbp_core.support.errors import dimensions
from lfbp_core.support.schema import validate
from lfbp_deploy.options.forms import parse_crop
from lfbp_deploy.options.groups import ScanOptions


def center_of(detector: Detector) -> Float64:
    """(row, column), with the middle for what is not stated."""
    stated = detector.center or ()
    return np.array([*((detector.rows - 1) / 2, (detector.columns - 1) / 2)[: 2 - len(stated)], *stated])


@dataclass(frozen=True)
class Sampling:
    """How a scan of `stored_shape`, (views, rows, columns), is turned, cropped, and then binned and thinned."""

    stored_shape: tuple[int, int, int]
    transpose: bool
    bin: int
    every: int
    crop: str | None = None

    @cached_property
    def turned(self) -> tuple[int, int]:
        _, rows, columns = self.stored_shape
        return (columns, rows) if self.transpose else (rows, columns)

    @cached_property
    def kept(self) -> tuple[range, range]:
        """The rows and the columns that are left by the crop."""
        rows, columns = self.region
        return range(self.turned[0])[rows], range(self.turned[1])[columns]

    @cached_property
    def unbinned(self) -> tuple[int, int]:
        return len(self.kept[0]), len(self.kept[1])

    @cached_property
    def region(self) -> tuple[slice, slice]:
        return parse_crop(self.crop or ":")

    def stored_region(self, rows: slice | None = None) -> tuple[slice, slice]:
        """The pixels that make up these rows of the binned views, or all of them."""
        _, height, width = self.shape
        rows = rows or slice(0, height)
        top, left = (side.start for side in self.kept)
        high, wide = self.binning
        return slice(top + rows.start * high, top + rows.stop * high), slice(left, left + width * wide)

    @cached_property
    def binning(self) -> tuple[int, int]:
        """A detector of fewer rows than `bin` becomes one row."""
        return max(1, min(self.unbinned[0], self.bin)), self.bin

    @cached_property
    def shape(self) -> tuple[int, int, int]:
        rows, columns = (side // factor for side, factor in zip(self.unbinned, self.binning, strict=True))
        return ceil_div(self.stored_shape[0], self.every), rows, columns

    def binned_column(self, column: float) -> float:
        """Where a column of the stored views lies in the binned ones."""
        return binned_place(column - self.kept[1].start, self.bin)

    def stored_column(self, column: float) -> float:
        """The inverse of `binned_column`."""
        return unbinned_place(column, self.bin) + self.kept[1].start

    def reduce(self, values: Values) -> Values:
        """The values of the binned and thinned scan, from those of the stored one. Each keeps its origin."""
        keys, changes = untagged(values), {}
        if self.every > 1 and "angles" in values:
            degrees = validate(Angles, keys["angles"], "angles").degrees()[:: self.every]
            changes["angles"] = {"values": degrees, "unit": "degrees"} if looks_like_radians(degrees) else degrees
        if "vectors" in values and (self.every > 1 or self.bin > 1):
            table = validate(Vectors, {"vectors": keys["vectors"], "detector": {"shape": 1}}, "The geometry").table
            changes["vectors"] = np.array(table[:: self.every]) * np.repeat([1, 1, *self.binning[::-1]], 3)
        if self.crop:
            changes |= self._cropped_detector(keys.get("detector"))
        if self.bin > 1:
            changes |= self._binned_detector(merge(keys, plain(changes)).get("detector"), kind_of(values))
        return values | {
            key: Value(plain(content), values[key].origin if key in values else Origin.DEFAULT)
            for key, content in changes.items()
        }

    def _cropped_detector(self, keys: Any) -> dict[str, Any]:
        detector = validate(Detector, keys, "detector")
        check_scan_shape((1, *self.turned), (1, detector.rows, detector.columns))
        starts = [side.start for side in self.kept]
        return {"detector.shape": self.unbinned, "detector.center": center_of(detector) - starts}

    def _binned_detector(self, keys: Any, kind: str) -> dict[str, Any]:
        detector = validate(Detector, keys, "detector")
        size = np.array([detector.rows, detector.columns])
        factors = np.array(self.binning)
        changes = {"detector.shape": size // factors}
        if detector.pixel_size or kind == "parallel":
            changes["detector.pixel_size"] = np.array(detector.pixel_size or 1.0) * factors
        if detector.center or (kind and (size % factors).any()):  # pixels left over at one edge move the middle
            changes["detector.center"] = (center_of(detector) - (factors - 1) / 2) / factors
        return changes


def choose_sampling(scan: Scan, options: ScanOptions, model: Model | None, notes: list[str]) -> Sampling:
    """The sampling that the flags ask for.

    Flags that are not given follow the model, unless the scan already has the model's shape.
    """
    recorded = recorded_reading(model)
    every_choices = usual_every(model), recorded.every, 1
    candidates = [
        Sampling(scan.shape, *choice)
        for choice in product(
            (recorded.transpose, False) if options.transpose is None else (options.transpose,),
            (recorded.bin, 1) if options.bin is None else (options.bin,),
            every_choices if options.every is None else (options.every,),
            (recorded.crop, None) if options.crop is None else (options.crop,),
        )
    ]

    def misfit(sampling: Sampling) -> tuple[bool, bool]:
        wanted = model.geometry.projection_shape if model else sampling.shape
        return sampling.shape[1:] != wanted[1:], sampling.shape[0] != wanted[0]

    chosen = min(candidates, key=misfit)
    if not all(chosen.kept):
        raise LfbpError(
            f"--crop {chosen.crop} leaves nothing of the detector's {dimensions(chosen.turned)} pixels."
        )
    if chosen.bin > chosen.unbinned[1]:
        raise LfbpError(f"--bin {chosen.bin} is more than the detector's {chosen.unbinned[1]} columns.")
    inherited = {
        "--transpose": chosen.transpose and options.transpose is None,
        f"--crop {chosen.crop}": chosen.crop and options.crop is None,
        f"--bin {chosen.bin}": chosen.bin > 1 and options.bin is None,
        f"--every {chosen.every}": chosen.every > 1 and options.every is None,
    }
    if flags := [flag for flag, applies in inherited.items() if applies]:
        notes.append(f"The scan is read with {' '.join(flags)}, as the model's own scan was.")
    return chosen


def usual_every(model: Model | None) -> int:
    """The model's `--every`.

    One from `--reference` has none, since it is meant for scans that are made with few views.
    """
    if model is None or model.manifest.reading is None or model.manifest.recipe.get("data", {}).get("reference"):
        return 1
    return model.manifest.reading.every
