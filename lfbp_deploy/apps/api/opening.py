"""A scan's files as line integrals in Python."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.model.manifest import read_model
from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import tell
from lfbp_deploy.apps.settings.keywords import takes_settings
from lfbp_deploy.engine.deferred import read_all
from lfbp_deploy.options.groups import ScanOptions, options_from
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.stacking import ScanPaths, as_paths, prepare_scan


class OpenScan:
    """A scan whose views are read on demand. Get one from `open_scan`, and close it or use it in `with`."""

    def __init__(self, scan: PreparedScan) -> None:
        self._scan = scan
        self._closed = False

    @property
    def geometry(self) -> Geometry:
        """The geometry of the views that `read` gives."""
        return self._scan.geometry

    @property
    def shape(self) -> tuple[int, int, int]:
        """(views, rows, columns), after `transpose`, `crop`, `bin` and `every`, and without blank views."""
        return self._scan.geometry.projection_shape

    @property
    def assumptions(self) -> list[str]:
        """What was guessed, measured or left out, in sentences."""
        return list(self._scan.remarks)

    def read(self, views: slice | Sequence[int] | None = None) -> Float32:
        """Line integrals (views, rows, columns) of all views, or of some. With `rings`, all are read either way."""
        if self._closed:
            raise LfbpError(f"The scan {self._scan.path} is closed. Read it inside the `with` block.")
        try:
            chosen = np.arange(self.shape[0])[slice(None) if views is None else views]
        except IndexError:
            chosen = np.empty(0, dtype=np.int64)
        if chosen.ndim != 1 or not chosen.size:
            raise LfbpError(f"Give a slice or a list of one or more of the scan's {self.shape[0]} views.")
        source = self._scan.views
        if source.deferred:
            result = read_all(source)[slice(None) if views is None else chosen]
        else:
            result = source.read_whole(chosen)
        self._scan.report_repairs()
        for part in self._scan.parts:
            part.tallies.clear()
        return result

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._scan.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@takes_settings(ScanOptions)
def open_scan(scan: ScanPaths, *, model: str | PathLike[str] | None = None, **reading: Any) -> OpenScan:
    """Open a scanner's folder or header, or a TIFF, `.npy` or HDF5 file, as `lfbp reconstruct` does.

    A list of scans along one part, or a multi-scan's folder, is opened as one scan.

    model: read the scan as this model's own was read, and take from the model what the scan does not state.
    reading: the flags for reading a scan, such as center, bin and flat, with `_` for `-`. `geometry`
        may also be a dict or a `Geometry`, and `set` is a dict such as {"tilt": 40}.
    """
    options = options_from(reading, ScanOptions)
    stored = None if model is None else read_model(Path(model))
    prepared = prepare_scan(as_paths(scan), options, model=stored)
    tell(prepared.remarks)
    return OpenScan(prepared)
