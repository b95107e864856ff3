"""Output that is either whole or absent. It is written in a hidden folder, and then renamed into place."""

import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.files import cause_of
from lfbp_core.support.journal import OLD, Move, move_together
from lfbp_core.support.leftovers import KEEP, clear_leftovers, hidden_folder
from lfbp_core.support.locks import renaming_in
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import Layout, check_replaceable, check_target, entries


def _flush(folder: Path) -> None:
    """Without this, a power cut could keep the new name and lose the data."""
    for file in folder.rglob("*"):
        if file.is_file():
            with file.open("rb+") as handle:
                os.fsync(handle.fileno())


def moves_of(names: Sequence[str], source: Path, destination: Path) -> list[Move]:
    """From one folder to another, for those of the names that exist."""
    return [Move(source / name, destination / name) for name in names if (source / name).exists()]


def _foreign_entries(folder: Path, new: Path, layout: Layout) -> list[str]:
    """What others have put into an output that is a folder."""
    clear_leftovers(folder)
    ours = {name for name in entries(folder) if layout.holds(name) and (folder / name).is_file()}
    return sorted(name for name in entries(folder) if name not in ours and not (new / name).exists())


def _replace(
    new: Path, target: Path, layout: Layout | None, companions: Sequence[str], sidecars: Sequence[str]
) -> None:
    """The target's name goes first and comes last, so it never stands for a mix of the old and the new."""
    hidden = new.parents[1]
    folder = target.parent
    old = hidden / OLD
    beside = [*companions, *(target.name + ending for ending in sidecars)]
    # One file can take another's place in a single rename, so that its name is never missing.
    going = [target.name, *beside] if layout or companions else beside
    foreign = _foreign_entries(target, new, layout) if layout else []
    moves = moves_of(going, folder, old)
    moves += [Move(old / target.name / name, new / name) for name in foreign]
    moves += moves_of(beside, new.parent, folder)
    move_together([*moves, Move(new, target)], hidden)
    if foreign:
        log.info("%s also holds files that lfbp did not write, such as %s. They are kept.", target, foreign[0])


def _keep_under_another_name(new: Path, target: Path, companions: Sequence[str], sidecars: Sequence[str]) -> Path:
    """For a finished output whose own name cannot be replaced. Returns where it is."""
    names = (f"new{f'-{count}' if count > 1 else ''}-{target.name}" for count in itertools.count(1))
    free = next(path for path in map(target.with_name, names) if not path.exists())
    if companions:  # a header names its data, so both keep their names, in a folder
        moves = [Move(new.parent, free)]
        kept = free / new.name
    else:
        moves = [Move(Path(f"{new}{ending}"), Path(f"{free}{ending}")) for ending in (*sidecars, "")]
        moves = [move for move in moves if move.source.exists()]
        kept = free
    try:
        move_together(moves, new.parents[1])
    except OSError:
        (new.parents[1] / KEEP).touch()
        return new
    return kept


@contextmanager
def staged(
    target: Path,
    overwrite: bool,
    layout: Layout | None = None,
    inputs: Sequence[Path] = (),
    *,
    companions: Sequence[str] = (),
    sidecars: Sequence[str] = (),
    costly: bool = False,
    last_check: Callable[[], None] = lambda: None,
) -> Iterator[Path]:
    """A path of the same name elsewhere, which becomes `target` if the block succeeds.

    layout: the path is then an empty folder.
    companions: the names of other files that are written beside it.
    sidecars: the endings of files that may be written beside it, and that are replaced or removed with it.
    costly: if it is finished and cannot take the target's place, keep it under another name.
    last_check: is called just before the target is touched, and may raise to leave it as it is.
    """
    check_target(target, overwrite, layout, inputs, companions)
    place, cause = target.resolve(), None
    try:
        with hidden_folder(place) as hidden:
            new = hidden / "new" / place.name
            try:
                (new if layout else new.parent).mkdir(parents=True)
                yield new
                _flush(hidden)
            except OSError as error:
                cause = cause_of(error, place)
                raise
            try:
                last_check()
                with renaming_in(place.parent):
                    check_replaceable(target, overwrite, layout, (), companions)
                    _replace(new, place, layout, companions, sidecars)
            except (OSError, LfbpError) as error:
                if not costly:
                    raise
                why = f"{cause_of(error, place)}. Is it open in a viewer?" if isinstance(error, OSError) else error
                kept = _keep_under_another_name(new, place, companions, sidecars)
                raise LfbpError(f"Cannot replace {target}: {why} The finished result is kept as {kept}.") from error
    except OSError as error:
        raise LfbpError(
            f"Cannot write {target}: {cause or cause_of(error, place)}. Nothing was left half written."
        ) from error
