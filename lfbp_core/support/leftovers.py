"""Hidden folders for work in progress. Each is named after its process, so another can clear up after a kill."""

import hashlib
import os
import platform
import re
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from lfbp_core.support.files import remove
from lfbp_core.support.messages import log

KEEP = ".finished"  # a folder that holds this file holds a result, and is never cleared
_OWNER = ".owner"
_NAME = re.compile(r"\.(?P<output>.+?)\.(?:(?P<host>[0-9a-f]{6})-(?P<process>\d{1,9})-)?[0-9a-f]{8}\.partial")
_NAME_LETTERS = 40  # the output's whole name follows inside, and Windows allows 260 for a path
_named: set[Path] = set()


@cache
def _host() -> str:
    """Containers may share a host's name while each numbers its processes anew."""
    numbering = 0
    with suppress(OSError):
        numbering = Path("/proc/self/ns/pid").stat().st_ino
    return hashlib.sha256(f"{platform.node()} {numbering}".encode(errors="replace")).hexdigest()[:6]


def _new_name(target: Path) -> Path:
    owner = f"{_host()}-{os.getpid()}-{secrets.token_hex(4)}"
    return target.with_name(f".{target.name[:_NAME_LETTERS]}.{owner}.partial")


def _start_times(process: int) -> list[float]:
    """By the clock, and since boot. Setting the clock changes one of them, and which depends on the system."""
    import psutil

    started = psutil.Process(process).create_time()
    return [started, started - psutil.boot_time()]


def _is_alive(process: int, started: Callable[[], Iterable[Any]]) -> bool:
    """Process numbers are reused, so the recorded start times have to match too."""
    import psutil

    try:
        pairs = zip(map(float, started()), _start_times(process), strict=True)
        return min(abs(then - now) for then, now in pairs) < 1.5
    except (OSError, ValueError, psutil.Error):
        return bool(psutil.pid_exists(process))


def _is_in_use(folder: Path, process: int) -> bool:
    """Whether the process that made a folder is still running."""
    return _is_alive(process, lambda: (folder / _OWNER).read_text(encoding="ascii").split())


def this_process() -> list[Any]:
    """Plain values by which `may_be_running` knows it again."""
    return [_host(), os.getpid(), *_start_times(os.getpid())]


def may_be_running(record: Sequence[Any]) -> bool:
    """Another machine's process cannot be checked."""
    host, process, *started = record
    return bool(host != _host() or _is_alive(process, lambda: started))


def clear_leftovers(folder: Path) -> None:
    """Remove the folders that this machine's dead processes left in `folder`.

    Report those of other machines, which may be in use.
    """
    for path in folder.glob(".*.partial"):
        if not (match := _NAME.fullmatch(path.name)) or path in _named:
            continue
        if match["host"] == _host() and not (path / KEEP).exists():
            if _is_in_use(path, int(match["process"])):
                continue
            remove(path)
        if path.exists():
            _named.add(path)
            log.warning("%s is left from another run. Unless that is still going, look at it and remove it.", path)
        else:
            log.info("Removed %s, which a stopped run had left.", path)


@contextmanager
def hidden_folder(target: Path) -> Iterator[Path]:
    """A new folder beside `target`, and so on its disk, for as long as the block lasts."""
    folder = _new_name(target.resolve())
    clear_leftovers(folder.parent)
    try:
        folder.mkdir(parents=True)
        (folder / _OWNER).write_text(" ".join(map(str, _start_times(os.getpid()))), encoding="ascii")
        yield folder
    finally:
        if not (folder / KEEP).exists():
            # A rename is atomic, so a cluster's workers see at once that the folder has gone.
            with suppress(OSError):
                folder = folder.rename(_new_name(target.resolve()))
            remove(folder)
            if folder.exists():
                log.warning("%s could not be removed. It is no longer needed.", folder)
