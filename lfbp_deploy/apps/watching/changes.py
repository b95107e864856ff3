"""Whether a finished volume still stands for the scan of its name."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from enum import Enum
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_deploy.apps.watching.ledger import Entry, Snapshot, checksum_of_snapshot, name_within
from lfbp_deploy.formats.readers.images import SUFFIXES
from lfbp_deploy.formats.readers.listing import role_of
from lfbp_deploy.formats.readers.numbering import pattern_of
from lfbp_deploy.pipeline.scan_files import checksum_beside_views, checksum_of_frame

OpenParts = Callable[[], AbstractContextManager[Sequence[Scan]]]


class Change(Enum):
    """Each value is a clause for messages."""

    NONE = ""
    ANOTHER_SCAN = "another scan has taken its name"
    IMAGES = "its images have changed"
    HEADER = "its header has changed"
    UNREADABLE = "it has changed, and can no longer be read"


def _view_checksum(scan: Scan, view: int) -> str:
    return checksum_of_frame(np.asarray(scan.read_view(view))) if scan.read_view and view < scan.shape[0] else ""


def _images_among(files: Snapshot, path: Path, scan: Scan) -> Snapshot:
    """Those that hold views, flats and darks. A scanner's own slices and pictures are not among them."""
    suffixes = {*SUFFIXES, *(view.suffix.lower() for view in scan.view_files)}
    images = (each for each in (*scan.view_files, *scan.files) if each.suffix.lower() in suffixes)
    names = {name_within(path, each) for each in images} & files.keys() if scan.view_files else set()
    return {name: files[name] for name in sorted(names or files)}


def entry_for(name: str, path: Path, files: Snapshot, parts: Sequence[Scan]) -> Entry:
    """The record of a scan as it is now. `parts` is the one scan, or those of a multi-scan."""
    entry = Entry(name, "", {}, seen=checksum_of_snapshot(files))
    for part in parts:
        entry.files |= _images_among(files, path, part)
        entry.beside_views += checksum_beside_views(part)
        views = sorted({0, part.shape[0] // 2, part.shape[0] - 1})
        entry.view_checksums += [(view, _view_checksum(part, view)) for view in views]
    read = {name_within(path, each) for part in parts for each in part.files}
    entry.headers = {name: files[name] for name in read & files.keys() - entry.files.keys()}
    return entry


def _has_new_images(used: Snapshot, now: Snapshot) -> bool:
    """Whether files have come that may be views, flats or darks, by their names."""
    series = set(map(pattern_of, used))
    suffixes = {*SUFFIXES, *(Path(name).suffix.lower() for name in used)}
    images = [name for name in now.keys() - used.keys() if Path(name).suffix.lower() in suffixes]
    is_emptied = not used.keys() & now.keys()
    return any(is_emptied or pattern_of(name) in series or role_of(name) for name in images)


def _is_rewritten(before: Snapshot, now: Snapshot) -> bool:
    return any(now.get(name, stamp) != stamp for name, stamp in before.items())


def _shares_a_view(entry: Entry, parts: Sequence[Scan]) -> bool:
    """A record of version 0.3 has no checksums, and then the scan is taken to be the same."""
    matches = (_view_checksum(part, view) == checksum for view, checksum in entry.view_checksums for part in parts)
    return not entry.view_checksums or any(matches)


def change_since(entry: Entry, path: Path, now: Snapshot, open_parts: OpenParts, *, may_wait: bool) -> Change:
    """What has become of the entry's scan. If that cannot be told yet and it `may_wait`, it raises the reason."""
    is_thinned = bool(entry.files.keys() - now.keys())
    has_other_images = _is_rewritten(entry.files, now) or _has_new_images(entry.files, now)
    if is_thinned and not has_other_images:  # it is being moved to an archive
        return Change.NONE
    try:
        with open_parts() as parts:
            current = entry_for(entry.scan, path, now, parts)
            if not current.files.items() <= entry.files.items():
                return Change.IMAGES if _shares_a_view(entry, parts) else Change.ANOTHER_SCAN
    except LfbpError:
        if not has_other_images and not _is_rewritten(entry.headers, now):  # stray files have confused the reader
            return Change.NONE
        if may_wait:
            raise
        return Change.UNREADABLE if entry.files.keys() & now.keys() else Change.ANOTHER_SCAN
    # Scanners' own programs add to a header long afterwards, so only what is read from it counts.
    entry.beside_views = entry.beside_views or current.beside_views
    return Change.NONE if is_thinned or current.beside_views == entry.beside_views else Change.HEADER
