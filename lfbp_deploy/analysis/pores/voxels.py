"""A volume as the search reads it, and the quick filters that the search is made of."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_core.support.arrays import Array, Float32, ceil_div
from lfbp_deploy.methods.iterative.smoothing import Axes, smoothed_axes


@dataclass(frozen=True)
class Voxels:
    """Triples are (z, y, x).

    read: some rows of some slices, with all their columns.
    air: the grey value of a void, if that is known.
    geometry: the scan's, with this volume, if that is known.
    """

    shape: tuple[int, ...]
    voxel_size: tuple[float, ...]
    read: Callable[[slice, slice], Float32]
    air: float | None = None
    geometry: Geometry | None = None

    @classmethod
    def of(cls, image: Float32, voxel_size: tuple[float, ...] = (1.0, 1.0, 1.0)) -> Self:
        return cls(image.shape, voxel_size, lambda slices, rows: image[slices, rows])

    def with_image(self, image: Float32) -> Self:
        return replace(self, read=lambda slices, rows: image[slices, rows])

    @cached_property
    def axes(self) -> Axes:
        """A single slice has only two."""
        return smoothed_axes(self.shape[0])

    @property
    def cell(self) -> float:
        """A voxel's volume, or in a single slice its area."""
        return float(np.prod(np.take(self.voxel_size, self.axes)))

    @property
    def axis(self) -> Array:
        """The row and the column of the rotation axis."""
        grid = self.geometry.volume if self.geometry else VolumeGrid((1, 1, 1), (1, 1, 1))
        return np.asarray((np.array(self.shape) - 1) / 2 - np.divide(grid.center, grid.voxel_size))[1:]

    def measured(self, stride: int) -> Array:
        """For every k-th row and column of each slice, whether the scan measures it."""
        depth, height, width = self.shape
        if self.geometry is None:
            return np.ones((depth, ceil_div(height, stride), ceil_div(width, stride)), bool)
        lattice = self.geometry.volume.box(np.s_[:, ::stride, ::stride])
        z, y, x = lattice.voxel_size
        return measured_voxels(self.geometry.with_volume(replace(lattice, voxel_size=(z, y * stride, x * stride))))

    def bordered(self, slices: slice, rows: slice, border: int) -> Float32:
        """With that many more voxels at both ends of each of its axes. Past its ends, the volume is mirrored."""
        runs, widths = [], []
        for axis, (run, side) in enumerate(zip((slices, rows, slice(0, self.shape[2])), self.shape, strict=True)):
            more = border * (axis in self.axes)
            runs.append(slice(max(0, run.start - more), min(side, run.stop + more)))
            widths.append((runs[-1].start - run.start + more, run.stop + more - runs[-1].stop))
        return np.pad(self.read(runs[0], runs[1]), widths, "symmetric")


def shifted(array: Array, axis: int, start: int | None, stop: int | None) -> Array:
    return array[(*[slice(None)] * axis, slice(start, stop))]


def nearby(extreme: np.ufunc, array: Array, reach: int, axes: Axes) -> Array:
    """The greatest or the least value within a cube. For bytes, this is ten times as fast as scipy's filters."""
    array = np.pad(array, [(reach * (axis in axes),) * 2 for axis in range(3)], "edge")
    for axis in axes:
        width = 1
        while width <= 2 * reach:
            step = min(width, 2 * reach + 1 - width)
            array = extreme(shifted(array, axis, step, None), shifted(array, axis, None, -step))
            width += step
    return array


def grown(flags: Array, axes: Axes) -> Array:
    """With the voxels that share a face with them."""
    result = flags.copy()
    for axis in axes:
        shifted(result, axis, 1, None)[...] |= shifted(flags, axis, None, -1)
        shifted(result, axis, None, -1)[...] |= shifted(flags, axis, 1, None)
    return result


def neighbour_steps(array: Array, axes: Axes) -> list[int]:
    """The steps to the voxels that share a face, in the flattened array."""
    return [way * math.prod(array.shape[axis + 1 :]) for axis in axes for way in (1, -1)]
