"""Opens a scan with whichever reader accepts it."""

from pathlib import Path

from lfbp_core.formats.reader import READERS, Scan, ScanReader
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.messages import log


def find_reader(path: Path) -> ScanReader | None:
    for reader in sorted(READERS.values(), key=lambda reader: -reader.priority):
        try:
            if reader.accepts(path):
                return reader
        except Exception as error:  # one plugin's fault must not stop the others
            log.warning("The reader '%s' failed on %s, and was skipped: %s", reader.name, path, error)
    return None


def read_scan(path: Path) -> Scan:
    if not path.exists():
        raise LfbpError(f"The scan {path} does not exist.")
    reader = find_reader(path)
    if reader is None:
        raise LfbpError(
            f"No reader knows {path}. A scan is a folder of TIFF or PNG images, a scanner's header, "
            "or a TIFF, .npy, HDF5 or .txrm file. For raw views, add --raw. `lfbp plugins` lists the readers."
        )
    return reader.open(path)
