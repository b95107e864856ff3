"""A direct method, fed view by view."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import LfbpError
from lfbp_core.geometry.array_shapes import as_projections
from lfbp_core.operators.weighted import weighted_backprojector
from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.methods.iterative.noise import NoiseSample, sample_noise, views_sampled
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.steps.step import State, run_steps


class ViewStream:
    """One scan, reconstructed as its views arrive, in any order. Get one from `Reconstructor.stream`."""

    def __init__(self, method: Method) -> None:
        """`method` starts with its filtered back-projection, and any later step works on the volume alone."""
        self._method = method
        self._filter = next(iter(method.filters.values()))
        self._padded = method.direct_grid
        self._backprojector = weighted_backprojector(
            method.backend, method.geometry, self._padded.geometry.volume, self._filter.margins
        )
        self._volume = np.zeros(self._padded.geometry.volume.shape, dtype=np.float32)
        self._wanted = views_sampled(method.geometry.projection_shape) if method.needs_sample else set()
        self._kept: dict[int, Float32] = {}
        self._seen = np.zeros(method.geometry.views, dtype=bool)
        self._lock = threading.Lock()  # all views add to the same voxels

    @property
    def missing(self) -> list[int]:
        """The indices of the views that have not been added yet."""
        return [int(index) for index in np.flatnonzero(~self._seen)]

    def add(self, index: int | Sequence[int], view: ArrayLike) -> None:
        """Add one view (rows, columns) of line integrals. Several at once, (n, rows, columns), are faster.

        Threads may call it at once, and then take turns.
        """
        indices = np.atleast_1d(index)
        if indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= len(self._seen):
            raise LfbpError(f"A view's index is a whole number from 0 to {len(self._seen) - 1}, not {index}.")
        indices = indices.astype(np.int64)
        given = np.asarray(view) if np.ndim(index) else np.asarray(view)[None]
        views = as_projections(given, (len(indices), *self._method.geometry.detector_shape))
        with self._lock:
            if self._seen[indices].any() or len(set(indices)) < len(indices):
                raise LfbpError(f"A view can be added only once, but {index} repeats one.")
            self._backprojector.add(self._filter(views, indices)[None], indices, self._volume[None])
            self._kept |= {
                at: each.copy() for at, each in zip(indices.tolist(), views, strict=True) if at in self._wanted
            }
            self._seen[indices] = True

    def finish(self) -> Float32:
        """The volume (z, y, x), once every view is in."""

        def read(indices: Indices) -> Float32:
            return np.stack([self._kept[index] for index in indices])

        return self.finish_with(lambda: sample_noise(read, self._method.geometry.projection_shape))

    def finish_with(self, noise: Callable[[], NoiseSample]) -> Float32:
        """The same, for a scan whose `noise` is known better than its corrected views show it."""
        if missing := self.missing:
            raise LfbpError(f"{len(missing)} of {len(self._seen)} views are missing, the first being {missing[0]}.")
        self._backprojector.finish(self._volume[None])
        sample = noise() if self._method.needs_sample else None
        state = State(np.empty((0, 0, 0), np.float32), image=self._volume, sample=sample)
        image = run_steps(self._method.steps[1:], self._method.workspace(self._padded), state)
        return np.ascontiguousarray(image[:][self._padded.crop])
