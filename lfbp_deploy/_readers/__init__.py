"""Opens a scan with whichever reader accepts it."""

from pathlib import Path

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core._plugins import registry

from .._messages import log


def find_reader(path: Path) -> ScanReader | None:
    readers: list[ScanReader] = [offer.value for offer in registry().offers("lfbp_readers").values()]
    for reader in sorted(readers, key=lambda reader: -reader.priority):
        try:
            if reader.accepts(path):
                return reader
        except Exception as error:  # one plugin's fault must not stop the others
            log.warning("The reader '%s' failed on %s, and was skipped: %s", reader.name, path, error)
    return None


def open_scan(path: Path) -> Scan:
    if not path.exists():
        raise LfbpError(f"The scan {path} does not exist.")
    reader = find_reader(path)
    if reader is None:
        raise LfbpError(
            f"No reader knows {path}. A scan is a folder of TIFF or PNG images, a scanner's header, "
            "or a TIFF, .npy or HDF5 file. `lfbp plugins` lists the readers."
        )
    return reader.open(path)
