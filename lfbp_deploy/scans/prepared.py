"""A scan that is ready to give line integrals, with the geometry that goes with them."""

import threading
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.formats.finding import read_scan
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.support.arrays import Array, Float32, Indices, ceil_div
from lfbp_core.support.messages import log
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.calibration.axis import find_axis
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.readers.images import check_view_shape, mean_frame
from lfbp_deploy.scans.corrections import Correction
from lfbp_deploy.scans.geometry import Keys, change_geometry, resolve_geometry, view_shape
from lfbp_deploy.scans.input_kind import guess_input

_AIR_SPREAD = 0.1


def _calibration_frame(name: str | None, shape: tuple[int, int]) -> Array | None:
    """The mean of the image, stack or folder that `--flat` or `--dark` names."""
    if name is None:
        return None
    frames = read_scan(Path(name))
    if frames.read_view is None:
        raise LfbpError(f"{name} holds no images.")
    read = frames.read_view
    if frames.shape == (shape[0], 1, shape[1]):  # one image, which reads as a sinogram
        return np.concatenate([read(row) for row in range(shape[0])]).astype(np.float32)
    return mean_frame(((read(index), name) for index in range(frames.shape[0])), shape)


def binning_of(scan: Scan, options: ScanOptions) -> tuple[int, int]:
    rows, columns = view_shape(scan.shape, options.transpose)
    if options.bin > columns:
        raise LfbpError(f"--bin {options.bin} is more than the detector's {columns} columns.")
    return min(rows, options.bin), options.bin


class PreparedScan:
    """`notes` says what was assumed or decided. Nothing is read in bulk until `read` is called."""

    def __init__(
        self, scan: Scan, options: ScanOptions, base: Geometry | None = None, keys: Keys | None = None
    ) -> None:
        self.scan, self.options = scan, options
        self.notes = list(scan.assumptions)
        self.faults: Counter[str] = Counter()
        self._air_levels: list[float] = []
        self._lock = threading.Lock()
        if scan.read_view is None:
            raise LfbpError("The header has no images beside it. `lfbp inspect` shows what it states.")
        self._read_view = scan.read_view
        binning = binning_of(scan, options)
        rows, columns = view_shape(scan.shape, options.transpose)
        self.shape = (ceil_div(scan.shape[0], options.every), rows // binning[0], columns // binning[1])
        if base:
            check_scan_shape((base.views, *self.shape[1:]), base.projection_shape, "the model")
        self.geometry = resolve_geometry(scan, options, binning, base, keys or {}, self.notes)
        self._owner = "the model" if base and self.geometry is base else "the geometry"
        check_scan_shape((self.geometry.views, *self.shape[1:]), self.geometry.projection_shape, self._owner)
        self.correction = self._choose_correction(binning)
        if options.center not in (None, "auto"):
            self.place_axis(options.binned_column(float(options.center)))

    def _oriented(self, frame: Array) -> Array:
        return frame.T if self.options.transpose else frame

    def _stored(self, view: int) -> Array:
        index = view * self.options.every
        return self._oriented(
            check_view_shape(np.asarray(self._read_view(index)), self.scan.shape[1:], f"View {index}")
        )

    def _choose_correction(self, binning: tuple[int, int]) -> Correction:
        scan, options = self.scan, self.options
        flat, dark = (
            stated if name is None else _calibration_frame(name, scan.shape[1:])
            for name, stated in (
                (options.flat, None if options.air else scan.flat),
                (options.dark, scan.dark),
            )
        )
        air, kind = options.air or scan.air_level, options.input
        if kind == "auto":
            if flat is not None or air:
                kind, reason = "intensity", f"there is {'an air level' if flat is None else 'a flat field'}"
            else:
                kind, reason = guess_input([self._stored(self.shape[0] * third // 3) for third in range(3)])
            self.notes.append(f"The views are taken as {kind}, because {reason}.")
        if kind == "attenuation":
            return Correction(False, binning=binning)
        if flat is None:
            self.notes.append(
                f"There is no flat field. Air is {f'{air:g}' if air else 'the brightest part of each view'}."
            )
        flat, dark = (None if frame is None else self._oriented(frame) for frame in (flat, dark))
        return Correction(True, flat, dark, air, binning)

    def place_axis(self, column: float, roll: float | None = None) -> None:
        """`column` is an index into the binned views."""
        row = self.geometry.description["detector"].get("center", [])[:-1]
        changes = {"center": [*row, column], **({} if roll is None else {"roll": roll})}
        self.geometry = change_geometry(self.geometry, {"detector": changes})

    def complete(self) -> "PreparedScan":
        """Check that every view is there, and find the axis if that was asked for."""
        check_scan_shape(self.shape, self.geometry.projection_shape, self._owner)
        if self.options.center == "auto":
            column, roll = find_axis(lambda view: self.correction(self._stored(view), view)[0], self.geometry)
            self.place_axis(column, roll)
            unbinned = self.options.stored_column(column)
            rolled = "" if roll is None else f", rolled by {roll:.2f} degrees"
            self.notes.append(f"The axis is at column {unbinned:.2f}{rolled}.")
        return self

    def read(self, views: Sequence[int] | Indices) -> Float32:
        """Line integrals `(len(views), rows, columns)`."""
        result = np.empty((len(views), *self.shape[1:]), dtype=np.float32)

        def fill(at: int) -> None:
            view = int(views[at])
            result[at], faults, air = self.correction(self._stored(view), view * self.options.every)
            with self._lock:
                self.faults += faults
                self._air_levels += [air] if air else []

        if result[0].size < 2**13:  # threads would only wait for each other
            for at in range(len(views)):
                fill(at)
        else:
            parallel_map(fill, range(len(views)))
        return result

    def follow(self, grown: Scan) -> None:
        """Read from a later look at a scan that is still growing."""
        self._read_view = grown.read_view or self._read_view

    def adopt_findings(self, other: "PreparedScan") -> None:
        self.faults, self._air_levels = other.faults, other._air_levels

    def take_faults(self) -> Counter[str]:
        """The faults since the last call."""
        with self._lock:
            faults, self.faults = self.faults, Counter()
        return faults

    def report_faults(self) -> None:
        if self.faults:
            log.info(
                "Repaired pixels: %s.",
                ", ".join(f"{count} {fault}" for fault, count in sorted(self.faults.items())),
            )
        if self._air_levels and min(self._air_levels) < (1 - _AIR_SPREAD) * max(self._air_levels):
            log.warning(
                "The air level runs from %.5g to %.5g between views. "
                "If the object fills some views, give --air or --flat.",
                min(self._air_levels),
                max(self._air_levels),
            )
