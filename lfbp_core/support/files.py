"""Output that is either whole or absent."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lfbp_core.support.errors import LfbpError

PARTIAL = ".partial"


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def byte_size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        with suppress(OSError):
            path.unlink()


def partial_name(target: Path) -> Path:
    return target.with_name(f".{target.name[:80]}.{secrets.token_hex(4)}{PARTIAL}")


def check_target(target: Path, overwrite: bool, marker: str | None = None, inputs: Iterable[Path] = ()) -> None:
    """Refuse an output that would destroy something. A folder is ours to replace only if it holds `marker`."""
    for path in (*inputs, Path.cwd()):
        if path.resolve().is_relative_to(target.resolve()):
            raise LfbpError(f"The output {target} would replace {path}, which is in use. Choose another name.")
    if not target.exists() or (marker and target.is_dir() and not any(target.iterdir())):
        return
    if target.is_dir() and not (marker and (target / marker).is_file()):
        raise LfbpError(f"{target} is a folder that this command did not write. Choose another name.")
    if not overwrite:
        raise LfbpError(f"{target} already exists. Choose another name, or add --overwrite.")


def check_space(target: Path, needed: int) -> None:
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise LfbpError(
            f"The disk of {folder} has {byte_size(free)} free, but this needs {byte_size(needed)}. "
            "Free some space, or write to another disk."
        )


def _flush(path: Path) -> None:
    """Without this, a power cut could keep the new name and lose the data."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())


def _move_into_place(partial: Path, target: Path) -> None:
    if not target.exists() or (target.is_file() and partial.is_file()):
        partial.replace(target)
        return
    old = target.replace(partial_name(target))
    try:
        partial.replace(target)
    except BaseException:
        old.replace(target)
        raise
    remove(old)


@contextmanager
def staged(target: Path, overwrite: bool, marker: str | None = None, inputs: Iterable[Path] = ()) -> Iterator[Path]:
    """A temporary path that becomes `target` if the block succeeds. With a `marker`, it is a new folder."""
    check_target(target, overwrite, marker, inputs)
    partial = partial_name(target.resolve())
    try:
        partial.parent.mkdir(parents=True, exist_ok=True)
        if marker:
            partial.mkdir()
        yield partial
        _flush(partial)
        check_target(target, overwrite, marker)
        _move_into_place(partial, target.resolve())
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise LfbpError(f"Cannot write {target}: {cause}. Nothing was left half written.") from error
    finally:
        remove(partial)
