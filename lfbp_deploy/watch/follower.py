"""Filters and back-projects a folder's views while the scanner is still writing it.

This is a wager that the finished scan will look as it does now. `volume_for` checks, and if anything has
changed, the scan is simply done again from its files.
"""

from pathlib import Path

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.formats.finding import read_scan
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import log
from lfbp_deploy.execution.budget import budget_bytes
from lfbp_deploy.execution.job import Job
from lfbp_deploy.methods.reconstructor import LoadedModel, ViewStream
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions
from lfbp_deploy.readers.folders import ViewFiles
from lfbp_deploy.watch.ledger import Snapshot

_LEAST_VIEWS = 3  # fewer files do not show which of a folder's images are the views
_GROUP = 8


class Follower:
    def __init__(
        self,
        folder: Path,
        reading: ScanOptions,
        method: MethodOptions,
        model: LoadedModel | None,
        options: OutputOptions,
    ) -> None:
        self._folder, self._reading, self._method, self._model, self._options = (
            folder,
            reading,
            method,
            model,
            options,
        )
        self._job: Job | None = None
        self._stream: ViewStream | None = None
        self._used: list[tuple[Path, list[int]]] = []
        self._calibration: list[tuple[Path, list[int]]] = []
        self._declined = False

    def _signature(self, path: Path, files: Snapshot) -> list[int]:
        return files.get(path.relative_to(self._folder).as_posix(), [])

    def _obstacle(self, job: Job) -> str | None:
        if reason := job.why_not_in_pieces:
            return f"{reason} every view"
        if self._reading.center == "auto" or self._reading.rings:
            return f"{'--rings' if self._reading.rings else '--center auto'} needs every view"
        if job.slab_work(budget_bytes(self._options.memory), self._folder)[1] < job.geometry.volume.shape[0]:
            return "its volume is larger than the memory budget"
        return None

    def _still_valid(self, views: ViewFiles, files: Snapshot) -> bool:
        paths = views.paths[:: self._reading.every]
        return self._used == [(path, self._signature(path, files)) for path in paths[: len(self._used)]]

    def advance(self, files: Snapshot, settled: set[str]) -> None:
        """Take in the views that have stopped changing."""
        if self._declined:
            return
        try:
            scan = read_scan(self._folder)
            views = scan.read_view
            if not isinstance(views, ViewFiles) or len(views.paths) < _LEAST_VIEWS:
                return
            if self._job and not (
                self._still_valid(views, files)
                and self._calibration == [(path, self._signature(path, files)) for path in views.calibration]
            ):
                self._job = None
            if self._job is None:
                self._calibration = [(path, self._signature(path, files)) for path in views.calibration]
                self._start(Job(self._folder, self._reading, self._method, self._model, scan))
            if self._job is None or self._stream is None:
                return
            self._job.scan.follow(scan)
            waiting = views.paths[:: self._reading.every][len(self._used) : self._job.geometry.views]
            ready = next(
                (at for at, path in enumerate(waiting) if path.relative_to(self._folder).as_posix() not in settled),
                len(waiting),
            )
            for start in range(0, ready, _GROUP):
                paths = waiting[start : min(start + _GROUP, ready)]
                indices = range(len(self._used), len(self._used) + len(paths))
                self._stream.add(indices, self._job.scan.read(indices))
                self._used += [(path, self._signature(path, files)) for path in paths]
        except LfbpError:  # half-written so far; if it stays so, the attempt on the whole scan says why
            return

    def _start(self, job: Job) -> None:
        self._stream, self._used = None, []
        if reason := self._obstacle(job):
            self._declined = True
            log.info(
                "%s cannot be done view by view, as %s. It will be done when it is complete.",
                self._folder.name,
                reason,
            )
        elif job.reconstructor:
            self._job, self._stream = job, job.reconstructor.stream()

    def volume_for(self, job: Job, files: Snapshot) -> Float32 | None:
        """The volume, if what was streamed is exactly what `job` would compute."""
        early, views = self._job, job.scan.scan.read_view
        if early is None or self._stream is None or self._stream.missing or not isinstance(views, ViewFiles):
            return None
        same = (
            self._still_valid(views, files)
            and early.scan.correction.same_as(job.scan.correction)
            and early.geometry.volume == job.geometry.volume
            and np.array_equal(early.geometry.vectors, job.geometry.vectors)
        )
        if not same:
            return None
        job.scan.adopt_findings(early.scan)
        return self._stream.finish()
