"""Output that is either whole or absent. It is written in a hidden folder, and then renamed into place."""

import itertools
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.files import cause_of
from lfbp_core.support.leftovers import KEEP, clear_leftovers, hidden_folder
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import Layout, check_target, entries

_PAUSES = (0.05, 0.2, 0.75)  # seconds; on Windows, a virus scanner holds a new file for a moment
_TURN, _LONGEST_TURN = ".lfbp-renaming", 30.0  # seconds; after that, the writer that made it must have been killed
_Moves = list[tuple[Path, Path]]


def _flush(folder: Path) -> None:
    """Without this, a power cut could keep the new name and lose the data."""
    for file in folder.rglob("*"):
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())


def _move(source: Path, destination: Path) -> None:
    destination.parent.mkdir(parents=True, exist_ok=True)
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(destination)
            return
        time.sleep(pause)
    source.replace(destination)


def _move_all_or_none(moves: _Moves) -> None:
    done = []
    try:
        for source, destination in moves:
            _move(source, destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.replace(source)
        raise


@contextmanager
def _one_at_a_time(folder: Path) -> Iterator[None]:
    """Keeps other writers out between checking a name and taking it. Making a folder is atomic on any share."""
    turn, deadline = folder / _TURN, time.monotonic() + _LONGEST_TURN
    while time.monotonic() < deadline:
        try:
            turn.mkdir()
            break
        except (FileExistsError, PermissionError):  # Windows gives the second while another removes it
            time.sleep(_PAUSES[0])
    try:
        yield
    finally:
        with suppress(OSError):
            turn.rmdir()


def _sidecar_moves(new: Path, target: Path, old: Path, ending: str | None) -> _Moves:
    """The old output's sidecar goes, even if the new output has none."""
    if ending is None:
        return []
    coming, present = (path.with_name(path.name + ending) for path in (new, target))
    return [(present, old.with_name("old-sidecar"))] * present.exists() + [(coming, present)] * coming.exists()


def _replace_files(new: Path, target: Path, old: Path, companions: Sequence[str], first: _Moves) -> None:
    if not companions:
        _move_all_or_none([*first, (new, target)])
        return
    # The header is removed first and written last, so it never points to the wrong data.
    names = [*companions, target.name]
    _move_all_or_none(
        first
        + [(target.with_name(name), old / name) for name in reversed(names) if target.with_name(name).exists()]
        + [(new.with_name(name), target.with_name(name)) for name in names]
    )


def _replace_folder(new: Path, target: Path, old: Path, layout: Layout, first: _Moves) -> None:
    """Whatever else has been put into the old folder stays where it is."""
    clear_leftovers(target)
    coming, present = set(entries(new)), set(entries(target))
    going = {name for name in present if name in coming or (layout.holds(name) and (target / name).is_file())}
    if going == present:
        _move_all_or_none([*first, *[(target, old)] * target.exists(), (new, target)])
        return
    _move_all_or_none(
        first
        + [(target / name, old / name) for name in sorted(going, key=lambda name: name != layout.marker)]
        + [(new / name, target / name) for name in sorted(coming, key=lambda name: name == layout.marker)]
    )
    emptied = {folder for name in going for folder in Path(name).parents[:-1]}
    for folder in sorted(emptied, reverse=True):
        with suppress(OSError):
            (target / folder).rmdir()
    log.info(
        "%s also holds files that lfbp did not write, such as %s. They are kept.", target, min(present - going)
    )


def _kept(new: Path, target: Path, sidecar: str | None, *, alone: bool) -> Path:
    """Move a finished output to another name, because its own cannot be replaced."""
    names = (f"new{f'-{count}' if count > 1 else ''}-{target.name}" for count in itertools.count(1))
    free = next(path for name in names if not (path := target.with_name(name)).exists())
    try:
        moves = _sidecar_moves(new, free, new.parent, sidecar) if alone else []
        _move_all_or_none([*moves, (new if alone else new.parent, free)])
    except OSError:
        (new.parent.parent / KEEP).touch()
        return new
    return free if alone else free / new.name


@contextmanager
def staged(
    target: Path,
    overwrite: bool,
    layout: Layout | None = None,
    inputs: Sequence[Path] = (),
    *,
    companions: Sequence[str] = (),
    sidecar: str | None = None,
    costly: bool = False,
) -> Iterator[Path]:
    """A path of the same name elsewhere, which becomes `target` if the block succeeds.

    layout: the path is then an empty folder.
    companions: the names of other files that are written beside it.
    sidecar: the ending of a file that may be written beside it, and that is replaced or removed with it.
    costly: if it is finished and cannot take the target's place, keep it under another name.
    """
    check_target(target, overwrite, layout, inputs, companions)
    place, cause = target.resolve(), None
    try:
        with hidden_folder(place) as folder:
            new = folder / "new" / place.name
            try:
                (new if layout else new.parent).mkdir(parents=True)
                yield new
                _flush(folder)
            except OSError as error:
                cause = cause_of(error, place)
                raise
            try:
                with _one_at_a_time(place.parent):
                    check_target(target, overwrite, layout, companions=companions)
                    first = _sidecar_moves(new, place, folder / "old", sidecar)
                    if layout:
                        _replace_folder(new, place, folder / "old", layout, first)
                    else:
                        _replace_files(new, place, folder / "old", companions, first)
            except (OSError, LfbpError) as error:
                if not costly:
                    raise
                why = f"{cause_of(error, place)}. Is it open in a viewer?" if isinstance(error, OSError) else error
                kept = _kept(new, place, sidecar, alone=not companions)
                raise LfbpError(f"Cannot replace {target}: {why} The finished result is kept as {kept}.") from error
    except OSError as error:
        raise LfbpError(
            f"Cannot write {target}: {cause or cause_of(error, place)}. Nothing was left half written."
        ) from error
