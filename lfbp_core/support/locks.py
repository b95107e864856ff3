"""Keeps a second process out of a folder, where the disk allows that."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.files import cause_of, remove
from lfbp_core.support.messages import log


def _has_locks(beside: Path) -> bool:
    """Whether the disk supports locks. Some shares report every lock as taken, so this tries one on a new file."""
    probe = beside.with_name(f"{beside.name}-{secrets.token_hex(4)}")
    try:
        probe.touch()
    except OSError as error:
        raise LfbpError(f"Cannot write in {beside.parent}: {cause_of(error, beside)}.") from error
    try:
        with FileLock(probe, timeout=0):
            return True
    except (OSError, NotImplementedError):
        return False
    finally:
        remove(probe)


@contextmanager
def exclusively(path: Path, when_taken: str) -> Iterator[None]:
    """Hold the lock file `path`. `when_taken` is the error's message if another process holds it."""
    lock = FileLock(path, timeout=0)
    try:
        lock.acquire()
    except (OSError, NotImplementedError) as error:
        if _has_locks(path):
            raise LfbpError(when_taken if isinstance(error, Timeout) else f"Cannot lock {path}: {error}") from error
        log.warning(
            "The disk of %s has no file locks, so nothing stops a second lfbp from writing there. Start only one.",
            path.parent,
        )
    try:
        yield
    finally:
        lock.release()
