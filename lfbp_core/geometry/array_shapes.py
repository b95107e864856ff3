"""Checks that an array has the shape that a geometry gives it."""

import numpy as np
from numpy.typing import ArrayLike

from lfbp_core.geometry.vectors import Geometry
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.errors import LfbpError, dimensions


def _real(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "fiub":
        raise LfbpError(f"{what} must hold real numbers, not {array.dtype}.")
    return array


def as_projections(values: ArrayLike, shape: tuple[int, int, int]) -> Float32:
    """`values` as contiguous float32 of `shape`, (views, rows, columns). One row may come without its axis."""
    array = _real(values, "Projections")
    array = array[:, None] if array.ndim == 2 and shape[1] == 1 else array
    if array.ndim != 3:
        raise LfbpError(f"Projections must be (views, rows, columns), {shape}, not {array.shape}.")
    check_scan_shape(array.shape, shape)
    return np.ascontiguousarray(array, dtype=np.float32)


def check_scan_shape(found: tuple[int, ...], expected: tuple[int, ...], owner: str = "the geometry") -> None:
    if found[1:] != expected[1:]:
        hint = " Are rows and columns swapped? See --transpose." if found[:0:-1] == expected[1:] else ""
        raise LfbpError(
            f"The scan's detector shape is {dimensions(found[1:])} (rows x columns), "
            f"but {owner} has {dimensions(expected[1:])}.{hint}"
        )
    if found[0] != expected[0]:
        raise LfbpError(f"The scan has {found[0]} views, but {owner} has {expected[0]}.")


def as_volume(values: ArrayLike, geometry: Geometry) -> Float32:
    array = _real(values, "A volume")
    array = array[None] if array.ndim == 2 else array
    if array.shape != geometry.volume.shape:
        raise LfbpError(
            f"The volume is {dimensions(array.shape)}, but the geometry has {dimensions(geometry.volume.shape)}."
        )
    return np.ascontiguousarray(array, dtype=np.float32)
