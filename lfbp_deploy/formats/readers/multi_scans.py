"""Finds the parts of a multi-scan in a folder: several headers side by side, or one in each subfolder."""

from pathlib import Path

from lfbp_core.formats.finding import find_reader
from lfbp_deploy.formats.readers.headers import Header, HeaderReader, headers_at
from lfbp_deploy.formats.readers.images import SUFFIXES
from lfbp_deploy.formats.readers.listing import list_views, role_of, visible
from lfbp_deploy.formats.readers.own_outputs import is_ours


def _declared_parts(folder: Path, *, any_scan: bool) -> list[Path]:
    """The headers in a folder that call themselves parts. SkyScan's log of the whole repeats the first part's."""
    if not isinstance(reader := find_reader(folder), HeaderReader):
        return []
    by_views: dict[str, Path] = {}
    for path in headers_at(folder, reader):
        facts = reader.understand(Header(path))
        if (any_scan or facts.parts > 1) and (facts.prefix not in by_views or facts.prefix == path.stem):
            by_views[facts.prefix] = path
    return sorted(by_views.values())


def _is_scan(path: Path) -> bool:
    if is_ours(path) or role_of(path.stem) or (reader := find_reader(path)) is None:
        return False
    return reader.name != "folder" or bool(list_views(path).views)


def parts_in(path: Path, *, any_scan: bool = False) -> list[Path]:
    """The scans of which `path` is the folder, by name. Anything else is its own only part.

    any_scan: the user says that this is a multi-scan, so no header has to.
    """
    if not path.is_dir() or (reader := find_reader(path)) is None:
        return [path]
    if isinstance(reader, HeaderReader):
        parts = _declared_parts(path, any_scan=any_scan) if len(headers_at(path, reader)) > 1 else []
    elif reader.name != "folder":
        parts = []
    elif any_scan:
        parts = [each for each in visible(path) if each.suffix.lower() not in SUFFIXES and _is_scan(each)]
    else:
        parts = [
            each for folder in visible(path) if folder.is_dir() for each in _declared_parts(folder, any_scan=False)
        ]
    return parts if len(parts) > 1 else [path]
