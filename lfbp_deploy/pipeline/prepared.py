"""A scan that is ready to give line integrals, with the geometry that goes with them."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.fbp.sufficiency import why_insufficient
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import Values
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.origins import Origin
from lfbp_core.loading import files_named
from lfbp_core.model.drift import check_detector_fits
from lfbp_core.model.manifest import Model
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.listening import progress
from lfbp_core.support.schema import validate
from lfbp_core.truncation.detection import is_plate
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.options.forms import parse_bytes, settings_as_keys
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.corrected_views import CorrectedViews
from lfbp_deploy.pipeline.exposure import calibration_files, choose_correction, sample_views
from lfbp_deploy.pipeline.fingerprint import Fingerprint
from lfbp_deploy.pipeline.geometry import (
    given_values,
    lists_views,
    only_views,
    resolve_geometry,
    with_axis,
    with_stated_transpose,
)
from lfbp_deploy.pipeline.neighbours import AngularOrder
from lfbp_deploy.pipeline.omitted import as_skip_ranges, find_blanks, not_skipped
from lfbp_deploy.pipeline.paganin import choose_paganin, with_recorded_paganin
from lfbp_deploy.pipeline.remarks import Remarks
from lfbp_deploy.pipeline.rise import why_inverted
from lfbp_deploy.pipeline.sampling import choose_sampling
from lfbp_deploy.pipeline.shape_check import check_views_match
from lfbp_deploy.pipeline.sinograms import in_view_order
from lfbp_deploy.pipeline.stamps import Stamps
from lfbp_deploy.pipeline.stated_hardening import HARDENING_KEY, as_keys, as_option, stated_hardening

Survey = Literal["all", "small", "none"]  # which scans are searched for blank views, at the cost of reading them
_SMALL_PIXELS, _GLANCES_AT_ONCE = 2**28, 64
_SAMPLING = ("transpose", "crop", "bin", "every")


class PreparedScan(CorrectedViews):
    """Nothing is read in bulk until `complete` or `read` is called.

    model, recipe: further sources of geometry.
    geometry: the `planned` one, where it has been worked out before.

    `planned` has every view that `--every` chooses. `geometry` and `shape` have those that are `present`.
    `asked` has the user's options, and `options` also what was detected or taken from the model.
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
            raise LfbpError(f"{path} has no views in it or beside it. `lfbp inspect` shows what it states.")
        if options.heights:
            raise LfbpError(f"--heights goes with several stacked scans, but {path} is only one.")
        self.path, self.stamps, self._model, self.asked = path, Stamps(path, stored), model, options
        self.remarks = remarks = Remarks([*stored.assumptions, *stored.doubts], set(stored.doubts))
        self._on_axis: list[str] = []  # what `--center auto` has said
        given = given_values(options, recipe)
        options = with_stated_transpose(options, given)
        self._recorded = (model and model.manifest.reading) or Reading()
        options = with_recorded_paganin(options, self._recorded)
        self._calibrated = given[HARDENING_KEY].content if HARDENING_KEY in given else None
        self.as_stored = stored
        self._fingerprint = Fingerprint(self.stamps.guarded(), options)
        hashing = self._fingerprint.hashing(self.stamps.guarded())
        self.stored, sinograms = in_view_order(hashing, options, remarks, model=model, recipe=recipe)
        sampling = choose_sampling(stored := self.stored, options, model, remarks.notes)
        super().__init__(stored, sampling)
        self.options = replace(
            options, sinograms=sinograms, **{name: getattr(sampling, name) for name in _SAMPLING}
        )
        self.present = not_skipped(options.skip, stored.shape[0], sampling.every)
        if model:
            check_detector_fits(self.shape[1:], model.geometry)
        self.planned, self._overruled = (
            (geometry, {})
            if geometry
            else resolve_geometry(stored, options, sampling, remarks, model=model, recipe=recipe)
        )
        self._check_shape((self.planned.views, *self.shape[1:]))
        listed = geometry or lists_views(given) or self.planned.origins.get("angles") is Origin.HINT
        self._gap = "" if listed else stored.gap
        self.geometry = self.planned = self._with_center(self.planned, options.center)
        self._order = AngularOrder(self.planned, sampling.binning), np.arange(self.planned.views)
        # The correction is reported only once the axis is known, since a part on the axis can look like a defect.
        self._choose_correction(Remarks() if options.center == "auto" else remarks, options.center != "auto")

    def _choose_correction(self, remarks: Remarks, axis_is_known: bool) -> None:
        options, sampling = self.options, self.sampling
        recorded = self._recorded
        by_angle = self._order[1][self._order[0].views]
        indices = (by_angle[np.isin(by_angle, self.present)] * sampling.every).tolist()
        sample = sample_views(self._frames.whole, indices, math.prod(sampling.turned))
        axis = sampling.stored_column(float(np.median(axis_columns(self.planned)))) if axis_is_known else math.nan
        self.correction = choose_correction(
            self.stored, options, sampling, sample, recorded, remarks, axis=axis, is_plate=is_plate(self.planned)
        )
        self.correction = replace(
            self.correction,
            paganin=choose_paganin(self.stored, self.planned, options, remarks),
            hardening=stated_hardening(options, self._calibrated, recorded, remarks),
        )

    def _with_center(self, planned: Geometry, center: str | None) -> Geometry:
        """`center` is the flag. `auto` is measured later."""
        if center is None or center == "auto":
            return planned
        return with_axis(planned, self.sampling.binned_column(float(center)), Origin.FLAG)

    def _of_present_views(self, planned: Geometry) -> Geometry:
        return planned if self.shape[0] == planned.views else only_views(planned, self.present)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        check_views_match(shape, self.planned, self.sampling, self._model)

    def _leave_out_blanks(self, seen: Sequence[Float32]) -> None:
        glances = list(seen)
        with progress("Checking views", self.shape[0], len(glances)) as advance:
            while unseen := range(self.shape[0])[len(glances) :][:_GLANCES_AT_ONCE]:
                glances += self.glances(unseen)
                advance(len(unseen))
        order = AngularOrder(self.planned.select_views(self.present)).views
        blank = find_blanks(np.stack(glances), order, self.correction, lambda: self._frames.whole(0))
        if blank.any() and not blank.all():
            named = as_skip_ranges((self.present[blank] * self.sampling.every).tolist(), self.sampling.every)
            self.remarks.doubt(
                f"{blank.sum()} view(s) are blank or lack the beam, and are left out: {named[:200]}. "
                "--keep-blank-views keeps them."
            )
            self.present = self.present[~blank]

    def complete(self, survey: Survey = "all", seen: Sequence[Float32] = (), memory: str | None = None) -> None:
        """Check that every view is there, leave out blank ones, and find the axis if that was asked for.

        seen: the `glances` at the first views, if they are known. memory: the flag.
        """
        if self._gap:
            raise LfbpError(f"{self._gap} If that view is lost, list the angles of the others: --set angles=FILE.")
        self._check_shape(self.sampling.shape)
        affordable = survey == "all" or (survey == "small" and math.prod(self.stored.shape) <= _SMALL_PIXELS)
        if affordable and not self.options.keep_blank_views:
            self._leave_out_blanks(seen[: self.shape[0]])
        if self.shape[0] != self.planned.views:
            self._order = AngularOrder(self.planned.select_views(self.present), self.sampling.binning), self.present
        stated = self._of_present_views(self.planned)
        if survey != "none" and (inverted := why_inverted(stated, self._uncounted)):
            self.remarks.doubt(inverted)
        if self.options.center == "auto":
            from lfbp_deploy.calibration.fitting import find_axis

            budget = parse_bytes(memory) if memory else math.inf
            column, roll, doubts = find_axis(lambda view: self._corrected(view)[0], stated, budget)
            self.planned = with_axis(self.planned, column, Origin.MEASURED, roll=roll)
            self._choose_correction(self.remarks, axis_is_known=True)
            rolled = "" if roll is None else f", rolled by {roll:.2f} degrees"
            self._on_axis = [f"The axis is at column {self.sampling.stored_column(column):.2f}{rolled}.", *doubts]
            self.remarks.note(self._on_axis[0])
            for doubt in doubts:
                self.remarks.doubt(doubt)
        self.geometry = self._of_present_views(self.planned)
        if unmeasured := why_insufficient(self.geometry):
            self.remarks.doubt(unmeasured)
        if self.options.beam_hardening == "auto":
            self.remarks.note(self.fit_hardening(self.geometry))

    def realigned(self, options: ScanOptions) -> "PreparedScan":
        """A copy with the geometry of these options, which keeps this scan's corrections and open files."""
        scan = copy.copy(self)
        stated = resolve_geometry(self.stored, options, self.sampling, Remarks(), model=self._model).geometry
        scan.planned = self._with_center(stated, options.center)
        scan.geometry = self._of_present_views(scan.planned)
        scan.remarks = replace(
            self.remarks, notes=[each for each in self.remarks.notes if each not in self._on_axis]
        )
        return scan

    def fit_hardening(self, geometry: Geometry) -> str:
        """Fit beam hardening to the still uncorrected views, and read with it from now on. Says what was found."""
        from lfbp_deploy.calibration.hardening import find_hardening

        found, sentence = find_hardening(lambda view: self._corrected(view)[0], geometry)
        self.correction = replace(self.correction, hardening=found or 0.0)
        return sentence

    @property
    def inputs(self) -> list[Path]:
        """Every file and folder that is read."""
        named = [*self.options.paths(), *files_named(self.options.geometry), *calibration_files(self.options)]
        named += files_named(settings_as_keys(self.options.settings))
        named += [view.parent for view in self.stored.view_files[:1]]
        return [self.path, *named, *self.stored.files, *self.stored.view_files]

    def record(self) -> Reading:
        """What a model that is trained from this scan should remember."""
        keys = {
            **{name: getattr(self.sampling, name) for name in _SAMPLING},
            "input": None if self.options.input == "auto" else self.options.input,
            "exposure_flags": [name for name in ("air", "flat", "dark") if getattr(self.options, name)],
            "beam_hardening": self.correction.hardening,
            "paganin": self.options.paganin or 0.0,
            "energy": self.options.energy,
            "distance": self.options.distance,
            "overruled": self._overruled,
        }
        return validate(Reading, keys, "The reading options")

    def provenance(self) -> dict[str, Any]:
        reading, given = dict(vars(self.options)), self.options.geometry
        reading["geometry"] = describe(given) if isinstance(given, Geometry) else given
        return {
            "scan": str(self.path.resolve()),
            "reading": reading,
            "beam_hardening": as_keys(self.correction.hardening),
            "notes": self.remarks.notes,
            "repaired_pixels": self.faults,
        }

    def close(self) -> None:
        self._frames.close()
        self.stored.close()

    def settled_options(self) -> ScanOptions:
        """Options that read this scan again in the same way, with nothing left on `auto`.

        They go with the `planned` geometry.
        """
        kind = (
            "inverted" if self.correction.inverted else "intensity" if self.correction.intensity else "attenuation"
        )
        absent = np.setdiff1d(np.arange(self.planned.views), self.present) * self.sampling.every
        return replace(
            self.options,
            center=None,
            input=kind,
            geometry=None,
            skip=as_skip_ranges(absent.tolist(), self.sampling.every) or None,
            beam_hardening=as_option(self.correction.hardening),
            trust_flat=not self.correction.own_air,
        ).with_absolute_paths()

    def reopener(self) -> Callable[[], "PreparedScan"]:
        """A function that opens this scan on another machine, with all that was measured here."""
        return partial(
            prepare_scan, self.path.resolve(), self.settled_options(), geometry=self.planned, survey="none"
        )

    def fingerprint(self) -> str:
        return self._fingerprint.hexdigest()

    def hash_all_but(self, views: Indices) -> None:
        """Read for the fingerprint what will not pass as these `views` are read."""
        coming = self.present[views] * self.sampling.every
        self._fingerprint.hash_all_but(() if self.options.sinograms else coming)

    def follow(self, grown: Scan, arrived: int) -> None:
        super().follow(self._fingerprint.hashing(grown), arrived)

    def adopt_findings(self, other: "CorrectedViews") -> None:
        assert isinstance(other, PreparedScan)
        super().adopt_findings(other)
        used = (other.present * other.sampling.every).tolist()
        self._fingerprint.views |= {view: other._fingerprint.views[view] for view in used}  # noqa: SLF001

    def digest(self) -> str:
        return self.stamps.digest()


def prepare_scan(
    path: Path,
    options: ScanOptions,
    *,
    model: Model | None = None,
    recipe: Values | None = None,
    geometry: Geometry | None = None,
    survey: Survey = "all",
    memory: str | None = None,
) -> PreparedScan:
    """The finished scan at `path`, which the caller closes."""
    stored = open_stored(path, options)
    try:
        scan = PreparedScan(path, stored, options, model=model, recipe=recipe, geometry=geometry)
        scan.complete(survey, memory=memory)
    except BaseException:
        stored.close()
        raise
    return scan
