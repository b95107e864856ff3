"""Checksums, removal, and checks of free disk space."""

import errno
import hashlib
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from lfbp_core.support.errors import LfbpError

_AS_GOOD_AS_FULL = 2**20  # bytes
_RUNS, _RUN_BYTES = 2048, 2**14


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def sampled_fingerprint(paths: Sequence[Path]) -> str:
    """A SHA-256 of the files' sizes and of 32 MiB that are spread evenly through them. Smaller files count whole.

    It is quick at any size, and can miss a small change. Stored volumes hold it, so it must stay as it is.
    """
    digest = hashlib.sha256()
    runs = max(1, _RUNS // max(1, len(paths)))
    for path in paths:
        with path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            digest.update((size).to_bytes(8))
            stride = max(_RUN_BYTES, size // runs)
            for start in range((stride - _RUN_BYTES) // 2, size, stride):
                file.seek(start)
                digest.update(file.read(_RUN_BYTES))
    return digest.hexdigest()


def byte_size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def _disk_of(target: Path) -> tuple[Path, int]:
    """The nearest folder that exists, and the bytes that are free there."""
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    return folder, shutil.disk_usage(folder).free


def check_space(target: Path, needed: int) -> None:
    folder, free = _disk_of(target)
    if needed > free:
        raise LfbpError(
            f"The disk of {folder} has {byte_size(free)} free, but this needs {byte_size(needed)}. "
            "Free some space, or write to another disk."
        )


def cause_of(error: OSError, target: Path) -> str:
    """Why a write failed. NumPy reports a full disk only as a short write, so ask before anything is removed."""
    with suppress(OSError):
        if error.errno == errno.ENOSPC or (error.errno is None and _disk_of(target)[1] < _AS_GOOD_AS_FULL):
            return "the disk is full. Free some space, or write to another disk"
    return os.strerror(error.errno) if error.errno else str(error)
