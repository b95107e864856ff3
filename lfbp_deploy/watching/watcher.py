"""Reconstructs each scan that appears in a folder, unattended."""

import math
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from lfbp_core import LfbpError
from lfbp_core.formats.finding import find_reader
from lfbp_core.support.leftovers import clear_leftovers
from lfbp_core.support.locks import exclusively
from lfbp_core.support.messages import log, noted_warnings, noting_warnings
from lfbp_deploy.execution.job import Job
from lfbp_deploy.listening import stop_if_cancelled
from lfbp_deploy.readers.listing import visible
from lfbp_deploy.readers.raw import RAW_SUFFIXES, open_stored
from lfbp_deploy.scans.geometry import states_view_count
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.scans.sampling import usual_every
from lfbp_deploy.scans.stacked import StackedScan
from lfbp_deploy.scans.stacking import prepare_scans, scans_at
from lfbp_deploy.watching.additions import gained_images, images_among
from lfbp_deploy.watching.follower import Follower
from lfbp_deploy.watching.ledger import FOLDER, Entry, Ledger, Snapshot, snapshot
from lfbp_deploy.watching.log_file import LogFile
from lfbp_deploy.watching.notice import DOUBTFUL, write_notice
from lfbp_deploy.watching.setups import Setup, Setups
from lfbp_deploy.watching.status import Status
from lfbp_deploy.writers.choosing import stem_for
from lfbp_deploy.writers.destination import Destination, Slices

_RECHECK_SECONDS = 60  # for scans that are done or have failed
_POLL_SECONDS = 0.25


@dataclass
class _Tracked:
    name: str  # its path from the watched folder
    setup: Setup
    files: Snapshot = field(default_factory=dict)
    changed: dict[str, float] = field(default_factory=dict)  # when we last saw each file differ
    follower: Follower | None = None
    followed: int = -1  # how many files had settled when the follower last looked
    tried: bool = False
    resting: tuple[int, float] | None = None  # the entry's own time of change, and when to look again
    complaint: str = ""
    harmless: Snapshot = field(default_factory=dict)  # files that are known to add nothing to its volume
    outdated: str = ""  # a volume that lacks some of its images


