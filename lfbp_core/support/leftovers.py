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

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.files import remove
from lfbp_core.support.journal import JOURNAL, finish_moves
from lfbp_core.support.locks import renaming_in
from lfbp_core.support.messages import log

KEEP = ".finished"  # a folder that holds this file holds a result, and is never cleared
_OWNER = ".owner"
_NAME = re.compile(r"\.(?P<output>.+?)\.(?:(?P<host>[0-9a-f]{6})-(?P<process>\d{1,9})-)?[0-9a-f]{8}\.partial")
_NAME_LETTERS = 40  # the output's whole name follows inside, and Windows allows 260 for a path
_reported: set[Path] = set()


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


def _is_abandoned(folder: Path) -> bool:
    """Whether a hidden folder's process is known to have died. Another machine's cannot be checked."""
    name = _NAME.fullmatch(folder.name)
    if name is None or name["host"] != _host():
        return False
    return not _is_alive(int(name["process"]), lambda: (folder / _OWNER).read_text(encoding="ascii").split())


def _holds_a_result(folder: Path) -> bool:
    return (folder / KEEP).exists() or (folder / JOURNAL).exists()


def this_process() -> list[Any]:
    """Plain values by which `may_be_running` knows it again."""
    return [_host(), os.getpid(), *_start_times(os.getpid())]


def may_be_running(record: Sequence[Any]) -> bool:
    """Another machine's process cannot be checked."""
    host, process, *started = record
    return bool(host != _host() or _is_alive(process, lambda: started))


def finish_replacing(folder: Path) -> None:
    """Put in place any output in `folder` whose process was killed between two of its renames."""
    pattern = f".*.partial/{JOURNAL}"
    if not any(folder.glob(pattern)):
        return
    try:
        with renaming_in(folder) as is_locked:  # with the lock, no journal is in use, not even another machine's
            for hidden in [journal.parent for journal in folder.glob(pattern)]:
                if is_locked or _is_abandoned(hidden):
                    finish_moves(hidden)
                    log.info("Finished putting in place what a stopped run had written in %s.", folder)
    except (OSError, LfbpError) as error:
        log.warning("A stopped run left its output in a hidden folder in %s. It cannot be moved: %s", folder, error)


def clear_leftovers(folder: Path) -> None:
    """Remove the folders that this machine's dead processes left in `folder`.

    Report those of other machines, which may be in use.
    """
    finish_replacing(folder)
    for path in folder.glob(".*.partial"):
        name = _NAME.fullmatch(path.name)
        if name is None or path in _reported:
            continue
        if name["host"] == _host() and not _is_abandoned(path) and not (path / KEEP).exists():
            continue
        if name["host"] == _host() and not _holds_a_result(path):
            remove(path)
        if path.exists():
            _reported.add(path)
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
        if not _holds_a_result(folder):
            # A rename is atomic, so a cluster's workers see at once that the folder has gone.
            with suppress(OSError):
                folder = folder.rename(_new_name(target.resolve()))
            remove(folder)
            if folder.exists():
                log.warning("%s could not be removed. It is no longer needed.", folder)
