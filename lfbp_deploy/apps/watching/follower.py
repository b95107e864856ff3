"""Filters and back-projects a folder's views while the scanner is still writing it.

This assumes that the finished scan will have the geometry and corrections that it seems to have now. They are
measured once on the way, and the work starts over if they differ. `volume_for` checks them against the whole scan.
If anything has changed, the scan is reconstructed again from its files.
"""

from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.messages import log, noting_findings
from lfbp_core.support.threads import chunks
from lfbp_deploy.apps.watching.confinement import open_within
from lfbp_deploy.apps.watching.first_views import SHARE, measured_on, with_early_values
from lfbp_deploy.apps.watching.ledger import Snapshot, name_within
from lfbp_deploy.apps.watching.setups import Setup
from lfbp_deploy.engine.runner import Runner
from lfbp_deploy.methods.stream import ViewStream
from lfbp_deploy.options.budget import budget_bytes
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.correction import are_the_same, kinds_in_order
from lfbp_deploy.pipeline.corrections.stripes import Stripes
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.repairs import Tally
from lfbp_deploy.pipeline.scan_files import ScanFiles
from lfbp_deploy.pipeline.setting_up import described, fitted
from lfbp_deploy.pipeline.stored_frames import StoredFrames

_LEAST_VIEWS = 3  # fewer files do not show which of a folder's images are the views
_GROUP, _LARGE_GROUPS = 8, 10


_Stamped = list[tuple[Path, list[int]]]


@dataclass(frozen=True)
class _Progress:
    """What has been made of the first views, and the files that went into it."""

    scan: Acquisition
    stream: ViewStream
    least_group: int
    other_files: _Stamped
    is_measured: bool = False
    view_files: _Stamped = field(default_factory=list)
    summaries: list[Float32] = field(default_factory=list)
    tallies: dict[int, Tally] = field(default_factory=dict)
    checksums: dict[int, str] = field(default_factory=dict)


def _needing_every_view(reading: ScanOptions) -> str | None:
    flags = {
        "--skip": reading.skip,
        "--sinograms": reading.sinograms,
        "--center auto": reading.center == "auto",
        "--beam-hardening auto": reading.beam_hardening == "auto",
    }
    return next((flag for flag, given in flags.items() if given), None)


def _give_the_same(one: Acquisition, other: Acquisition) -> bool:
    return (
        one.options == other.options
        and are_the_same(one.corrections, other.corrections)
        and one.geometry.volume == other.geometry.volume
        and np.array_equal(one.geometry.vectors, other.geometry.vectors)
    )


