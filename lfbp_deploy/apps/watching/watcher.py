"""Reconstructs each scan that appears in a folder, unattended."""

import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lfbp_core import LfbpError
from lfbp_core.formats.finding import find_reader
from lfbp_core.support.leftovers import clear_leftovers
from lfbp_core.support.listening import stop_if_cancelled
from lfbp_core.support.locks import exclusively
from lfbp_core.support.messages import log, noting_findings
from lfbp_deploy.apps.watching.arrival import Arrival, Watch
from lfbp_deploy.apps.watching.confinement import leads_out
from lfbp_deploy.apps.watching.ledger import FOLDER, Ledger
from lfbp_deploy.apps.watching.log_file import LogFile
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.status import Status
from lfbp_deploy.formats.readers.listing import visible
from lfbp_deploy.formats.readers.raw import RAW_SUFFIXES

_POLL_SECONDS = 0.25
_REST_PER_SCAN, _LONGEST_REST = 2, 60  # seconds between two looks at all files of a finished scan


class _Rest(NamedTuple):
    """A finished scan is left alone `until` then, unless its own time of change differs."""

    changed: int
    until: float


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
        if not (0 <= settle < math.inf and 0 <= patience < math.inf):
            raise LfbpError("--settle and --patience take a number of seconds, from 0 on.")
        self._folder = folder
        self._outputs = outputs
        self._setups = setups
        self._ledger = Ledger(outputs)
        self._status = Status(folder, outputs)
        self._watch = Watch(folder, outputs, self._ledger, self._status, settle, max(patience, settle))
        self._arrivals: dict[str, Arrival] = {}
        self._resting: dict[str, _Rest] = {}

    @property
    def failures(self) -> list[Path]:
        return sorted(arrival.path for arrival in self._arrivals.values() if arrival.complaint)

    def _scans_in(self, folder: Path) -> Iterator[Arrival]:
        outputs = self._outputs.resolve()
        for path in visible(folder):
            name = path.relative_to(self._folder)
            if name.as_posix() in self._arrivals:
                yield self._arrivals[name.as_posix()]
                continue
            is_inside = not leads_out(path, self._folder)
            if is_inside and path.is_dir() and self._setups.holds_scans(name) and path.resolve() != outputs:
                yield from self._scans_in(path)
            elif not outputs.is_relative_to(os.path.realpath(path)):
                setup = self._setups.for_scan(name)
                is_raw = bool(setup.reading.raw) and path.suffix.lower() in RAW_SUFFIXES
                if not is_inside or path.is_dir() or is_raw or find_reader(path) is not None:
                    self._status.add(name.as_posix())
                    yield Arrival(name.as_posix(), setup, self._watch)

    def _attend(self, arrival: Arrival, now: float) -> None:
        try:
            changed = arrival.path.stat().st_mtime_ns
        except OSError:  # it has just gone, or is a broken link
            self._resting[arrival.name] = _Rest(0, now)
            return
        rest = self._resting.get(arrival.name)
        if rest and rest.changed == changed and now < rest.until:
            return
        self._resting.pop(arrival.name, None)
        with noting_findings():
            if arrival.attend(now):
                seconds = min(_REST_PER_SCAN * len(self._arrivals), _LONGEST_REST)
                self._resting[arrival.name] = _Rest(changed, now + seconds)

    def poll(self, now: float) -> bool:
        """Look once at every scan. Returns whether any is still unfinished."""
        self._arrivals = {arrival.name: arrival for arrival in self._scans_in(self._folder)}
        self._resting = {name: rest for name, rest in self._resting.items() if name in self._arrivals}
        self._status.problem = ""
        self._status.forget_all_but(self._arrivals)
        for name in self._ledger.asked_again(self._arrivals):
            self._arrivals[name].start_again()
            self._resting.pop(name, None)
            self._ledger.clear_request(name)
        for arrival in self._arrivals.values():
            self._attend(arrival, now)
        self._status.write()
        return len(self._resting) < len(self._arrivals)

    def _poll_despite_outages(self, once: bool) -> bool:
        try:
            return self.poll(time.monotonic())
        except (LfbpError, OSError) as error:  # a network share that has dropped out usually comes back
            is_new = str(error) != self._status.problem
            self._status.problem = str(error)
            self._status.write()
            if once:
                raise
            if is_new:
                log.error("%s The watcher goes on as soon as it can.", error)
            return True

    def run(self, once: bool) -> None:
        """With `once`, return when every scan that is there has been done or has failed."""
        (self._outputs / FOLDER).mkdir(parents=True, exist_ok=True)
        log_file = LogFile(self._outputs / "watch.log")
        log.addHandler(log_file)
        try:
            taken = f"Another `lfbp watch` is already writing to {self._outputs}."
            with exclusively(self._outputs / FOLDER / "lock", taken):
                clear_leftovers(self._outputs)
                clear_leftovers(self._outputs / FOLDER)
                log.info("Watching %s.", self._folder)
                try:
                    while self._poll_despite_outages(once) or not once:
                        stop_if_cancelled()
                        time.sleep(min(_POLL_SECONDS, self._watch.settle or math.inf))
                finally:
                    self._status.write(running=False)
        finally:
            log.removeHandler(log_file)
            log_file.close()


def ask_again(folder: Path, outputs: Path, scan: str) -> None:
    """Have the watcher of these folders make a scan again, now or when it next runs. `scan` is as in its status."""
    name = Path(scan.replace("\\", "/"))
    if name.is_absolute() or not name.parts or ".." in name.parts or not os.path.lexists(folder / name):
        raise LfbpError(f"There is no scan '{scan}' in {folder}. Give its name within that folder.")
    Ledger(outputs).ask_again(name.as_posix())
