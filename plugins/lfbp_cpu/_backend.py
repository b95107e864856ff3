"""The backend as the plugin system sees it. numba is imported only when work arrives."""

from copy import copy
from importlib.util import find_spec
from typing import Any, Self

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.support.arrays import Array, Float32, Float64

from ._sinograms import Sinograms, slice_rows


def _check(array: Array, shape: tuple[int, ...]) -> None:
    # The kernels check no bounds.
    if array.shape != shape or array.dtype != np.float32 or not array.flags.c_contiguous:
        raise ValueError(f"Expected C-contiguous float32 of shape {shape}, not {array.dtype} {array.shape}.")


def check_arrays(views: Float32, geometry: Geometry, volumes: Float32) -> None:
    _check(views, (len(volumes), *geometry.projection_shape))
    _check(volumes, (len(volumes), *geometry.volume.shape))


def _check_spectra(layers: Float32, top: int, start: int, shifts: Any, views: Float32) -> None:
    from ._layers import PAIR

    rows = len(shifts.down)
    width = 2 * len(shifts.across) // PAIR * PAIR
    _check(layers, (len(layers), min(layers.shape[1], rows - top), width))
    _check(views, (min(len(views), len(shifts.squares) - start), rows, width))


class CpuBackend(Backend):
    name = "cpu"
    _falloff, _radius = 2, np.inf

    def within(self, radius: float) -> Self:
        twin = copy(self)
        twin._radius = radius  # noqa: SLF001
        return twin

    def with_fan_weights(self, geometry: Geometry) -> "CpuBackend | None":
        twin = copy(self)
        twin._falloff = 1  # noqa: SLF001
        return None if slice_rows(geometry) is None else twin

    def why_unavailable(self) -> str | None:
        return None if find_spec("numba") else "numba is not installed"

    def speed(self, geometry: Geometry | None) -> float:
        return 1.0

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None:
        check_arrays(filtered, geometry, volumes)
        if (rows := slice_rows(geometry)) is not None:
            from . import _by_slice

            _by_slice.add_backprojection(
                Sinograms(filtered, rows), geometry, volumes, self._falloff * (geometry.beam == "cone")
            )
        else:
            from . import _by_tile

            for views, volume in zip(filtered, volumes, strict=True):
                _by_tile.add_backprojection(views, geometry, volume, self._radius)

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32:
        _check(volumes, (len(volumes), *geometry.volume.shape))
        result = np.zeros((len(volumes), *geometry.projection_shape), dtype=np.float32)
        if (rows := slice_rows(geometry)) is not None:
            from . import _by_slice

            _by_slice.add_transpose(
                volumes, geometry, Sinograms(result, rows), self._falloff * (geometry.beam == "cone")
            )
        else:
            from . import _by_tile

            for volume, views in zip(volumes, result, strict=True):
                _by_tile.fill_transpose(volume, geometry, views)
        return result

    def add_weighted_backprojection(
        self, filtered: Float32, geometry: Geometry, volume: Float32, weights: tuple[Float32, Float64, float]
    ) -> None:
        from . import _by_tile, _weights

        _check(filtered, geometry.projection_shape)
        _check(volume, geometry.volume.shape)
        _by_tile.add_backprojection(filtered, geometry, volume, self._radius, _weights.laid_out(weights, geometry))

    def compute_weighted_transpose(
        self, volume: Float32, geometry: Geometry, weights: tuple[Float32, Float64, float]
    ) -> Float32:
        from . import _by_tile, _weights

        _check(volume, geometry.volume.shape)
        views = np.zeros(geometry.projection_shape, dtype=np.float32)
        _by_tile.fill_transpose(volume, geometry, views, _weights.laid_out(weights, geometry))
        return views

    def project_layers(self, layers: Float32, top: int, start: int, shifts: Any, views: Float32) -> None:
        from . import _layers

        _check_spectra(layers, top, start, shifts, views)
        _layers.project(layers, top, start, shifts, views)

    def backproject_layers(self, views: Float32, top: int, start: int, shifts: Any, layers: Float32) -> None:
        from . import _layers

        _check_spectra(layers, top, start, shifts, views)
        _layers.backproject(views, top, start, shifts, layers)

    def solve_toeplitz(self, columns: Float32, diagonal: Float32, sides: Float32) -> None:
        from . import _layers

        _check(diagonal, (columns.shape[1], columns.shape[2] // 2))
        for each in (columns, sides):
            _check(each, (*columns.shape[:2], columns.shape[2] // _layers.PAIR * _layers.PAIR))
        _layers.solve(columns, diagonal, sides)
