"""Several renames as one. They are listed in a write-ahead journal, so that another process can finish them.

The journal lies in the hidden folder of the work. What is replaced is moved into that folder's `old`.
"""

import json
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from lfbp_core.support.errors import LfbpError

JOURNAL = ".journal"
OLD = "old"
_PAUSES = (0.05, 0.2, 0.75)  # seconds; on Windows, a virus scanner holds a new file for a moment


class Move(NamedTuple):
    source: Path
    destination: Path


def _rename(move: Move) -> None:
    move.destination.parent.mkdir(parents=True, exist_ok=True)
    for pause in _PAUSES:
        with suppress(PermissionError):
            move.source.replace(move.destination)
            return
        time.sleep(pause)
    move.source.replace(move.destination)


def _is_made(move: Move, hidden: Path) -> bool:
    """An old file's name is taken by the new one afterwards, so for those moves the destination tells."""
    is_set_aside = move.destination.is_relative_to(hidden / OLD) and os.path.lexists(move.destination)
    return is_set_aside or not os.path.lexists(move.source)


def _write(moves: list[Move], hidden: Path) -> None:
    names = [[path.relative_to(hidden.parent).as_posix() for path in move] for move in moves]
    with (hidden / JOURNAL).open("w", encoding="ascii") as file:
        json.dump(names, file)
        file.flush()
        os.fsync(file.fileno())


def _read(hidden: Path) -> list[Move]:
    """None at all from a journal that was cut short, as no rename had begun."""
    try:
        names = json.loads((hidden / JOURNAL).read_bytes())
        return [Move(hidden.parent / source, hidden.parent / destination) for source, destination in names]
    except (ValueError, TypeError):
        return []


def _check_safe(move: Move, hidden: Path) -> None:
    """A journal may have lain there for long, and anyone who can write to the folder may have made it."""
    written = (hidden / JOURNAL).stat().st_mtime_ns
    for path in move:
        if path.name == ".." or not path.parent.resolve().is_relative_to(hidden.parent.resolve()):
            raise LfbpError(f"it names {path}")
        if not path.is_relative_to(hidden) and path.is_file() and path.stat().st_mtime_ns > written:
            raise LfbpError(f"{path} has been written since")


def finish_moves(hidden: Path) -> None:
    """Make the moves that are left in the journal of this hidden folder, and remove the journal."""
    for move in _read(hidden):
        if not _is_made(move, hidden):
            _check_safe(move, hidden)
            _rename(move)
    (hidden / JOURNAL).unlink()


def move_together(moves: list[Move], hidden: Path) -> None:
    """Make all moves, or undo them if one fails. After Ctrl-C they are finished. All lie within `hidden.parent`."""
    if len(moves) == 1:
        _rename(moves[0])
        return
    made = []
    try:
        _write(moves, hidden)
        for move in moves:
            _rename(move)
            made.append(move)
        (hidden / JOURNAL).unlink()
    except OSError:
        for move in reversed(made):
            _rename(Move(move.destination, move.source))
        (hidden / JOURNAL).unlink(missing_ok=True)
        raise
    except BaseException:
        if (hidden / JOURNAL).exists():
            finish_moves(hidden)
        raise
