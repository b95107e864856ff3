"""What `lfbp watch` remembers across a kill: which files went into which output."""

import hashlib
import json
import os
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from lfbp_core.support.leftovers import finish_replacing
from lfbp_core.support.staging import staged

Snapshot = dict[str, list[int]]  # for each file: size and time of change
FOLDER = ".lfbp-watch"


def name_within(scan: Path, path: Path) -> str:
    """The key of a file in the snapshot of `scan`. A file outside the scan gets a key that no snapshot has."""
    return path.relative_to(scan).as_posix() if path.is_relative_to(scan) else ""


def snapshot(scan: Path) -> Snapshot:
    """The scan's files, by their path within it."""
    files = {}
    paths = (
        [Path(folder, name) for folder, _, names in os.walk(scan) for name in names] if scan.is_dir() else [scan]
    )
    for path in paths:
        try:
            status = path.stat()
        except OSError:  # renamed since it was listed
            continue
        if not path.name.startswith("."):
            files[name_within(scan, path)] = [status.st_size, status.st_mtime_ns]
    return files


def checksum_of_snapshot(files: Snapshot) -> str:
    return hashlib.sha256(json.dumps(files, sort_keys=True).encode()).hexdigest()


@dataclass
class Entry:
    """The record of one scan. It is written before the output, so that every output can be traced to its scan.

    files, headers: those that were read, with the images among the first.
    seen: the checksum of the latest snapshot that is known to give this volume.
    beside_views: the checksum of its flats, its darks and what its header states.
    view_checksums: a few views' numbers and checksums, by which the scan is known again.
    analysis: the volume's verdict, a summary and the report's path, once it has been analysed.
    """

    scan: str
    output: str
    files: Snapshot
    done: bool = False
    doubts: list[str] = field(default_factory=list)
    headers: Snapshot = field(default_factory=dict)
    seen: str = ""
    beside_views: str = ""
    view_checksums: list[tuple[int, str]] = field(default_factory=list)
    analysis: dict[str, str | None] | None = None

    def still_describes(self, now: Snapshot) -> bool:
        """Whether none of its images has been rewritten or replaced. Some may have been added or removed."""
        shared = self.files.keys() & now.keys()
        return bool(shared or not now) and all(self.files[name] == now[name] for name in shared)


def _read(path: Path) -> Entry | None:
    try:
        return Entry(**json.loads(path.read_text(encoding="ascii")))
    except (OSError, ValueError, TypeError):
        return None


class Ledger:
    def __init__(self, outputs: Path) -> None:
        self._outputs = outputs

    def _path(self, scan: str) -> Path:
        return self._outputs / FOLDER / f"{hashlib.sha256(os.fsencode(scan)).hexdigest()[:24]}.json"

    def write(self, entry: Entry) -> None:
        with staged(self._path(entry.scan), overwrite=True) as path:
            path.write_text(json.dumps(asdict(entry)), encoding="ascii")

    def done(self, scan: str) -> Entry | None:
        """The scan's entry, if a volume has been made under its name."""
        entry = _read(self._path(scan))
        if entry and not entry.done:  # the watcher may have been killed just as the volume took its place
            finish_replacing((self._outputs / entry.output).parent)
            if not (self._outputs / entry.output).exists():
                return None
            entry.done = True
            self.write(entry)
        return entry

    def forget(self, scan: str) -> None:
        self._path(scan).unlink(missing_ok=True)

    def _request(self, scan: str) -> Path:
        return self._path(scan).with_suffix(".again")

    def ask_again(self, scan: str) -> None:
        """Any process may ask, and the watcher takes it up at its next look."""
        self._request(scan).parent.mkdir(parents=True, exist_ok=True)
        self._request(scan).touch()

    def asked_again(self, scans: Iterable[str]) -> list[str]:
        requests = set((self._outputs / FOLDER).glob("*.again"))
        return [scan for scan in scans if self._request(scan) in requests] if requests else []

    def clear_request(self, scan: str) -> None:
        self._request(scan).unlink(missing_ok=True)

    def free_name(self, scan: str, stem: str, ending: str) -> Path:
        """A name for the output that no other scan has claimed, so that one scan's volume never passes for
        another's.
        """
        entries = filter(None, map(_read, (self._outputs / FOLDER).glob("*.json")))
        claimed = {entry.output.lower() for entry in entries if entry.done or entry.scan != scan}
        names = (f"{stem}{f'-{count}' if count > 1 else ''}{ending}" for count in range(1, 10**6))
        return next(
            path for name in names if name.lower() not in claimed and not (path := self._outputs / name).exists()
        )
