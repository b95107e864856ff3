"""The dual step of the primal-dual method, preconditioned by a ramp filter D.

A'A blurs by 1 / |frequency|, so a ramp lets all frequencies converge at about the same rate. Above the frequency at
which neighbouring views stop overlapping, A'A levels off, and so does D.
`lfbp_core.model.primal_dual` has the equations.
"""

from typing import NamedTuple

import numpy as np

from lfbp_core import Geometry
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.selecting import views_per_voxel
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Array, Float32, Indices, ceil_div, fast_length
from lfbp_core.support.threads import chunks, parallel_map, thread_count
from lfbp_deploy.methods.iterative.scales import ray_length

_PADDING = 1.25  # the filter's tails are short, and what wraps round only changes the rate of convergence
_BATCH_PIXELS = 2**16
_USUAL_EXCESS = 1.5  # L over its value for evenly spread views; from 1.2 to 2.2 on common scans


class DualStep(NamedTuple):
    size: float
    extrapolation: float
    damping: float
    eigenvalue: float


class Preconditioner:
    """The filter D for one geometry. `eigenvalue` is an estimate of L."""

    def __init__(self, geometry: Geometry) -> None:
        weights, chord = classical_weights(geometry), ray_length(geometry)
        pitches = np.median(pitch_at_origin(geometry), axis=0)
        voxel = np.array(geometry.volume.voxel_size)
        per_pixel = voxel[1:].prod() / pitches[1] if geometry.is_2d else voxel.prod() / pitches.prod()
        # Where a voxel spans several pixels, each of them measures it.
        self.eigenvalue = _USUAL_EXCESS * chord * float(per_pixel)
        self._views = views_per_voxel(geometry)
        # In cycles per pixel. Below it, neighbouring views measure the same frequencies.
        self._overlap = self._views / min(weights.orbit.coverage, np.pi) / (chord / pitches[1])
        self._directions = weights.ramp_directions
        self._padded = tuple(fast_length(_PADDING * side) for side in geometry.detector_shape)
        self._padded = self._padded[1:] if self._directions is None else self._padded

    def _ramp(self, indices: Indices) -> Float32:
        """D, on the grid of a real FFT."""
        along: Array = np.fft.rfftfreq(self._padded[-1])
        if self._directions is not None:
            down, across = (self._directions[indices, axis, None, None] for axis in (0, 1))
            along = np.abs(down * np.fft.fftfreq(self._padded[0])[:, None] + across * along)
        overlapping = np.minimum(self._overlap / np.maximum(along, 1e-12), self._views)
        return np.asarray(1 / np.hypot(1, overlapping), dtype=np.float32)

    def _filtered(self, views: Float32, response: Float32) -> Float32:
        axes = (1, 2)[-len(self._padded) :]
        spectrum = np.fft.rfftn(views, self._padded, axes, norm="ortho")
        spectrum *= response
        padded = np.fft.irfftn(spectrum, self._padded, axes, norm="ortho")
        return np.asarray(padded[:, : views.shape[1], : views.shape[2]], dtype=np.float32)

    def _energy(self, views: Float32, response: Float32) -> float:
        """<views, `_filtered` views>, by Parseval's theorem."""
        parts = np.fft.rfftn(views, self._padded, (1, 2)[-len(self._padded) :], norm="ortho").view(np.float32)
        counted = 2 - (2 * np.arange(response.shape[-1]) % self._padded[-1] == 0)  # a real FFT leaves half out
        np.square(parts, out=parts)
        parts *= np.repeat(response * counted.astype(np.float32), 2, axis=-1)
        return float(parts.sum(axis=-1).sum(dtype=np.float64))

    def move_dual(self, step: DualStep, residual: Float32, dual: Float32, last: Float32, indices: Indices) -> float:
        """The dual step, in place on some views (n, rows, columns). Returns <c, D c> for the residual's change c.

        residual: M (y - A x) on entry, and (m + extrapolation * d) / L on return.
        dual: m, which is updated.
        last: the previous iteration's residual, which is replaced by this one's.
        """
        size, extrapolation, damping, eigenvalue = step

        def run(batch: slice) -> float:
            views = residual[batch]
            before = last[batch]
            ramp = self._ramp(indices[batch])
            before -= views
            energy = self._energy(before, ramp)
            before[...] = views
            change = self._filtered(views - damping * dual[batch], size * ramp / (1 + damping * ramp))
            dual[batch] += change
            np.multiply(dual[batch] + extrapolation * change, 1 / eigenvalue, out=views)
            return energy

        at_once = min(_BATCH_PIXELS // residual[0].size, ceil_div(len(residual), thread_count()))
        return sum(parallel_map(run, chunks(len(residual), at_once)))
