"""Reads a scan's views as line integrals, and counts what was repaired in them."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from lfbp_core import Geometry, Scan
from lfbp_core.support.arrays import Float32, Indices
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.formats.readers.frames import glance, glanced_rows
from lfbp_deploy.pipeline.bands import Band, Corrected
from lfbp_deploy.pipeline.corrections import Beside, Correction
from lfbp_deploy.pipeline.neighbours import AngularOrder
from lfbp_deploy.pipeline.repairs import report_air, report_repairs
from lfbp_deploy.pipeline.sampling import Sampling
from lfbp_deploy.pipeline.stored_frames import AnyFrame, StoredFrames

Result = TypeVar("Result")
_THREADED_PIXELS = 2**13  # on smaller views, threads would only wait for each other
_LARGE_PIXELS = 2**16


class CorrectedViews:
    """`PreparedScan` sets these attributes.

    planned: the geometry of every view that `--every` chooses. present: those of them that are used.
    _order: the neighbours in angle among some of the planned views, and which views those are.
    """

    planned: Geometry
    present: Indices
    correction: Correction
    _order: tuple[AngularOrder, Indices]

    def __init__(self, stored: Scan, sampling: Sampling) -> None:
        self.sampling, self._frames, self._share_read = sampling, StoredFrames(stored, sampling.transpose), 1.0
        self.faults: Counter[str] = Counter()
        self.air_levels: list[float] = []
        self._lock = threading.Lock()

    @property
    def shape(self) -> tuple[int, int, int]:
        return (len(self.present), *self.sampling.shape[1:])

    def _beside(self, view: int, read: Callable[[int], AnyFrame]) -> Beside:
        """The neighbours in angle of one of the `planned` views."""
        order, members = self._order
        at = int(np.searchsorted(members, view))
        return Beside((members[order.beside(at)] * self.sampling.every).tolist(), read, order.reach(at))

    def _corrected(self, view: int, band: Correction | None = None) -> Corrected:
        planned, read = int(self.present[view]), self._frames.on_demand if band else self._frames.whole
        index = planned * self.sampling.every
        return (band or self.correction)(read(index), index, partial(self._beside, planned, read))

    def _uncounted(self, views: Indices) -> Float32:
        """As `read`, without counting the repairs, since these views are read again."""
        return np.stack([self._corrected(view)[0] for view in views])

    def _for_each(self, work: Callable[[int], Result], count: int, *, in_part: bool) -> list[Result]:
        """in_part: `work` needs few rows. Reading those is mostly Python's work, which threads cannot share."""
        threaded = self.shape[1] * self.shape[2] >= _THREADED_PIXELS and not (in_part and self._frames.reads_rows)
        return parallel_map(work, range(count)) if threaded else [work(at) for at in range(count)]

    def glances(self, views: Sequence[int] | Indices) -> list[Float32]:
        indices = self.present[list(views)] * self.sampling.every
        region = glanced_rows(self.sampling.kept[0]), self.sampling.region[1]
        return self._for_each(
            lambda at: glance(self._frames.on_demand(int(indices[at]))[region]), len(indices), in_part=True
        )

    def read_ahead(self, views: range) -> None:
        """Start to fetch the first of these views in the background: as many as take half their final memory."""
        if (stored := math.prod(self.sampling.turned)) >= _LARGE_PIXELS:
            count = 2 * len(views) * math.prod(self.shape[1:]) // (stored * self._frames.pixel_bytes)
            self._frames.read_ahead((self.present[views.start : views.stop][:count] * self.sampling.every).tolist())

    def read(self, views: Sequence[int] | Indices, rows: slice | None = None) -> Float32:
        """Line integrals `(len(views), rows, columns)`, of all rows or of a run of them."""
        height = rows.stop - rows.start if rows else self.shape[1]
        result = np.empty((len(views), height, self.shape[2]), dtype=np.float32)
        band = rows and Band(rows, self.correction, self.sampling, self._corrected)
        self._share_read = band.share if band else 1.0
        is_thin = self._share_read < min(1, _LARGE_PIXELS / math.prod(self.shape[1:]))

        def fill(at: int) -> tuple[Counter[str], float | None]:
            result[at], faults, air = (band or self._corrected)(int(views[at]))
            return faults, air

        findings = self._for_each(fill, len(views), in_part=is_thin)
        with self._lock:
            for faults, air in findings:
                self.faults += faults
                self.air_levels += [air] if air else []
        return result

    def follow(self, grown: Scan, arrived: int) -> None:
        """Read from a later look at a scan that is still growing, of which the first `arrived` views are whole."""
        self._frames = StoredFrames(grown, self.sampling.transpose, arrived * self.sampling.every)
        self.present = np.arange(self.planned.views)

    def adopt_findings(self, other: "CorrectedViews") -> None:
        self.faults, self.air_levels = other.faults, other.air_levels

    def take_faults(self) -> Counter[str]:
        """The faults since the last call."""
        with self._lock:
            faults, self.faults = self.faults, Counter()
        return faults

    @property
    def pixels_read(self) -> int:
        """In all views, before binning, if each is read like the latest."""
        return math.ceil(self._share_read * self.shape[0] * math.prod(self.sampling.unbinned))

    def report_faults(self) -> None:
        report_repairs(self.faults, self.pixels_read)
        report_air([] if self.correction.flats else self.air_levels)
