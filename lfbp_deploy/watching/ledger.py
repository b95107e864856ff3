"""What `lfbp watch` remembers across a kill: which files went into which output."""

import hashlib
import json
import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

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


@dataclass
class Entry:
    """The record of one scan. It is written before the output, so that every output can be traced to its scan."""

    scan: str
    output: str
    files: Snapshot
    done: bool = False
    doubts: list[str] = field(default_factory=list)

    def still_describes(self, now: Snapshot) -> bool:
        """Whether none of its files has been rewritten or replaced. Some may have been added or removed."""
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

    def done(self, scan: str, now: Snapshot) -> Entry | None:
        """The scan's entry, if its volume was made from files that have not changed since."""
        if (entry := _read(self._path(scan))) is None:
            return None
        # Killed after writing the output, before recording that.
        if not entry.done and (self._outputs / entry.output).exists():
            entry.done = True
            self.write(entry)
        return entry if entry.done and entry.still_describes(now) else None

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