class Follower:
    def __init__(self, folder: Path, setup: Setup, watched: Path) -> None:
        self._folder = folder
        self._watched = watched
        self._setup = setup
        self._progress: _Progress | None = None
        self._declined = False

    def _stamped(self, paths: Sequence[Path], files: Snapshot) -> _Stamped:
        return [(path, files.get(name_within(self._folder, path), [])) for path in paths]

    def _valid_progress(self, stored: Scan, files: Snapshot) -> _Progress | None:
        """What has been done, unless a file that went into it has changed."""
        done = self._progress
        if done is None or done.other_files != self._stamped(stored.files, files):
            return None
        views = stored.view_files[:: done.scan.sampling.every][: len(done.view_files)]
        return done if done.view_files == self._stamped(views, files) else None

    def advance(self, files: Snapshot, settled: set[str]) -> None:
        """Take in the views that have stopped changing."""
        if self._declined:
            return
        # An error here usually means a half-written file. If it lasts, the attempt on the whole scan reports it.
        # Its warnings are given, and noted, when the finished scan is read.
        with (
            suppress(LfbpError),
            noting_findings(),
            closing(open_within(self._folder, self._setup.reading, self._watched)) as stored,
        ):
            if len(stored.view_files) < _LEAST_VIEWS or stored.gap:
                return
            self._progress = self._valid_progress(stored, files)
            self._progress = self._progress or self._start(stored, files)
            if self._progress is None:
                return
            paths = stored.view_files[:: self._progress.scan.sampling.every][: self._progress.scan.geometry.views]
            arrived = list(takewhile(lambda path: name_within(self._folder, path) in settled, paths))
            self._progress = self._measured(self._progress, stored, files, len(arrived))
            if self._progress:
                self._add_views(self._progress, stored, files, arrived)

    def _grown(self, scan: Acquisition, stored: Scan, views: int) -> Acquisition:
        """With that many views to read. One that needs a neighbour beyond them fails, and is tried again later."""
        files = ScanFiles(self._folder, stored, scan.options)
        frames = StoredFrames(files.watched, scan.sampling.transpose, views * scan.sampling.every)
        return replace(scan, files=files, frames=frames)

    def _measured(self, done: _Progress, stored: Scan, files: Snapshot, arrived: int) -> _Progress | None:
        count, views = len(done.view_files), done.scan.geometry.views
        if done.is_measured or not SHARE * views <= count < views:
            return done
        with suppress(LfbpError):  # the whole scan may yet be explained
            budget = budget_bytes(self._setup.options.memory)
            scan = measured_on(self._grown(done.scan, stored, arrived), count, budget)
            if not _give_the_same(scan, done.scan):
                again = self._begun(scan, stored, files)
                return again and replace(again, is_measured=True)
        return replace(done, is_measured=True)

    def _add_views(self, done: _Progress, stored: Scan, files: Snapshot, arrived: list[Path]) -> None:
        first = len(done.view_files)
        ready = arrived[first:]
        if len(ready) < min(done.least_group, done.scan.geometry.views - first):
            return
        scan = self._grown(done.scan, stored, len(arrived))
        for run in chunks(len(ready), max(_GROUP, done.least_group)):
            views = range(first + run.start, first + run.stop)
            done.stream.add(views, scan.read(views))
            done.summaries.extend(scan.summaries(views))
            done.view_files.extend(self._stamped(ready[run], files))
            done.tallies.update(scan.tallies)
            done.checksums.update(scan.files.checksums)

    def _start(self, stored: Scan, files: Snapshot) -> _Progress | None:
        setup = self._setup
        flag = _needing_every_view(setup.reading)
        if flag:
            return self._decline(f"{flag} needs every view")
        reading = replace(setup.reading, sinograms=False)  # the first few views cannot show otherwise
        scan = described(self._folder, stored, reading, model=setup.choice.model)
        names = {kind.name for kind in kinds_in_order()} - {Stripes.name}  # those show only in many views
        return self._begun(fitted(scan, only=names), stored, files)

    def _begun(self, scan: Acquisition, stored: Scan, files: Snapshot) -> _Progress | None:
        setup = self._setup
        views = PreparedScan.of(scan, scan.asked).views
        method = setup.choice.method_for(scan.geometry)
        if views.deferred:
            return self._decline(f"the correction '{views.deferred[0].name}' needs every view")
        if method.needs_every_view:
            return self._decline(f"{method.name} needs every view")
        runner = Runner(views, method, budget_bytes(setup.options.memory), self._folder)
        if not runner.space.plan.holds_volume:
            return self._decline("its volume is larger than the memory budget")
        # A GPU copies the whole volume back after each group, and two stages gain nothing from a few views.
        large_group = min(runner.space.plan.group, ceil_div(scan.geometry.views, _LARGE_GROUPS))
        least_group = large_group if runner.on_gpu or runner.approximates else 1
        return _Progress(scan, ViewStream(method), least_group, self._stamped(stored.files, files))

    def _decline(self, reason: str) -> _Progress | None:
        self._declined = True
        log.info(
            "%s cannot be done view by view, as %s. It will be done when it is complete.", self._folder.name, reason
        )
        return None

    def summaries_for(self, scan: Acquisition, files: Snapshot) -> list[Float32]:
        """What was seen of the first views, so that they need not be read again to find blank ones."""
        done = self._valid_progress(scan.stored, files)
        return done.summaries if done and done.scan.options == scan.options else []

    def with_early_values(self, scan: Acquisition, files: Snapshot) -> Acquisition:
        done = self._valid_progress(scan.stored, files)
        return with_early_values(scan, done.scan) if done and not done.stream.missing else scan

    def volume_for(self, scan: PreparedScan, files: Snapshot) -> Float32 | None:
        """The volume, if what was streamed is exactly what the finished `scan` would give."""
        [final] = scan.parts
        done = self._valid_progress(final.stored, files)
        if done is None or done.stream.missing or not _give_the_same(done.scan, final):
            return None
        final.tallies.update(done.tallies)
        final.files.checksums.update(done.checksums)
        return done.stream.finish_with(scan.views.noise)
