"""What an output may replace: what lfbp wrote there before, and never an input."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from lfbp_core.support.errors import LfbpError
from lfbp_core.support.leftovers import finish_replacing


@dataclass(frozen=True)
class Layout:
    """An output that is a folder.

    marker: a file that every such folder holds.
    contents: a regular expression for the paths of its other files, with `/` between folders.
    signature: words in the marker, since other programs write files of that name too.
    """

    marker: str
    contents: str = ""
    signature: tuple[str, ...] = ()

    def describes(self, folder: Path) -> bool:
        marker = folder / self.marker
        if not marker.is_file():
            return False
        text = marker.read_bytes().replace(b"\0", b"") if self.signature else b""
        return all(word.encode() in text for word in self.signature)

    def holds(self, name: str) -> bool:
        return name == self.marker or bool(re.fullmatch(self.contents, name))


def entries(folder: Path) -> Iterator[str]:
    """The paths within `folder` of all its files, links and empty folders."""
    for parent, folders, files in os.walk(folder):
        links = [name for name in folders if Path(parent, name).is_symlink()]
        names = [*files, *links] if folders or files or Path(parent) == folder else [""]
        yield from (Path(parent, name).relative_to(folder).as_posix() for name in names)


def _check_unused(target: Path, inputs: Iterable[Path]) -> None:
    place = target.resolve()
    for path in (*inputs, Path.cwd()):
        if path.resolve().is_relative_to(place) or (path.exists() and path.samefile(place)):
            raise LfbpError(f"The output {target} would replace {path}, which is in use. Choose another name.")


def check_target(
    target: Path,
    overwrite: bool,
    layout: Layout | None = None,
    inputs: Sequence[Path] = (),
    companions: Iterable[str] = (),
) -> None:
    """Refuse an output that would destroy something. `companions` are the files that a header names beside it."""
    finish_replacing(target.resolve().parent)
    check_replaceable(target, overwrite, layout, inputs, companions)


def check_replaceable(
    target: Path, overwrite: bool, layout: Layout | None, inputs: Sequence[Path], companions: Iterable[str]
) -> None:
    """As `check_target`, for a caller that holds the folder's lock."""
    for name in companions:
        if (companion := target.resolve().with_name(name)).exists():
            _check_unused(companion, inputs)
            if not (companion.is_file() and target.is_file() and os.fsencode(name) in _start_of(target)):
                raise LfbpError(f"The output {target} needs the name {name}, which is taken. Choose another name.")
    if not target.exists():
        return
    _check_unused(target, inputs)
    if target.is_dir():
        if layout and not any(target.iterdir()):
            return
        if not (layout and layout.describes(target)):
            raise LfbpError(f"{target} is a folder that this command did not write. Choose another name.")
    elif layout:
        raise LfbpError(f"{target} is a file, where this command writes a folder. Choose another name.")
    if not overwrite:
        raise LfbpError(f"{target} already exists. Choose another name, or add --overwrite.")


def _start_of(header: Path) -> bytes:
    with header.open("rb") as file:
        return file.read(2**16)
