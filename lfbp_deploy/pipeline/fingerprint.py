"""A scan's fingerprint: a SHA-256 of its views' pixels, its flats and darks, and what its header states.

Names, times and a header's other text do not count, so it holds for a copy.
"""

import hashlib
import json
from collections.abc import Collection
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Scan
from lfbp_core.geometry.keys import plain
from lfbp_core.support.arrays import Array
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import parallel_map
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.formats.readers.rows import ALL_ROWS, RowReader
from lfbp_deploy.options.groups import ScanOptions

_STATED = ("geometry", "unit", "air_level", "energy", "distance", "parts", "height")
_DECIMALS = 9  # the last digits of a sine differ between machines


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
    frames = {"flat": scan.flat, "dark": scan.dark} | {
        f"flat {place:g}": flat for place, flat in scan.flats.items()
    }
    checksums = {name: checksum_of_frame(np.asarray(frame)) for name, frame in frames.items() if frame is not None}
    return _checksum({"shape": scan.shape, **checksums, **{name: getattr(scan, name) for name in _STATED}})


class Fingerprint:
    """Each view is hashed as it passes, whenever it is read whole. `options` may name more flats and darks."""

    def __init__(self, scan: Scan, options: ScanOptions) -> None:
        self._scan, self._options = scan, options
        self._named_frames: dict[str, str] | None = None
        self.views: dict[int, str] = {}

    def hashing(self, scan: Scan) -> Scan:
        """The same scan, whose views count for this fingerprint as they are read."""
        read_view = scan.read_view
        assert read_view

        def read(view: int, rows: slice = ALL_ROWS) -> Array:
            if isinstance(read_view, RowReader) and rows != ALL_ROWS:
                return read_view(view, rows)
            frame = np.asarray(read_view(view))
            self.views[int(view)] = checksum_of_frame(frame)
            return frame

        return replace(scan, read_view=RowReader(read) if isinstance(read_view, RowReader) else read)

    def _of_named_frames(self, name: str) -> str:
        with closing(open_stored(Path(name), self._options)) as frames:
            return Fingerprint(frames, ScanOptions()).hexdigest()

    def hash_all_but(self, views: Collection[int]) -> None:
        """Read what has not passed, unless it is among the `views` that are still to come."""
        if self._named_frames is None:
            names = {
                "flat": self._options.flat,
                "dark": self._options.dark if self._options.dark_level is None else None,
            }
            self._named_frames = {role: self._of_named_frames(name) for role, name in names.items() if name}
        read_view = self._scan.read_view
        missing = sorted(set(range(self._scan.shape[0])) - self.views.keys() - set(views))
        if read_view is None or not missing:
            return
        with progress("Fingerprinting", len(missing)) as advance:

            def add(view: int) -> None:
                self.views[view] = checksum_of_frame(np.asarray(read_view(view)))
                advance(1)

            parallel_map(add, missing)

    def hexdigest(self) -> str:
        self.hash_all_but(())
        views = [self.views[view] for view in sorted(self.views)]
        return _checksum([views, checksum_beside_views(self._scan), self._named_frames])
