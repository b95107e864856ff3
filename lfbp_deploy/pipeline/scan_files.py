"""A scan's files, watched while they are read: they must not change, and all that passes is hashed.

The fingerprint is a SHA-256 of the views' pixels, the flats and darks, and what the header states. Names, times
and a header's other text do not count, so it holds for a copy.
"""

import hashlib
import json
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.geometry.keys import plain
from lfbp_core.support.arrays import Array
from lfbp_core.support.files import sampled_fingerprint
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.formats.readers.images import check_view_shape
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.readers.rows import ALL_ROWS
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.reference_frames import flat_sets

_STATED = ("geometry", "unit", "air_level", "energy", "distance", "magnification", "parts", "height")
_DECIMALS = 9  # the last digits of a sine differ between machines


def stamp_of(path: Path) -> tuple[int, int] | None:
    """A file's size and time."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def checksum_of_frame(frame: Array) -> str:
    digest = hashlib.sha256(f"{frame.dtype.str} {frame.shape}".encode())
    digest.update(np.ascontiguousarray(frame).data)
    return digest.hexdigest()


def _checksum(content: Any) -> str:
    text = json.dumps(plain(content), default=str)
    rounded = json.loads(text, parse_float=lambda number: round(float(number), _DECIMALS) + 0.0)
    return hashlib.sha256(json.dumps(rounded, sort_keys=True).encode()).hexdigest()


def checksum_beside_views(scan: Scan) -> str:
    """Of all that a scan's files hold but the views' pixels."""
    frames = {f"flat {place:g}": flat for place, flat in flat_sets(scan).items()}
    if scan.dark is not None:
        frames["dark"] = scan.dark
    checksums = {name: checksum_of_frame(np.asarray(frame)) for name, frame in frames.items()}
    return _checksum({"shape": scan.shape, **checksums, **{name: getattr(scan, name) for name in _STATED}})


class ScanFiles:
    """Read from `watched`, which is `scan` with its checks. `options` may name more flats and darks.

    checksums: of each stored frame that has been read whole.
    """

    def __init__(self, path: Path, scan: Scan, options: ScanOptions) -> None:
        self.scan = scan
        # A reader of rows is known by its parameter `rows`, so the lambda hides that from a scan without one.
        self.watched = replace(scan, read_view=self._read if scan.reads_rows else lambda view: self._read(view))
        self.checksums: dict[int, str] = {}
        self._options = options
        # Headers are not watched, since scanners add to them long afterwards.
        self._shared = [] if scan.view_files else [each for each in (path, *scan.files) if each.is_file()]
        self._stamps = {each: stamp_of(each) for each in (*self._shared, *scan.view_files)}

    def _read(self, view: int, rows: slice = ALL_ROWS) -> Array:
        read: Any = self.scan.read_view
        try:
            if rows != ALL_ROWS:
                return np.asarray(read(view, rows=rows))
            frame = check_view_shape(np.asarray(read(view)), self.scan.shape[1:], f"View {view}")
            self.checksums[int(view)] = checksum_of_frame(frame)
            return frame
        finally:  # also after an error, which a half-written file would give in other words
            for path in [self.scan.view_files[view]] if self.scan.view_files else self._shared:
                if stamp_of(path) != self._stamps[path]:
                    raise LfbpError(f"{path} changed while it was being read. Start again when it is complete.")

    @cached_property
    def _of_named_frames(self) -> dict[str, str]:
        names = {"flat": self._options.flat, "dark": self._options.dark_level is None and self._options.dark}
        fingerprints = {}
        for role, name in names.items():
            if name:
                with closing(open_stored(Path(name), self._options)) as frames:
                    fingerprints[role] = ScanFiles(Path(name), frames, ScanOptions()).fingerprint()
        return fingerprints

    def hash_all_but(self, views: Collection[int]) -> dict[str, str]:
        """Read what has not passed, unless it is among the `views` that are still to come."""
        missing = sorted(set(range(self.scan.shape[0])) - self.checksums.keys() - set(views))
        if self.scan.read_view and missing:
            with progress("Fingerprinting", len(missing)) as advance:

                def add(view: int) -> None:
                    self._read(view)
                    advance(1)

                parallel_map(add, missing)
        return self._of_named_frames

    def fingerprint(self) -> str:
        named = self.hash_all_but(())
        views = [self.checksums[view] for view in sorted(self.checksums)]
        return _checksum([views, checksum_beside_views(self.scan), named])

    def sampled_fingerprint(self) -> str:
        """The fingerprint that volumes of version 0.3 hold."""
        if not self._stamps:  # a plugin's reader need not name its files
            views = sorted({0, self.scan.shape[0] // 2, self.scan.shape[0] - 1})
            return hashlib.sha256(b"".join(self._read(view).tobytes() for view in views)).hexdigest()
        return sampled_fingerprint(list(self._stamps))

    def is_unchanged(self) -> bool:
        return all(stamp_of(path) == stamp for path, stamp in self._stamps.items())

    def rounded_stamps(self) -> list[tuple[int, int] | None]:
        """They are the same on every machine that sees the same files, whatever the precision of its clock."""
        return [stamp and (stamp[0], stamp[1] // 10**9) for stamp in self._stamps.values()]
