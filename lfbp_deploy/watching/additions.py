"""Which of a folder's files make its scan, and whether more have come since its volume was made."""

from contextlib import closing
from pathlib import Path

from lfbp_core import LfbpError, Scan
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.readers.images import SUFFIXES
from lfbp_deploy.readers.listing import role_of
from lfbp_deploy.readers.numbering import pattern_of
from lfbp_deploy.readers.raw import open_stored
from lfbp_deploy.watching.ledger import Snapshot, name_within


def images_among(files: Snapshot, folder: Path, scan: Scan) -> Snapshot:
    """The files whose change makes a new scan. Scanners' own programs add to a header long afterwards."""
    suffixes = {*SUFFIXES, *(path.suffix.lower() for path in scan.view_files)}
    images = (path for path in (*scan.view_files, *scan.files) if path.suffix.lower() in suffixes)
    names = {name_within(folder, path) for path in images} & files.keys() if scan.view_files else set()
    return {name: files[name] for name in sorted(names or files)}


def gained_images(folder: Path, used: Snapshot, now: Snapshot, reading: ScanOptions) -> list[str]:
    """New views, flats and darks. A scanner's own slices and pictures are not among them."""
    series, suffixes = (
        set(map(pattern_of, used)),
        {*SUFFIXES, *(Path(name).suffix.lower() for name in used)},
    )
    likely = [
        name
        for name in sorted(now.keys() - used.keys())
        if pattern_of(name) in series or (Path(name).suffix.lower() in suffixes and role_of(name))
    ]
    if not likely:
        return []
    try:
        with closing(open_stored(folder, reading)) as scan:
            counted = images_among(now, folder, scan)
    except LfbpError:  # they may still be half written
        return likely
    return [name for name in likely if name in counted]
