"""HDF5 files, in either layout."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_deploy.formats.readers.dxchange import STACKS, read_dxchange
from lfbp_deploy.formats.readers.images import decoding
from lfbp_deploy.formats.readers.nxtomo import detector_of, groups_in, read_nxtomo


def _scan_in(file: Any, path: Path) -> Scan:
    if any(name in file for name in STACKS):
        return read_dxchange(file, path)
    outer = groups_in(file)
    # An entry's own NXtomo description of itself, in a subentry, is the more complete.
    entries = []
    for group in outer:
        if subentries := [inner for inner in groups_in(group) if detector_of(inner)]:
            entries += subentries
        elif detector_of(group):
            entries.append(group)
    if len(entries) > 1:
        raise LfbpError(f"{path} holds several scans: {entries[0].name} and {entries[1].name}. Split the file.")
    if not entries:
        raise LfbpError(
            f"{path} is neither DXchange (exchange/data) nor NXtomo (ENTRY/instrument/DETECTOR/image_key)."
        )
    return read_nxtomo(entries[0], path)


class Hdf5Reader(ScanReader):
    name = "hdf5"
    priority = 1

    def accepts(self, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".nx", ".nxs")

    def open(self, path: Path) -> Scan:
        import h5py

        with decoding(path), ExitStack() as opened:
            file = opened.enter_context(h5py.File(path, "r", locking=False))  # a lock would stop the scanner
            scan = _scan_in(file, path)
            opened.callback(scan.close)
            return replace(scan, close=opened.pop_all().close)
