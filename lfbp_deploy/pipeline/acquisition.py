"""One scan's files, with their geometry and their list of corrections. `setting_up.py` makes one."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from lfbp_core import Geometry, LfbpError, Scan
from lfbp_core.geometry.keys import Values
from lfbp_core.loading import files_named
from lfbp_core.model.manifest import Model, recorded_reading
from lfbp_core.model.stored import Reading
from lfbp_core.support.arrays import Array, Float32, Indices
from lfbp_core.support.schema import validate
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.formats.readers.frames import block_means, summarised_rows
from lfbp_deploy.formats.writers.destination import states_lengths
from lfbp_deploy.options.forms import settings_as_keys
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.chain import Chain, region_of
from lfbp_deploy.pipeline.changes import Change
from lfbp_deploy.pipeline.correction import Correction, ViewCorrection, of_kind
from lfbp_deploy.pipeline.corrections.air import AirLevel
from lfbp_deploy.pipeline.corrections.bad_pixels import DEAD
from lfbp_deploy.pipeline.corrections.beam_hardening import BeamHardening, Stated, as_option
from lfbp_deploy.pipeline.corrections.input_kind import InputKind
from lfbp_deploy.pipeline.geometry import only_views
from lfbp_deploy.pipeline.neighbours import Neighbourhood
from lfbp_deploy.pipeline.omitted import as_skip_ranges
from lfbp_deploy.pipeline.reference_frames import reference_files
from lfbp_deploy.pipeline.repairs import Tally
from lfbp_deploy.pipeline.sampling import Sampling
from lfbp_deploy.pipeline.scan_files import ScanFiles
from lfbp_deploy.pipeline.stored_frames import StoredFrames
from lfbp_deploy.pipeline.view import Region, View

Result = TypeVar("Result")
_THREADED_PIXELS = 2**13  # on smaller views, threads would only wait for each other
_LARGE_PIXELS = 2**16


@dataclass(frozen=True, kw_only=True, eq=False)
class Acquisition:
    """stored: the scan in `files`, view by view even if they hold sinograms.
    asked: the user's options. options: those, with what was detected, or taken from the model or the folder.
    model, recipe: further sources of geometry.
    planned: the geometry of every view that --every chooses. present: those of them that are used.
    overruled: what the scan states, where a file or a flag says otherwise.
    verdict: of the check of the geometry. changes: the values that it has replaced.
    remarks: sentences and findings for the user, by the stage that made them.
    """

    path: Path
    files: ScanFiles
    stored: Scan
    frames: StoredFrames
    asked: ScanOptions
    options: ScanOptions
    sampling: Sampling
    model: Model | None
    recipe: Values | None
    planned: Geometry
    present: Indices
    overruled: dict[str, Any]
    verdict: str = "not checked"
    changes: tuple[Change, ...] = ()
    corrections: tuple[Correction, ...] = ()
    remarks: dict[str, list[str]] = field(default_factory=dict)

    @cached_property
    def geometry(self) -> Geometry:
        """That of the views that `read` gives."""
        return self.planned if len(self.present) == self.planned.views else only_views(self.planned, self.present)

    @cached_property
    def tallies(self) -> dict[int, Tally]:
        """For each view that has been read, of the most rows that were. So nothing is counted twice."""
        return {}

    @property
    def all_remarks(self) -> list[str]:
        return [remark for remarks in self.remarks.values() for remark in remarks]

    @property
    def recorded(self) -> Reading:
        """How the model's own scan was read."""
        return recorded_reading(self.model)

    @property
    def in_mm(self) -> bool:
        """Whether the geometry's lengths are known to be millimetres. A plugin's reader may state any unit."""
        states_mm = self.stored.unit == "mm" or not self.stored.geometry.keys() - {"angles"}
        by_model = self.model is not None and states_lengths(self.model.geometry) and self.options.geometry is None
        return by_model or (states_mm and states_lengths(self.planned))

    @property
    def input_kind(self) -> str:
        found = of_kind(InputKind, self.corrections)
        return found.kind if found else self.options.input

    @property
    def measures_air(self) -> bool:
        found = of_kind(AirLevel, self.corrections)
        return found is not None and found.level is None

    @property
    def hardening(self) -> Stated:
        found = of_kind(BeamHardening, self.corrections)
        return found.stated if found else 0.0

    @property
    def streamed(self) -> tuple[Correction, ...]:
        """The corrections before the first one that needs every view."""
        return tuple(takewhile(lambda each: isinstance(each, ViewCorrection), self.corrections))

    @cached_property
    def _neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.geometry, self.present * self.sampling.every, self.sampling.binning)

    def chain(self, source: Callable[[int, Region], Array], corrections: Sequence[Correction]) -> Chain:
        whole = region_of(self.sampling.turned)
        return Chain(source, whole, self.sampling.stored_region(), self._neighbourhood).then(corrections)

    def _for_each(self, work: Callable[[int], Result], count: int, *, few_rows: bool) -> list[Result]:
        """Reading a few rows is mostly Python's work, which threads cannot share."""
        is_small = math.prod(self.sampling.shape[1:]) < _THREADED_PIXELS
        if is_small or (few_rows and self.frames.reads_rows):
            return [work(at) for at in range(count)]
        return parallel_map(work, range(count))

    def read(
        self, views: Sequence[int] | Indices, rows: slice | None = None, through: Sequence[Correction] | None = None
    ) -> Float32:
        """Line integrals `(len(views), rows, columns)`, of all rows or of a run of them.

        through: the corrections to apply, if not all. Those that need every view are passed over.
        """
        _, height, width = self.sampling.shape
        rows = rows or slice(0, height)
        result = np.empty((len(views), rows.stop - rows.start, width), dtype=np.float32)
        corrections = self.corrections if through is None else through
        whole = self.chain(self.frames.from_whole, corrections)
        band = self.chain(self.frames.from_rows, corrections)
        region = self.sampling.stored_region(rows)
        is_band = result.shape[1] < height and all(each.needs.halo < height for each in whole.corrections)

        def tally(view: View, count: int) -> None:
            pixels = count * width * math.prod(self.sampling.binning)
            if view.index not in self.tallies or self.tallies[view.index].pixels < pixels:
                self.tallies[view.index] = Tally(pixels, +view.repairs, view.air)

        def fill(at: int) -> None:
            index = int(self.present[views[at]]) * self.sampling.every
            if is_band:
                with suppress(LfbpError):  # the band alone may have no usable pixel
                    view = band.read(index, region)
                    if view.repairs.total() - view.repairs[DEAD] < width:  # more are filled in from further away
                        result[at] = view.values
                        return tally(view, min(height, result.shape[1] + 2 * band.halo))
            view = whole.read(index, whole.kept)
            result[at] = view.values[rows]
            return tally(view, height)

        self._for_each(fill, len(views), few_rows=is_band and result[0].size < _LARGE_PIXELS)
        return result

    def read_view(self, view: int) -> Float32:
        return self.read([view])[0]

    def summaries(self, views: Sequence[int]) -> list[Float32]:
        """The `block_means` of these views as they are stored."""
        indices = (self.present[list(views)] * self.sampling.every).tolist()
        region = summarised_rows(self.sampling.kept[0]), self.sampling.region[1]
        return self._for_each(
            lambda at: block_means(self.frames.from_rows(indices[at], region)), len(indices), few_rows=True
        )

    def read_ahead(self, views: range) -> None:
        """Start to fetch the first of these views in the background: as many as take half their final memory."""
        pixels = math.prod(self.sampling.turned)
        if pixels >= _LARGE_PIXELS:
            count = 2 * len(views) * math.prod(self.sampling.shape[1:]) // (pixels * self.frames.dtype.itemsize)
            self.frames.read_ahead((self.present[views.start : views.stop][:count] * self.sampling.every).tolist())

    @property
    def inputs(self) -> list[Path]:
        """Every file and folder that is read."""
        named = [*self.options.paths(), *files_named(self.options.geometry), *reference_files(self.options)]
        named += files_named(settings_as_keys(self.options.set))
        named += [view.parent for view in self.stored.view_files[:1]]
        return [self.path, *named, *self.stored.files, *self.stored.view_files]

    def record(self) -> Reading:
        """What a model that is trained from this scan should remember."""
        options = self.options
        keys = {
            **{
                name: getattr(options, name) for name in ("transpose", "crop", "bin", "every", "energy", "distance")
            },
            "input": None if options.input == "auto" else options.input,
            "exposure_flags": [name for name in ("air", "flat", "dark") if getattr(options, name)],
            "beam_hardening": self.hardening,
            "paganin": options.paganin or 0.0,
            "unit": options.unit if options.paganin and not self.in_mm else None,
            "overruled": self.overruled,
        }
        return validate(Reading, keys, "The reading options")

    def settled_options(self) -> ScanOptions:
        """Options that read this scan again in the same way, with nothing left on `auto`.

        They go with the `planned` geometry.
        """
        absent = np.setdiff1d(np.arange(self.planned.views), self.present) * self.sampling.every
        settled = replace(
            self.options,
            center=None,
            trust_geometry=True,
            input=self.input_kind,
            geometry=None,
            unit=None if self.in_mm else self.options.unit or self.recorded.unit,
            skip=as_skip_ranges(absent.tolist(), self.sampling.every) or None,
            beam_hardening=as_option(self.hardening),
            trust_flat=not self.measures_air,
        )
        return settled.with_absolute_paths()

    def close(self) -> None:
        self.frames.close()
        self.stored.close()