class Watcher:
    """settle: seconds for which a file must stay unchanged. patience: the same, before a scan counts as bad."""

    def __init__(
        self, folder: Path, outputs: Path, setups: Setups, settle: float = 1.0, patience: float = 60.0
    ) -> None:
        if not folder.is_dir():
            raise LfbpError(f"{folder} is not a folder.")
        if folder.resolve() == outputs.resolve():
            raise LfbpError(
                "The output folder cannot be the watched folder itself: volumes would be taken for scans."
            )
        self._folder, self._outputs, self._setups = folder, outputs, setups
        self._settle, self._patience = settle, max(patience, settle)
        self._ledger, self._status = Ledger(outputs), Status(folder, outputs)
        self._tracked: dict[Path, _Tracked] = {}
        self.failures: set[Path] = set()

    def _scans_in(self, folder: Path) -> Iterator[tuple[Path, _Tracked]]:
        outputs = self._outputs.resolve()
        for path in visible(folder):
            name = path.relative_to(self._folder)
            if path in self._tracked:
                yield path, self._tracked[path]
            elif path.is_dir() and self._setups.holds_scans(name) and path.resolve() != outputs:
                yield from self._scans_in(path)
            elif not outputs.is_relative_to(path.resolve()):
                setup = self._setups.for_scan(name)
                is_raw = bool(setup.reading.raw) and path.suffix.lower() in RAW_SUFFIXES
                if path.is_dir() or is_raw or find_reader(path) is not None:
                    self._status.add(name.as_posix())
                    yield path, _Tracked(name.as_posix(), setup)

    def poll(self, now: float) -> bool:
        """Look once at every scan. Returns whether any is still unfinished."""
        self._tracked = dict(self._scans_in(self._folder))
        self._status.forget_all_but({tracked.name for tracked in self._tracked.values()})
        for path, tracked in self._tracked.items():
            try:
                stamp = path.stat().st_mtime_ns
            except OSError:
                continue
            if not (tracked.resting and tracked.resting[0] == stamp and now < tracked.resting[1]):
                with noting_warnings():
                    finished = self._attend(path, tracked, now)
                if not finished:
                    self._status.set(tracked.name, "waiting")
                tracked.resting = (stamp, now + _RECHECK_SECONDS) if finished else None
                tracked.follower = None if finished else tracked.follower
        self._status.write()
        return any(not tracked.resting for tracked in self._tracked.values())

    def _is_done(self, path: Path, tracked: _Tracked, files: Snapshot) -> bool:
        if (entry := self._ledger.done(tracked.name, files)) is None or tracked.outdated == entry.output:
            return False
        if files != tracked.harmless and (gained := gained_images(path, entry.files, files, tracked.setup.reading)):
            tracked.outdated = entry.output
            log.warning(
                "%s has gained %s since %s was made, so it is done again.", tracked.name, gained[0], entry.output
            )
            return False
        tracked.harmless = files
        self._show_done(entry)
        return True

    def _attend(self, path: Path, tracked: _Tracked, now: float) -> bool:
        files = snapshot(path)
        reading, choice, options = tracked.setup.reading, tracked.setup.choice, tracked.setup.options
        if not tracked.follower and self._is_done(path, tracked, files):
            return True
        if files != tracked.files or not tracked.changed:
            tracked.changed = {
                name: tracked.changed[name] if tracked.files.get(name) == files[name] else now for name in files
            }
            tracked.changed[""], tracked.files, tracked.tried, tracked.complaint = now, files, False, ""
            tracked.followed = -1
        quiet = now - tracked.changed[""]
        settled = {name for name, since in tracked.changed.items() if now - since >= self._settle}
        try:
            if len(scans_at([path], reading)) > 1:
                tracked.follower = None
                return self._attend_stack(path, tracked, quiet)
            if path.is_dir() and len(settled) != tracked.followed and (tracked.follower or quiet < self._settle):
                tracked.follower = tracked.follower or Follower(path, reading, choice, options)
                tracked.followed = len(settled)
                tracked.follower.advance(files, settled)
            if quiet < self._settle or (tracked.tried and quiet < self._patience):
                return False
            tracked.tried = True
            with closing(open_stored(path, reading)) as stored:
                scan = PreparedScan(path, stored, reading, model=choice.model)
                # If nothing states the number of views, only a long pause shows that the last one has arrived.
                if path.is_dir() and quiet < self._patience and _may_grow(scan, tracked.setup, parts=1):
                    return False
                seen = tracked.follower.glances_for(scan, files) if tracked.follower else ()
                scan.complete(seen=seen, memory=options.memory)
                self._reconstruct(Job(scan, choice), tracked)
            return True
        except Exception as error:  # whatever one scan does, the next must still be served
            if quiet < self._patience:
                tracked.tried = True
                return False
            complaint = str(error) if isinstance(error, LfbpError) else f"{type(error).__name__}: {error}"
            if complaint != tracked.complaint:
                log.error("%s was not reconstructed: %s", tracked.name, complaint)
            tracked.complaint = complaint
            self.failures.add(path)
            self._status.set(tracked.name, "failed", reasons=[complaint])
            return True

    def _attend_stack(self, path: Path, tracked: _Tracked, quiet: float) -> bool:
        """A multi-scan is not followed view by view, since its heights are checked against all of its parts."""
        if quiet < self._settle or (tracked.tried and quiet < self._patience):
            return False
        tracked.tried = True
        reading, choice, options = tracked.setup.reading, tracked.setup.choice, tracked.setup.options
        with closing(prepare_scans([path], reading, model=choice.model, memory=options.memory)) as scan:
            assert isinstance(scan, StackedScan)
            # Unless the headers or --heights count the parts, only a long pause shows that the last one is in.
            counted = scan.stored.parts > 1 or reading.heights not in (None, "auto")
            if quiet < self._patience and (
                not counted or any(_may_grow(each, tracked.setup, len(scan.parts)) for each in scan.parts)
            ):
                return False
            self._reconstruct(Job(scan, choice), tracked)
        return True

    def _destination(self, job: Job, tracked: _Tracked, entry: Entry, mark: str = "") -> Destination:
        path, setup = job.scan.path, tracked.setup
        stem = stem_for(path.name if path.is_dir() else path.stem, setup.ending) + mark
        output = self._ledger.free_name(tracked.name, Path(tracked.name).with_name(stem).as_posix(), setup.ending)
        entry.output = output.relative_to(self._outputs).as_posix()
        self._ledger.write(entry)
        return job.destination(output, setup.options)

    def _judge(self, path: Path, tracked: _Tracked, entry: Entry, destination: Destination) -> None:
        """At the last moment, when all warnings are in. So a volume never appears without its notice."""
        if not entry.still_describes(snapshot(path)):
            raise LfbpError("its files changed while it was being read.")
        entry.doubts = destination.preview.doubts = tracked.setup.doubts_among(noted_warnings())
        self._ledger.write(entry)
        write_notice(destination.path, entry.doubts)

    def _reconstruct(self, job: Job, tracked: _Tracked) -> None:
        path = job.scan.path
        parts = job.scan.parts if isinstance(job.scan, StackedScan) else [job.scan]
        files = {
            name: stamp for part in parts for name, stamp in images_among(tracked.files, path, part.stored).items()
        }
        entry = Entry(tracked.name, "", files)
        log.info("Starting %s.", tracked.name)
        self._status.set(tracked.name, "working")
        self._status.write()
        destination = self._destination(job, tracked, entry)
        volume = tracked.follower.volume_for(parts[0], tracked.files) if tracked.follower else None
        with ExitStack() as working:
            if volume is None:
                tracked.follower = None
                slices = working.enter_context(job.reconstructed(destination))
            else:
                job.announce()
                log.info("Its views were back-projected as they arrived.")
                destination.check_space()
                job.report()
                slices = Slices.of(volume)
            if job.method.consistency and not job.method.consistency.explains_scan:
                destination = self._destination(job, tracked, entry, f"_{DOUBTFUL}")
            job.write(destination, slices, partial(self._judge, path, tracked, entry, destination))
        entry.done = True
        self._ledger.write(entry)
        self._show_done(entry)
        if entry.doubts:
            log.warning("%s is DOUBTFUL. Read its warnings before anyone relies on %s.", tracked.name, entry.output)
        self.failures.discard(path)

    def _show_done(self, entry: Entry) -> None:
        self._status.set(entry.scan, "doubtful" if entry.doubts else "done", entry.output, entry.doubts)

    def run(self, once: bool) -> None:
        """With `once`, return when every scan that is there has been done or has failed."""
        (self._outputs / FOLDER).mkdir(parents=True, exist_ok=True)
        diary = LogFile(self._outputs / "watch.log")
        log.addHandler(diary)
        try:
            taken = f"Another `lfbp watch` is already writing to {self._outputs}."
            with exclusively(self._outputs / FOLDER / "lock", taken):
                clear_leftovers(self._outputs)
                clear_leftovers(self._outputs / FOLDER)
                log.info("Watching %s.", self._folder)
                try:
                    while self._poll_despite_outages(once) or not once:
                        stop_if_cancelled()
                        time.sleep(min(_POLL_SECONDS, self._settle or math.inf))
                finally:
                    self._status.write(running=False)
        finally:
            log.removeHandler(diary)
            diary.close()

    def _poll_despite_outages(self, once: bool) -> bool:
        try:
            return self.poll(time.monotonic())
        except LfbpError as error:  # a network share that has dropped out usually comes back
            if once:
                raise
            log.error("%s Trying again in %d s.", error, _RECHECK_SECONDS)
            time.sleep(_RECHECK_SECONDS)
            return True


def _may_grow(scan: PreparedScan, setup: Setup, parts: int) -> bool:
    model = setup.choice.model
    # A scan that fits the model without its --every may be only the start of one that fits with it.
    by_model = model is not None and scan.sampling.every == (setup.reading.every or usual_every(model))
    knows_view_count = by_model or states_view_count(scan.stored, setup.reading)
    return scan.stored.may_grow or scan.stored.parts > parts or not knows_view_count
