"""Filters and back-projects a folder's views while the scanner is still writing it.

This assumes that the finished scan will have the geometry and corrections that it seems to have now. `volume_for`
checks that. If anything has changed, the scan is reconstructed again from its files.
"""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.messages import log, noting_warnings
from lfbp_core.support.threads import chunks
from lfbp_deploy.apps.watching.confinement import open_within
from lfbp_deploy.apps.watching.ledger import Snapshot, name_within
from lfbp_deploy.apps.watching.setups import Setup
from lfbp_deploy.engine.budget import budget_bytes
from lfbp_deploy.engine.job import Job
from lfbp_deploy.engine.work import Work
from lfbp_deploy.methods.stream import ViewStream
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.prepared import PreparedScan

_LEAST_VIEWS = 3  # fewer files do not show which of a folder's images are the views
_GROUP, _LARGE_GROUPS = 8, 10


_Signed = list[tuple[Path, list[int]]]


def _needing_every_view(reading: ScanOptions) -> str | None:
    flags = {
        "--rings": reading.rings,
        "--skip": reading.skip,
        "--sinograms": reading.sinograms,
        "--center auto": reading.center == "auto",
        "--beam-hardening auto": reading.beam_hardening == "auto",
    }
    return next((flag for flag, given in flags.items() if given), None)


class Follower:
    def __init__(self, folder: Path, setup: Setup, watched: Path) -> None:
        self._folder, self._watched = folder, watched
        self._reading, self._choice, self._options = setup.reading, setup.choice, setup.options
        self._scan: PreparedScan | None = None
        self._stream: ViewStream | None = None
        self._used_views: _Signed = []
        self._used_others: _Signed = []
        self._glances: list[Float32] = []
        self._group, self._least = _GROUP, 1
        self._declined = False

    def _signed(self, paths: Sequence[Path], files: Snapshot) -> _Signed:
        return [(path, files.get(name_within(self._folder, path), [])) for path in paths]

    def _still_valid(self, scan: Scan, every: int, files: Snapshot) -> bool:
        views = scan.view_files[::every][: len(self._used_views)]
        return (self._used_views, self._used_others) == (
            self._signed(views, files),
            self._signed(scan.files, files),
        )

    def advance(self, files: Snapshot, settled: set[str]) -> None:
        """Take in the views that have stopped changing."""
        if self._declined:
            return
        # An error here usually means a half-written file. If it lasts, the attempt on the whole scan reports it.
        # Its warnings are given, and noted, when the finished scan is read.
        with (
            suppress(LfbpError),
            noting_warnings(),
            closing(open_within(self._folder, self._reading, self._watched)) as scan,
        ):
            if len(scan.view_files) < _LEAST_VIEWS or scan.gap:
                return
            if not (self._scan and self._still_valid(scan, self._scan.sampling.every, files)):
                self._start(scan, files)
            if self._scan and self._stream:
                waiting = scan.view_files[:: self._scan.sampling.every][
                    len(self._used_views) : self._scan.geometry.views
                ]
                ready = list(takewhile(lambda path: name_within(self._folder, path) in settled, waiting))
                # A view that needs a neighbour which has not settled fails, and is tried again later.
                self._scan.follow(scan, len(self._used_views) + len(ready))
                if len(ready) < min(self._least, self._scan.geometry.views - len(self._used_views)):
                    return
                for run in chunks(len(ready), self._group):
                    indices = range(len(self._used_views), len(self._used_views) + len(ready[run]))
                    self._stream.add(indices, self._scan.read(indices))
                    self._glances += self._scan.glances(indices)
                    self._used_views += self._signed(ready[run], files)

    def _start(self, scan: Scan, files: Snapshot) -> None:
        self._scan = self._stream = None
        self._used_views, self._glances, self._used_others = [], [], self._signed(scan.files, files)
        if flag := _needing_every_view(self._reading):
            self._decline(f"{flag} needs every view")
            return
        reading = replace(self._reading, sinograms=False)  # the first few views cannot show otherwise
        prepared = PreparedScan(self._folder, scan, reading, model=self._choice.model)
        job = Job(prepared, self._choice)
        if job.method.needs_every_view:
            self._decline(f"{job.method.name} needs every view")
            return
        work = Work(job.scan, job.method, budget_bytes(self._options.memory), self._folder)
        if not work.space.plan.holds_volume:
            self._decline("its volume is larger than the memory budget")
            return
        self._scan, self._stream = prepared, ViewStream(job.method)
        # A GPU copies the whole volume back after each group, and two stages gain nothing from a few views.
        if work.on_gpu or work.approximates:
            self._group = self._least = min(work.space.plan.group, ceil_div(job.geometry.views, _LARGE_GROUPS))

    def _decline(self, reason: str) -> None:
        self._declined = True
        log.info(
            "%s cannot be done view by view, as %s. It will be done when it is complete.", self._folder.name, reason
        )

    def glances_for(self, scan: PreparedScan, files: Snapshot) -> list[Float32]:
        """What was seen of the first views, so that they need not be read again to find blank ones."""
        same = self._scan and self._scan.options == scan.options
        return self._glances if same and self._still_valid(scan.stored, scan.sampling.every, files) else []

    def volume_for(self, scan: PreparedScan, files: Snapshot) -> Float32 | None:
        """The volume, if what was streamed is exactly what the finished `scan` would give."""
        early = self._scan
        if early is None or self._stream is None or self._stream.missing:
            return None
        same = (
            early.options == scan.options
            and self._still_valid(scan.stored, scan.sampling.every, files)
            and early.correction.same_as(scan.correction)
            and early.geometry.volume == scan.geometry.volume
            and np.array_equal(early.geometry.vectors, scan.geometry.vectors)
        )
        if not same:
            return None
        scan.adopt_findings(early)
        return self._stream.finish()
