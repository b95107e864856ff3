"""A scan that is ready to give line integrals, with the geometry that goes with them."""

import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.formats.finding import read_scan
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import Values
from lfbp_core.geometry.origins import Origin
from lfbp_core.model.drift import check_detector_fits
from lfbp_core.model.manifest import Model
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Array, Float32, Indices
from lfbp_core.support.messages import log
from lfbp_core.support.schema import validate
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.calibration.axis import find_axis
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.readers.images import check_view_shape
from lfbp_deploy.scans.exposure import choose_correction
from lfbp_deploy.scans.geometry import resolve_geometry, with_axis
from lfbp_deploy.scans.rings import ring_remover
from lfbp_deploy.scans.sampling import choose_sampling

_AIR_SPREAD = 0.1  # a steady source flickers by a few percent
_THREADED_PIXELS = 2**13  # on smaller views, threads would only wait for each other


class PreparedScan:
    """`notes` says what was assumed or decided. Nothing is read in bulk until `read` is called.

    model, recipe: further sources of geometry.
    geometry: the result, where it has been worked out before.
    """

    def __init__(
        self,
        path: Path,
        stored: Scan,
        options: ScanOptions,
        *,
        model: Model | None = None,
        recipe: Values | None = None,
        geometry: Geometry | None = None,
    ) -> None:
        if stored.read_view is None:
            raise LfbpError("The header has no images beside it. `lfbp inspect` shows what it states.")
        self.path, self.stored, self._read_view = path, stored, stored.read_view
        self.notes = list(stored.assumptions)
        self.faults: Counter[str] = Counter()
        self.air_levels: list[float] = []
        self._lock = threading.Lock()
        self.sampling = sampling = choose_sampling(stored, options, model, self.notes)
        self.options = replace(options, transpose=sampling.transpose, bin=sampling.bin, every=sampling.every)
        self.shape = sampling.shape
        if model:
            check_detector_fits(self.shape[1:], model.geometry)
        self.geometry, self._overruled = (
            (geometry, {})
            if geometry
            else resolve_geometry(stored, options, sampling, self.notes, model=model, recipe=recipe)
        )
        self._model = model
        self._check_shape((self.geometry.views, *self.shape[1:]))
        recorded = (model and model.manifest.reading) or Reading()
        self.correction = choose_correction(stored, options, sampling, self._stored_view, recorded, self.notes)
        if options.center not in (None, "auto"):
            self.geometry = with_axis(self.geometry, sampling.binned_column(float(options.center)), Origin.FLAG)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        """Nothing shows which views are missing, or where a detector was cropped. So that has to be stated."""
        expected = self.geometry.projection_shape
        if not (self._model and expected == self._model.geometry.projection_shape):
            check_scan_shape(shape, expected)
            return
        try:
            check_scan_shape(shape, expected, "the model")
        except LfbpError as error:
            rows, columns = self.sampling.unbinned
            advice = (
                f"If it is cropped evenly, add --set detector.shape=[{rows},{columns}]."
                if shape[1:] != expected[1:]
                else f"If none is lost, state its angles, as in --set angles.count={self.stored.shape[0]}."
            )
            raise LfbpError(f"{error} {advice}") from error

    def _stored_view(self, view: int) -> Array:
        index = view * self.sampling.every
        frame = check_view_shape(np.asarray(self._read_view(index)), self.stored.shape[1:], f"View {index}")
        return frame.T if self.sampling.transpose else frame

    def complete(self) -> None:
        """Check that every view is there, and find the axis if that was asked for."""
        self._check_shape(self.shape)
        if self.options.center == "auto":
            column, roll = find_axis(lambda view: self.correction(self._stored_view(view), view)[0], self.geometry)
            self.geometry = with_axis(self.geometry, column, Origin.MEASURED, roll=roll)
            rolled = "" if roll is None else f", rolled by {roll:.2f} degrees"
            self.notes.append(f"The axis is at column {self.sampling.stored_column(column):.2f}{rolled}.")

    @property
    def inputs(self) -> list[Path]:
        """Every file and folder that is read."""
        return [self.path, *self.options.paths(), *self.stored.files, *self.stored.view_files]

    def record(self) -> Reading:
        """What a model that is trained from this scan should remember."""
        keys = {
            **{name: getattr(self.sampling, name) for name in ("transpose", "bin", "every")},
            "input": None if self.options.input == "auto" else self.options.input,
            "exposure_flags": [name for name in ("air", "flat", "dark") if getattr(self.options, name)],
            "overruled": self._overruled,
        }
        return validate(Reading, keys, "The reading options")

    def provenance(self) -> dict[str, Any]:
        reading, given = dict(vars(self.options)), self.options.geometry
        reading["geometry"] = describe(given) if isinstance(given, Geometry) else given
        return {
            "scan": str(self.path.resolve()),
            "reading": reading,
            "notes": self.notes,
            "repaired_pixels": self.faults,
        }

    def close(self) -> None:
        self.stored.close()

    def read_whole(self) -> Float32:
        """Line integrals of every view, with rings removed if that was asked for."""
        views = self.read(range(self.shape[0]))
        if self.options.rings:
            ring_remover(self.shape[2])(views)
        return views

    def read(self, views: Sequence[int] | Indices) -> Float32:
        """Line integrals `(len(views), rows, columns)`."""
        result = np.empty((len(views), *self.shape[1:]), dtype=np.float32)

        def fill(at: int) -> None:
            view = int(views[at])
            result[at], faults, air = self.correction(self._stored_view(view), view * self.sampling.every)
            with self._lock:
                self.faults += faults
                self.air_levels += [air] if air else []

        if result[0].size < _THREADED_PIXELS:
            for at in range(len(views)):
                fill(at)
        else:
            parallel_map(fill, range(len(views)))
        return result

    def follow(self, grown: Scan) -> None:
        """Read from a later look at a scan that is still growing."""
        self._read_view = grown.read_view or self._read_view

    def adopt_findings(self, other: "PreparedScan") -> None:
        self.faults, self.air_levels = other.faults, other.air_levels

    def settled_options(self) -> ScanOptions:
        """With this scan's geometry, they read it again in the same way, and decide nothing anew."""
        kind, dark = ("intensity", self.options.dark) if self.correction.intensity else ("attenuation", None)
        return replace(self.options, center=None, input=kind, dark=dark, geometry=None).with_absolute_paths()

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
        if self.air_levels and min(self.air_levels) < (1 - _AIR_SPREAD) * max(self.air_levels):
            log.warning(
                "The air level runs from %.5g to %.5g between views. "
                "If the object fills some views, give --air or --flat.",
                min(self.air_levels),
                max(self.air_levels),
            )


def prepare_scan(
    path: Path,
    options: ScanOptions,
    *,
    model: Model | None = None,
    recipe: Values | None = None,
    geometry: Geometry | None = None,
) -> PreparedScan:
    """The finished scan at `path`, which the caller closes."""
    stored = read_scan(path)
    try:
        scan = PreparedScan(path, stored, options, model=model, recipe=recipe, geometry=geometry)
        scan.complete()
    except BaseException:
        stored.close()
        raise
    return scan
