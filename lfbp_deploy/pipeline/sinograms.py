"""Stacks that are stored as (rows, views, columns), as ASTRA and many beamlines keep them."""

import tempfile
import threading
from dataclasses import replace
from functools import cache

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.geometry.keys import Values
from lfbp_core.model.manifest import Model, recorded_reading
from lfbp_core.support.arrays import Array, Float32, binned, ceil_div
from lfbp_core.support.messages import Finding
from lfbp_deploy.formats.readers.frames import without_markers
from lfbp_deploy.formats.readers.images import check_view_shape
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.geometry import resolve_geometry
from lfbp_deploy.pipeline.sampling import choose_sampling

_FRAMES, _LINES, _BLOCKS = 7, 16, 32
_CONSERVED = 0.15  # of the change from line to line; a cone's magnification changes the sum by less
_CLEARLY = 3
_LEAST_MOTION = 0.01  # of the signal
_IN_MEMORY = 2**24  # bytes


def _profiles(scan: Scan) -> Float32 | None:
    """(frames, lines, blocks) of attenuation above that at the sides, or None unless those look like air."""
    assert scan.read_view
    indices = np.unique(((np.arange(_FRAMES) + 0.5) / _FRAMES * scan.shape[0]).astype(int))
    frames = (
        np.nan_to_num(without_markers(np.asarray(scan.read_view(int(at)))), posinf=0, neginf=0) for at in indices
    )
    values = np.stack([binned(frame, 1, ceil_div(scan.shape[2], _BLOCKS)) for frame in frames])
    if values.mean() < values[..., [0, -1]].mean():  # intensities
        values = -np.log(np.maximum(values, 1e-4 * abs(values.max()) + 1e-30))
    values = values - values[..., [0, -1]].mean(axis=2, keepdims=True)
    level_sides = np.abs(values[..., 0]).mean() < 0.1 * values.mean()
    return values if level_sides else None


def _change(values: Float32, axis: int, lag: int) -> tuple[float, float]:
    """How much lines differ from those `lag` further along `axis`, and how much their sums do."""
    lines = np.moveaxis(values, axis, 0)
    steps = lines[lag:] - lines[:-lag]
    return float(np.abs(steps).sum(axis=2).mean()), float(np.abs(steps.sum(axis=2)).mean())


def looks_like_sinograms(scan: Scan) -> bool:
    """From view to view, matter moves sideways and its sum stays the same. From slice to slice, the sum changes."""
    states_its_order = scan.geometry or scan.flat is not None or scan.dark is not None
    if states_its_order or scan.shape[0] < 2 or min(scan.shape[1:]) < _LINES or (values := _profiles(scan)) is None:
        return False
    moved, gained = _change(values, 1, scan.shape[1] // 3)
    between_frames = _change(values, 0, max(1, len(values) // 3))
    is_motion = moved > max(_CLEARLY * _change(values, 1, 1)[0], _LEAST_MOTION * np.abs(values).sum(axis=2).mean())
    if not is_motion or gained > _CONSERVED * moved:
        return False
    return between_frames[1] > _CLEARLY * _CONSERVED * between_frames[0] or between_frames[0] < 0.1 * moved


class _Reordered:
    """Each view has a line in every sinogram, so all are copied once into a temporary file, in order of views."""

    def __init__(self, scan: Scan) -> None:
        self._scan = scan
        self._lock = threading.Lock()
        self._dtype: np.dtype[np.generic] | None = None
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115

    def _copy(self) -> np.dtype[np.generic]:
        (rows, views, columns), read = self._scan.shape, self._scan.read_view
        assert read
        dtype = np.asarray(read(0)).dtype
        at_once = max(1, _IN_MEMORY // (4 * views * columns * dtype.itemsize))
        for first in range(0, rows, at_once):
            band = [
                check_view_shape(np.asarray(read(row)), (views, columns), f"Sinogram {row}")
                for row in range(first, min(rows, first + at_once))
            ]
            for view, lines in enumerate(np.stack(band, axis=1, dtype=dtype)):
                self._file.seek((view * rows + first) * columns * dtype.itemsize)
                self._file.write(lines.tobytes())
        return dtype

    def __call__(self, view: int) -> Array:
        rows, _, columns = self._scan.shape
        try:
            with self._lock:
                dtype = self._dtype or self._copy()
                self._dtype = dtype
                self._file.seek(view * rows * columns * dtype.itemsize)
                return np.frombuffer(self._file.read(rows * columns * dtype.itemsize), dtype).reshape(rows, columns)
        except OSError as error:
            raise LfbpError(f"Cannot reorder the sinograms in {tempfile.gettempdir()}: {error}.") from error

    def close(self) -> None:
        self._file.close()
        self._scan.close()


def as_views(sinograms: Scan) -> Scan:
    """The same scan, view by view. Nothing is read yet."""
    if sinograms.flat is not None or sinograms.dark is not None:
        raise LfbpError(
            "--sinograms cannot go with the scan's own flats and darks, which are shaped like its frames."
        )
    rows, views, columns = sinograms.shape
    read = _Reordered(sinograms)
    files = (*sinograms.files, *sinograms.view_files)
    return replace(
        sinograms, shape=(views, rows, columns), read_view=read, view_files=(), files=files, close=read.close
    )


def _by_column(sinogram: Scan) -> Scan:
    """One sinogram with a column for each view, as MATLAB keeps it. Each view is still to be transposed."""
    if sinogram.flat is not None or sinogram.dark is not None:
        raise LfbpError("--transpose cannot go with a single row that has its own flats and darks.")
    read = sinogram.read_view
    assert read
    whole = cache(lambda: np.concatenate([read(row) for row in range(sinogram.shape[0])]))
    shape = (sinogram.shape[2], sinogram.shape[0], 1)
    files = (*sinogram.files, *sinogram.view_files)
    return replace(sinogram, shape=shape, read_view=lambda view: whole()[:, view, None], view_files=(), files=files)


def in_view_order(
    scan: Scan, options: ScanOptions, remarks: list[str], *, model: Model | None, recipe: Values | None
) -> tuple[Scan, bool]:
    """The scan view by view, and whether it is stored as sinograms. A geometry that fits only one order decides."""
    if scan.shape[1] == 1 and (
        recorded_reading(model).transpose if options.transpose is None else options.transpose
    ):
        return _by_column(scan), False
    if options.sinograms is not None or not looks_like_sinograms(scan):
        return (as_views(scan), True) if options.sinograms else (scan, False)

    def fits(candidate: Scan) -> bool:
        try:
            sampling = choose_sampling(candidate, options, model, [])
            geometry = resolve_geometry(candidate, options, sampling, [], model=model, recipe=recipe).geometry
        except LfbpError:
            return False
        return geometry.projection_shape == sampling.shape

    if not fits(swapped := as_views(scan)):
        return scan, False
    text = (
        f"The frames look like sinograms, so the scan is read as {swapped.shape[0]} views of {swapped.shape[1]} "
        "rows. --sinograms confirms that, and --no-sinograms reads each frame as a view."
    )
    remarks.append(Finding("assumed-sinograms", text) if fits(scan) else text)
    return swapped, True
