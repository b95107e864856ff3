"""Detects a scan whose files change while they are read."""

import hashlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.support.arrays import Array
from lfbp_core.support.files import sampled_fingerprint
from lfbp_deploy.formats.readers.images import check_view_shape
from lfbp_deploy.formats.readers.rows import ALL_ROWS, RowReader


def stamp_of(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


class Stamps:
    """The size and time of the files that hold the views. A change would mix two scans in one volume.

    Headers are left out, since scanners add to them long afterwards.
    """

    def __init__(self, path: Path, scan: Scan) -> None:
        self._scan = scan
        self._shared = [] if scan.view_files else [each for each in (path, *scan.files) if each.is_file()]
        self._stamps = {each: stamp_of(each) for each in (*self._shared, *scan.view_files)}

    def _read(self, view: int, rows: slice = ALL_ROWS) -> Array:
        scan = self._scan
        assert scan.read_view
        try:
            if isinstance(scan.read_view, RowReader) and rows != ALL_ROWS:
                return scan.read_view(view, rows)
            return check_view_shape(np.asarray(scan.read_view(view)), scan.shape[1:], f"View {view}")
        finally:  # also after an error, which a half-written file would give in other words
            for path in [scan.view_files[view]] if scan.view_files else self._shared:
                if stamp_of(path) != self._stamps[path]:
                    raise LfbpError(f"{path} changed while it was being read. Start again when it is complete.")

    def guarded(self) -> Scan:
        """The scan, with a check after each view that is read."""
        reads_rows = isinstance(self._scan.read_view, RowReader)
        return replace(self._scan, read_view=RowReader(self._read) if reads_rows else self._read)

    def sampled_fingerprint(self) -> str:
        """The fingerprint that volumes of version 0.3 hold."""
        if not self._stamps:  # a plugin's reader need not name its files
            views = sorted({0, self._scan.shape[0] // 2, self._scan.shape[0] - 1})
            return hashlib.sha256(b"".join(self._read(view).tobytes() for view in views)).hexdigest()
        return sampled_fingerprint(list(self._stamps))

    def digest(self) -> str:
        """A checksum of the stamps.

        It is the same on every machine that sees the same files, whatever the precision of its clock.
        """
        rounded = [stamp and (stamp[0], stamp[1] // 10**9) for stamp in self._stamps.values()]
        return hashlib.sha256(repr(rounded).encode()).hexdigest()
