"""Keeps the watcher within its folder. Whoever may put a file there must not get at other scans through it."""

import os
from collections.abc import Iterable
from pathlib import Path

from lfbp_core import LfbpError, Scan
from lfbp_core.loading import files_named
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.beside import files_beside


def leads_out(path: Path, folder: Path) -> bool:
    return not Path(os.path.realpath(path)).is_relative_to(folder.resolve())  # `resolve` fails on a loop of links


def check_within(paths: Iterable[Path], folder: Path) -> None:
    # A plain file lies where its folder does, and resolving each of thousands of views would be slow.
    suspects = {path if path.is_symlink() or not path.is_file() else path.parent for path in paths}
    for path in sorted(suspects):
        if leads_out(path, folder):
            raise LfbpError(
                f"{path} leads out of the watched folder, so it is not followed. Put the files themselves there."
            )


def open_within(path: Path, reading: ScanOptions, folder: Path) -> Scan:
    """The scan, unless a link, its header or its HDF5 file takes a part of it from outside `folder`."""
    check_within([path], folder)
    scan = open_stored(path, reading)
    try:
        beside = [each for files in files_beside(path, scan).values() for each in files]
        check_within([*scan.files, *scan.view_files, *beside], folder)
        check_within([named for each in beside for named in files_named(each)], folder)
    except BaseException:
        scan.close()
        raise
    return scan
