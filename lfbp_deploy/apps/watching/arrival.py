"""One scan in the watched folder, from its first file to its volume."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lfbp_core import LfbpError, Scan
from lfbp_core.support.messages import log, noted_findings
from lfbp_deploy.apps.watching.changes import Change, change_since, entry_for
from lfbp_deploy.apps.watching.confinement import check_within, open_within
from lfbp_deploy.apps.watching.follower import Follower
from lfbp_deploy.apps.watching.ledger import Entry, Ledger, Snapshot, checksum_of_snapshot, snapshot
from lfbp_deploy.apps.watching.setups import Setup
from lfbp_deploy.apps.watching.status import Status
from lfbp_deploy.apps.watching.verdicts import analysis_of
from lfbp_deploy.apps.watching.withdrawal import withdraw
from lfbp_deploy.engine.reconstruction import Reconstruction
from lfbp_deploy.formats.writers.choosing import stem_for
from lfbp_deploy.formats.writers.destination import Destination
from lfbp_deploy.formats.writers.notice import DOUBTFUL
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.geometry import states_view_count
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.sampling import usual_every
from lfbp_deploy.pipeline.setting_up import completed, described, surveyed
from lfbp_deploy.pipeline.stacking import prepare_scan, scans_at


class Watch(NamedTuple):
    """What all scans of one watcher share.

    settle: seconds for which a file must stay unchanged. patience: the same, before a scan counts as bad.
    """

    folder: Path
    outputs: Path
    ledger: Ledger
    status: Status
    settle: float
    patience: float


class Arrival:
    """`name` is its path from the watched folder. `complaint` says why it has failed, if it has."""

    def __init__(self, name: str, setup: Setup, watch: Watch) -> None:
        self.name = name
        self.path = watch.folder / name
        self.complaint = ""
        self._setup = setup
        self._watch = watch
        self._files: Snapshot = {}
        self._changed: dict[str, float] = {}  # when each file was last seen to differ, and under "" when any was
        self._follower: Follower | None = None
        self._followed = -1  # how many files had settled when the follower last looked
        self._is_tried = False  # with the files as they are now
        self._earlier_volume = ""  # that of another scan, which had this name before

    def attend(self, now: float) -> bool:
        """Do what can be done at the time `now`. Returns whether the scan is done or has failed."""
        quiet = self._watch.patience
        try:
            check_within([self.path], self._watch.folder)
            self._look(now)
            quiet = now - self._changed[""]
            is_finished = (not self._follower and self._is_done(quiet)) or self._advance(now, quiet)
        except Exception as error:  # whatever one scan does, the next must still be served
            self._is_tried = True
            is_finished = quiet >= self._watch.patience
            if is_finished:
                self._fail(str(error) if isinstance(error, LfbpError) else f"{type(error).__name__}: {error}")
        if is_finished:
            self._follower = None
        else:
            self._watch.status.set(self.name, "waiting")
        return is_finished

    def start_again(self) -> None:
        if entry := self._watch.ledger.done(self.name):
            self._withdraw(entry, "someone has asked for it again")
        self._is_tried = False
        self.complaint = ""

    def _fail(self, complaint: str) -> None:
        if complaint != self.complaint:
            log.error("%s was not reconstructed: %s", self.name, complaint)
        self.complaint = complaint
        self._watch.status.set(self.name, "failed", reasons=[complaint])

    def _look(self, now: float) -> None:
        files = snapshot(self.path)
        if files != self._files or not self._changed:
            self._changed = {
                name: self._changed[name] if self._files.get(name) == files[name] else now for name in files
            }
            self._changed[""] = now
            self._files = files
            self._followed = -1
            self._is_tried = False
            self.complaint = ""

    @contextmanager
    def _open_parts(self) -> Iterator[Sequence[Scan]]:
        reading = self._setup.reading
        with ExitStack() as opened:
            parts = (open_within(path, reading, self._watch.folder) for path in scans_at([self.path], reading))
            yield [opened.enter_context(closing(part)) for part in parts]

    def _is_done(self, quiet: float) -> bool:
        """Whether it has a volume that still holds. One that no longer does is withdrawn."""
        ledger = self._watch.ledger
        seen = checksum_of_snapshot(self._files)
        entry = ledger.done(self.name)
        if entry is None or entry.output == self._earlier_volume:
            return False
        if entry.seen != seen:
            may_wait = quiet < self._watch.patience
            change = change_since(entry, self.path, self._files, self._open_parts, may_wait=may_wait)
            if change is Change.ANOTHER_SCAN:
                self._earlier_volume = entry.output
                return False
            if change is not Change.NONE:
                self._withdraw(entry, f"the scan {self.name} is no longer the same: {change.value}")
                return False
            entry.seen = seen
            ledger.write(entry)
        self._show_done(entry)
        return True

    def _withdraw(self, entry: Entry, why: str) -> None:
        if entry.output != self._earlier_volume:
            withdraw(self._watch.outputs / entry.output, why, entry.doubts)
            self._watch.ledger.forget(self.name)

    def _advance(self, now: float, quiet: float) -> bool:
        """Returns whether the volume has been made."""
        settle, patience = self._watch.settle, self._watch.patience
        is_stack = len(scans_at([self.path], self._setup.reading)) > 1
        if is_stack:  # its heights are checked against all of its parts, so it is not followed view by view
            self._follower = None
        elif self.path.is_dir() and (self._follower or quiet < settle):
            self._follow({name for name, since in self._changed.items() if now - since >= settle})
        if quiet < settle or (self._is_tried and quiet < patience):
            return False
        self._is_tried = True
        return self._try_stack(quiet < patience) if is_stack else self._try_single(quiet < patience)

    def _follow(self, settled: set[str]) -> None:
        if len(settled) != self._followed:
            self._follower = self._follower or Follower(self.path, self._setup, self._watch.folder)
            self._followed = len(settled)
            self._follower.advance(self._files, settled)

    def _may_grow(self, scan: Acquisition, parts: int) -> bool:
        """If nothing states the number of views, only a long pause shows that the last one has arrived."""
        reading = self._setup.reading
        model = self._setup.choice.model
        # A scan that fits the model without its --every may be only the start of one that fits with it.
        by_model = model is not None and scan.sampling.every == (reading.every or usual_every(model))
        by_format = scan.path.suffix.lower() == ".npy"  # nothing can be appended to one
        knows_view_count = by_model or by_format or states_view_count(scan.stored, scan.options)
        return scan.stored.may_grow or scan.stored.parts > parts or not knows_view_count

    def _try_single(self, may_wait: bool) -> bool:
        setup = self._setup
        with closing(open_within(self.path, setup.reading, self._watch.folder)) as stored:
            scan = described(self.path, stored, setup.reading, model=setup.choice.model)
            if may_wait and self._may_grow(scan, parts=1):
                return False
            seen = self._follower.summaries_for(scan, self._files) if self._follower else ()
            scan = completed(surveyed(scan, seen=seen), setup.options.memory)
            scan = self._follower.with_early_values(scan, self._files) if self._follower else scan
            self._reconstruct(Reconstruction(PreparedScan.of(scan, setup.reading), setup.choice))
        return True

    def _try_stack(self, may_wait: bool) -> bool:
        reading = self._setup.reading
        choice = self._setup.choice
        memory = self._setup.options.memory
        with (
            self._open_parts(),
            closing(prepare_scan([self.path], reading, model=choice.model, memory=memory)) as scan,
        ):
            # Unless the headers or --heights count the parts, only a long pause shows that the last one is in.
            is_counted = scan.parts[0].stored.parts > 1 or reading.heights not in (None, "auto")
            if may_wait and (not is_counted or any(self._may_grow(part, len(scan.parts)) for part in scan.parts)):
                return False
            self._reconstruct(Reconstruction(scan, choice))
        return True

    def _destination(self, reconstruction: Reconstruction, entry: Entry, mark: str = "") -> Destination:
        ending, ledger = self._setup.ending, self._watch.ledger
        stem = stem_for(self.path.name if self.path.is_dir() else self.path.stem, ending) + mark
        output = ledger.free_name(self.name, Path(self.name).with_name(stem).as_posix(), ending)
        entry.output = output.relative_to(self._watch.outputs).as_posix()
        ledger.write(entry)
        return reconstruction.destination(output, self._setup.options)

    def _judge(self, entry: Entry) -> list[str]:
        """At the last moment, when all warnings are in. So a volume never appears without its notice."""
        if not entry.still_describes(snapshot(self.path)):
            raise LfbpError("its files changed while it was being read.")
        entry.doubts = [f"{each} [{each.code}]" for each in noted_findings() if not self._setup.accepts(each)]
        self._watch.ledger.write(entry)
        return entry.doubts

    def _reconstruct(self, reconstruction: Reconstruction) -> None:
        entry = entry_for(
            self.name, self.path, self._files, [part.files.scan for part in reconstruction.scan.parts]
        )
        log.info("Starting %s.", self.name)
        self._watch.status.set(self.name, "working")
        self._watch.status.write()
        destination = self._destination(reconstruction, entry)
        self._earlier_volume = ""
        streamed = self._follower.volume_for(reconstruction.scan, self._files) if self._follower else None
        self._follower = None
        with ExitStack() as working:
            if streamed is None:
                slices = working.enter_context(reconstruction.reconstructed(destination))
            else:
                reconstruction.announce()
                log.info("Its views were back-projected as they arrived.")
                destination.check_space()
                reconstruction.report()
                slices = streamed
            if reconstruction.method.consistency and not reconstruction.method.consistency.explains_scan:
                destination = self._destination(reconstruction, entry, f"_{DOUBTFUL}")
            reconstruction.write(destination, slices, partial(self._judge, entry))
        entry.done = True
        self._watch.ledger.write(entry)
        self._show_done(entry)
        if entry.doubts:
            log.warning("%s is DOUBTFUL. Read its warnings before anyone relies on %s.", self.name, entry.output)

    def _show_done(self, entry: Entry) -> None:
        self.complaint = ""
        outputs, status = self._watch.outputs, self._watch.status
        if self._setup.analysis is not None and entry.analysis is None and (outputs / entry.output).exists():
            status.set(self.name, "working")
            status.write()
            entry.analysis = analysis_of(outputs, entry.output, self._setup)
            self._watch.ledger.write(entry)
        status.set(self.name, "doubtful" if entry.doubts else "done", entry.output, entry.doubts, entry.analysis)
