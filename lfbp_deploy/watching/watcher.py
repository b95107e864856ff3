"""Reconstructs each scan that appears in a folder, unattended."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from lfbp_core import LfbpError, get_backend
from lfbp_core.formats.finding import find_reader
from lfbp_core.support.leftovers import clear_leftovers
from lfbp_core.support.locks import exclusively
from lfbp_core.support.messages import log
from lfbp_deploy.execution.choosing import MethodChoice
from lfbp_deploy.execution.job import Job
from lfbp_deploy.listening import stop_if_cancelled
from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions
from lfbp_deploy.readers.listing import visible
from lfbp_deploy.readers.raw import RAW_SUFFIXES, open_stored
from lfbp_deploy.scans.geometry import parse_settings, states_view_count, values_of_file
from lfbp_deploy.scans.prepared import PreparedScan
from lfbp_deploy.scans.sampling import usual_every
from lfbp_deploy.scans.stacked import StackedScan
from lfbp_deploy.scans.stacking import prepare_scans, scans_at
from lfbp_deploy.watching.additions import gained_images, images_among
from lfbp_deploy.watching.follower import Follower
from lfbp_deploy.watching.ledger import FOLDER, Entry, Ledger, Snapshot, snapshot
from lfbp_deploy.watching.log_file import LogFile
from lfbp_deploy.writers.choosing import stem_for, writer_for
from lfbp_deploy.writers.destination import Slices

_RECHECK_SECONDS = 60  # for scans that are done or have failed
_POLL_SECONDS = 0.25


@dataclass
class _Tracked:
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
        self,
        folder: Path,
        outputs: Path,
        reading: ScanOptions,
        method: MethodOptions,
        options: OutputOptions,
        ending: str = ".tif",
        settle: float = 1.0,
        patience: float = 60.0,
    ) -> None:
        if not folder.is_dir():
            raise LfbpError(f"{folder} is not a folder.")
        if folder.resolve() == outputs.resolve():
            raise LfbpError(
                "The output folder cannot be the watched folder itself: volumes would be taken for scans."
            )
        writer_for(Path(f"volume{ending}"))
        # Check now for mistakes that would fail every scan, while someone is still watching.
        self._choice = MethodChoice(method)
        get_backend(method.backend)
        parse_settings(reading.settings)
        values_of_file(reading)
        self._folder, self._outputs, self._ending = folder, outputs, ending
        self._reading, self._options = reading, options
        self._settle, self._patience = settle, max(patience, settle)
        self._ledger = Ledger(outputs)
        self._tracked: dict[Path, _Tracked] = {}
        self.failures: set[Path] = set()

    def _is_scan(self, path: Path) -> bool:
        ours = self._outputs.resolve().is_relative_to(path.resolve())
        is_raw = bool(self._reading.raw) and path.suffix.lower() in RAW_SUFFIXES
        return not ours and (path.is_dir() or is_raw or find_reader(path) is not None)

    def poll(self, now: float) -> bool:
        """Look once at every scan. Returns whether any is still unfinished."""
        paths = [path for path in visible(self._folder) if path in self._tracked or self._is_scan(path)]
        self._tracked = {path: self._tracked.get(path) or _Tracked() for path in paths}
        for path, tracked in self._tracked.items():
            try:
                stamp = path.stat().st_mtime_ns
            except OSError:
                continue
            if not (tracked.resting and tracked.resting[0] == stamp and now < tracked.resting[1]):
                finished = self._attend(path, tracked, now)
                tracked.resting = (stamp, now + _RECHECK_SECONDS) if finished else None
                tracked.follower = None if finished else tracked.follower
        return any(not tracked.resting for tracked in self._tracked.values())

    def _is_done(self, path: Path, tracked: _Tracked, files: Snapshot) -> bool:
        if (entry := self._ledger.done(path.name, files)) is None or tracked.outdated == entry.output:
            return False
        if files != tracked.harmless and (gained := gained_images(path, entry.files, files, self._reading)):
            tracked.outdated = entry.output
            log.warning(
                "%s has gained %s since %s was made, so it is done again.", path.name, gained[0], entry.output
            )
            return False
        tracked.harmless = files
        return True

    def _attend(self, path: Path, tracked: _Tracked, now: float) -> bool:
        files = snapshot(path)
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
            if len(scans_at([path], self._reading)) > 1:
                tracked.follower = None
                return self._attend_stack(path, tracked, quiet)
            if path.is_dir() and len(settled) != tracked.followed and (tracked.follower or quiet < self._settle):
                tracked.follower = tracked.follower or Follower(path, self._reading, self._choice, self._options)
                tracked.followed = len(settled)
                tracked.follower.advance(files, settled)
            if quiet < self._settle or (tracked.tried and quiet < self._patience):
                return False
            tracked.tried = True
            with closing(open_stored(path, self._reading)) as stored:
                scan = PreparedScan(path, stored, self._reading, model=self._choice.model)
                # If nothing states the number of views, only a long pause shows that the last one has arrived.
                if path.is_dir() and quiet < self._patience and self._may_grow(scan, parts=1):
                    return False
                seen = tracked.follower.glances_for(scan, files) if tracked.follower else ()
                scan.complete(seen=seen, memory=self._options.memory)
                self._reconstruct(Job(scan, self._choice), tracked)
            return True
        except Exception as error:  # whatever one scan does, the next must still be served
            if quiet < self._patience:
                tracked.tried = True
                return False
            complaint = str(error) if isinstance(error, LfbpError) else f"{type(error).__name__}: {error}"
            if complaint != tracked.complaint:
                log.error("%s was not reconstructed: %s", path.name, complaint)
            tracked.complaint = complaint
            self.failures.add(path)
            return True

    def _attend_stack(self, path: Path, tracked: _Tracked, quiet: float) -> bool:
        """A multi-scan is not followed view by view, since its heights are checked against all of its parts."""
        if quiet < self._settle or (tracked.tried and quiet < self._patience):
            return False
        tracked.tried = True
        with closing(
            prepare_scans([path], self._reading, model=self._choice.model, memory=self._options.memory)
        ) as scan:
            assert isinstance(scan, StackedScan)
            # Unless the headers or --heights count the parts, only a long pause shows that the last one is in.
            counted = scan.stored.parts > 1 or self._reading.heights not in (None, "auto")
            if quiet < self._patience and (
                not counted or any(self._may_grow(each, len(scan.parts)) for each in scan.parts)
            ):
                return False
            self._reconstruct(Job(scan, self._choice), tracked)
        return True

    def _may_grow(self, scan: PreparedScan, parts: int) -> bool:
        return scan.stored.may_grow or scan.stored.parts > parts or not self._knows_view_count(scan)

    def _knows_view_count(self, scan: PreparedScan) -> bool:
        model = self._choice.model
        # A scan that fits the model without its --every may be only the start of one that fits with it.
        by_model = model is not None and scan.sampling.every == (self._reading.every or usual_every(model))
        return by_model or states_view_count(scan.stored, self._reading)

    def _reconstruct(self, job: Job, tracked: _Tracked) -> None:
        path = job.scan.path
        stem = path.name if path.is_dir() else path.stem
        output = self._ledger.free_name(path.name, stem_for(stem, self._ending), self._ending)
        parts = job.scan.parts if isinstance(job.scan, StackedScan) else [job.scan]
        files = {
            name: stamp for part in parts for name, stamp in images_among(tracked.files, path, part.stored).items()
        }
        entry = Entry(path.name, output.name, files)
        self._ledger.write(entry)
        log.info("Starting %s.", path.name)
        destination, guard = job.destination(output, self._options), partial(_check_unchanged, entry, path)
        volume = tracked.follower.volume_for(parts[0], tracked.files) if tracked.follower else None
        if volume is None:
            tracked.follower = None
            job.run(destination, guard)
        else:
            job.announce()
            log.info("Its views were back-projected as they arrived.")
            destination.check_space()
            job.write(destination, Slices.of(volume), guard)
        entry.done = True
        self._ledger.write(entry)
        self.failures.discard(path)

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
                while self._poll_despite_outages(once) or not once:
                    stop_if_cancelled()
                    time.sleep(min(_POLL_SECONDS, self._settle or math.inf))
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


def _check_unchanged(entry: Entry, path: Path) -> None:
    if not entry.still_describes(snapshot(path)):
        raise LfbpError("its files changed while it was being read.")
