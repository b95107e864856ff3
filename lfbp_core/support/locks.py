"""Keeps a second process out, where the disk allows that. The system frees a lock when its process dies."""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.files import cause_of, remove
from lfbp_core.support.messages import log

_ANY_USER = 0o666  # a lock file that one user's killed process left must not stop the next user
_LONGEST_RENAMING = 30.0  # seconds


def _has_locks(beside: Path) -> bool:
    """Whether the disk supports locks. Some shares report every lock as taken, so this tries one on a new file."""
    probe = beside.with_name(f"{beside.name}-{secrets.token_hex(4)}")
    try:
        probe.touch()
    except OSError as error:
        raise LfbpError(f"Cannot write in {beside.parent}: {cause_of(error, beside)}.") from error
    try:
        with FileLock(probe, timeout=0, fallback_to_soft=False):
            return True
    except (OSError, NotImplementedError):
        return False
    finally:
        remove(probe)


def _acquire(lock: FileLock, path: Path, when_taken: str, patience: float) -> None:
    try:
        lock.acquire(timeout=0)
    except (OSError, NotImplementedError):
        if not _has_locks(path):
            return
        try:
            lock.acquire(timeout=patience)
        except OSError as error:
            raise LfbpError(when_taken if isinstance(error, Timeout) else f"Cannot lock {path}: {error}") from error


@contextmanager
def _locked(path: Path, when_taken: str, patience: float) -> Iterator[bool]:
    """Gives False on a disk that has no locks."""
    lock = FileLock(path, mode=_ANY_USER, fallback_to_soft=False)
    _acquire(lock, path, when_taken, patience)
    try:
        yield lock.is_locked
    finally:
        remove(path)  # while it is still held; filelock sees that a file which it waited for has gone
        lock.release()


@contextmanager
def exclusively(path: Path, when_taken: str) -> Iterator[None]:
    """Hold the lock file `path`. `when_taken` is the error's message if another process holds it."""
    with _locked(path, when_taken, patience=0) as is_locked:
        if not is_locked:
            log.warning(
                "The disk of %s has no file locks, so nothing stops a second lfbp from writing there. "
                "Start only one.",
                path.parent,
            )
        yield


@contextmanager
def renaming_in(folder: Path) -> Iterator[bool]:
    """Wait until no other lfbp is renaming files in `folder`. Gives False on a disk that has no locks."""
    when_taken = f"Another lfbp has been renaming files in {folder} for too long."
    with _locked(folder / ".lfbp-lock", when_taken, _LONGEST_RENAMING) as is_locked:
        yield is_locked
