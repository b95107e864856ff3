"""The filtering stage, classical or learned, shared out between threads."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.fbp.filters import oblique_ramp, ramp, window
from lfbp_core.fbp.weights import ClassicalWeights, widen
from lfbp_core.geometry.vectors import pitch_at_origin, reframe, split_vectors
from lfbp_core.model.drift import Adaptation, damped_length
from lfbp_core.support.arrays import Float32, Indices, ceil_div, fast_length, length, unit
from lfbp_core.support.threads import chunks, parallel_map, thread_count

_CPU_PIXELS = 2**16  # a batch of about this size stays in cache
_GPU_PIXELS = 2**24


class Engine(Protocol):
    """Weights and filters a batch of widened views."""

    @property
    def threaded(self) -> bool: ...

    def __call__(self, views: Float32, indices: Indices) -> Float32: ...


def check_finite(views: Float32, indices: Indices) -> None:
    if not np.isfinite(views).all():
        view = indices[np.isfinite(views).all(axis=(1, 2)).argmin()]
        raise LfbpError(f"View {view} holds NaN or infinity. `lfbp reconstruct` repairs such pixels.")


def _pad_edges(views: Float32, padded: int) -> Float32:
    """Continue each line with its end values, so that an object wider than the view gets no bright rim."""
    count = views.shape[-1]
    lines = np.empty((*views.shape[:-1], padded), dtype=np.float32)
    lines[..., :count] = views
    lines[..., count : (count + padded) // 2] = views[..., -1:]
    lines[..., (count + padded) // 2 :] = views[..., :1]
    return lines


def voxel_footprint(geometry: Geometry) -> tuple[float, float]:
    """The rows and the columns to average over, for voxels that project onto more than two pixels."""
    size = np.array(geometry.volume.voxel_size[::-1])
    steps = split_vectors(geometry)[:1:-1]
    rows, columns = (
        min(float(np.median(length(unit(step) * size) / pitch)), side)
        for step, pitch, side in zip(steps, pitch_at_origin(geometry).T, geometry.detector_shape, strict=True)
    )
    # Interpolation between rows adds one, which fine slices would not get. Between columns, they get it too.
    return rows - 1, columns if columns > 2.01 else 0


def _averaged(views: Float32, width: float, axis: int) -> Float32:
    """A moving average over `width` pixels."""
    half = int(np.ceil((width - 1) / 2 - 1e-3))
    if half < 1:
        return views
    from scipy.ndimage import correlate1d

    weights = np.clip((width + 1) / 2 - np.abs(np.arange(-half, half + 1)), 0, 1).astype(np.float32)
    return np.asarray(correlate1d(views, weights / weights.sum(), axis, mode="nearest"))


class Ramp:
    """The classical filter: each view times its weights, convolved along its rows with a windowed ramp.

    footprint: see `voxel_footprint`. Views are averaged over it, or a thin layer could fall between two slices.
    """

    threaded = True

    def __init__(
        self, weights: ClassicalWeights, name: str, cutoff: float, footprint: tuple[float, float] = (0, 0)
    ) -> None:
        self._weights = weights
        self._name = name
        self._cutoff = cutoff
        self._footprint = footprint
        self._padded = fast_length(2 * weights.geometry.detector_shape[1])
        response = ramp(self._padded) * window(name, np.fft.rfftfreq(self._padded), cutoff)
        self._response = np.repeat(response, 2).astype(np.float32)  # for real and imaginary parts

    def __call__(self, views: Float32, indices: Indices, kept: slice = slice(None)) -> Float32:
        """kept: the detector's rows that `views` hold."""
        weighted = _averaged(views, self._footprint[0], 1) * self._weights.scales_at(indices)
        profile = self._weights.profile(indices)
        weighted *= profile[:, kept] if profile.shape[1] > 1 else profile
        weighted = _averaged(weighted, self._footprint[1], 2)
        rows, columns = views.shape[1:]
        if self._weights.ramp_directions is not None:
            padded = (fast_length(2 * rows), self._padded)
            planes = _pad_edges(_pad_edges(weighted, padded[1]).swapaxes(1, 2), padded[0]).swapaxes(1, 2)
            spectrum = np.fft.rfft2(planes)
            spectrum *= oblique_ramp(padded, self._weights.ramp_directions[indices], self._name, self._cutoff)
            return np.asarray(np.fft.irfft2(spectrum, padded)[:, :rows, :columns], dtype=np.float32)
        lines = weighted.reshape(-1, columns)
        for run in chunks(len(lines), _CPU_PIXELS // columns):
            # Scaled by a float, numpy keeps to single precision; by its default 1, it does not.
            spectrum = np.fft.rfft(_pad_edges(lines[run], self._padded), norm="ortho")
            spectrum.view(np.float32)[...] *= self._response
            lines[run] = np.fft.irfft(spectrum, self._padded, norm="ortho")[:, :columns]
        return weighted


@dataclass(frozen=True)
class FilterStage:
    """From line integrals (n, rows, columns) to filtered views, which are wider by `margins`.

    correcting: the views are a residual, which is zero beyond a cropped detector, where a scan is continued.
    band: if the views hold only some of the detector's rows, which those are, and how many it has.
    """

    engine: Engine
    margins: tuple[int, int]
    adaptation: Adaptation | None = None
    correcting: bool = False
    band: tuple[slice, int] | None = None

    def row_reach(self, geometry: Geometry) -> int:
        """Over how many rows on each side it spreads a row. A graph does not say, so this tries it."""
        rows, columns = geometry.detector_shape
        probe = np.zeros((1, rows, columns), np.float32)
        probe[0, rows // 2] = np.random.default_rng(0).random(columns)
        reached = np.flatnonzero(self(probe, np.zeros(1, np.int64))[0].any(axis=1))
        is_within = len(reached) and reached[0] > 0 and reached[-1] < rows - 1
        return int(np.abs(reached - rows // 2).max()) if is_within else rows

    def widened(self, geometry: Geometry) -> Geometry:
        """The geometry of the filtered views."""
        return reframe(geometry, columns=slice(-self.margins[0], geometry.detector_shape[1] + self.margins[1]))

    def _adapted(self, views: Float32, indices: Indices, adaptation: Adaptation) -> Float32:
        (top, _), (left, _) = adaptation.padding
        if adaptation.damping is not None:
            count = views.shape[2]
            spectrum = np.fft.rfft(_pad_edges(views, damped_length(count)), norm="ortho") * adaptation.damping
            views = np.asarray(np.fft.irfft(spectrum, damped_length(count), norm="ortho")[..., :count], np.float32)
        padded = views
        if np.any(adaptation.padding):
            padded = np.pad(views, [(0, 0), *adaptation.padding], "constant" if self.correcting else "edge")
        filtered = self.engine(
            widen(padded * adaptation.factors[indices], self.margins), adaptation.stand_ins[indices]
        )
        return filtered[:, top : top + views.shape[1], left : left + views.shape[2] + sum(self.margins)]

    def _filtered(self, views: Float32, indices: Indices) -> Float32:
        kept, height = self.band or (slice(0, views.shape[1]), views.shape[1])
        if isinstance(self.engine, Ramp) and not self.adaptation:
            return self.engine(widen(views, self.margins), indices, kept)
        if self.band:  # a graph takes only whole views
            views = np.pad(views, [(0, 0), (kept.start, height - kept.stop), (0, 0)])
        if self.adaptation:
            return self._adapted(views, indices, self.adaptation)[:, kept]
        return self.engine(widen(views, self.margins), indices)[:, kept]

    def __call__(self, views: Float32, indices: Indices) -> Float32:
        count, rows, columns = views.shape
        filtered = np.empty((count, rows, columns + sum(self.margins)), dtype=np.float32)

        def run(batch: slice) -> None:
            check_finite(views[batch], indices[batch])
            filtered[batch] = self._filtered(views[batch], indices[batch])

        pixels = columns * (self.band[1] if self.band and not isinstance(self.engine, Ramp) else rows)
        if self.engine.threaded:
            parallel_map(run, chunks(count, min(_CPU_PIXELS // pixels, ceil_div(count, thread_count()))))
        else:
            for batch in chunks(count, _GPU_PIXELS // pixels):
                run(batch)
        return filtered
