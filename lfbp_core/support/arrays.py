"""Array types, and small operations on arrays. Vectors lie along the last axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Float32 = NDArray[np.float32]
Float64 = NDArray[np.floating[Any]]  # some of NumPy's own functions promise no more
Indices = NDArray[np.int64]


def dot(first: Float64, second: Float64) -> Float64:
    return np.asarray(np.sum(first * second, axis=-1))


def length(vectors: Float64) -> Float64:
    return np.sqrt(dot(vectors, vectors))


def unit(vectors: Float64) -> Float64:
    return vectors / np.maximum(length(vectors), 1e-300)[..., None]


def ceil_div(count: int, size: int) -> int:
    """How many runs of `size` it takes to hold `count`."""
    return (count + size - 1) // size


def spread_evenly(count: int, most: int) -> slice:
    """Every k-th of `count` items, with k just large enough to leave at most `most`."""
    return slice(None, None, ceil_div(count, most))


def binned(view: Array, rows: int, columns: int) -> Float32:
    """Means of blocks of pixels. What is left over at the far edges is dropped."""
    height, width = view.shape[0] // rows, view.shape[1] // columns
    if rows == columns == 1:
        return np.ascontiguousarray(view, dtype=np.float32)
    lines = view[: height * rows, : width * columns].reshape(height, rows, -1).mean(axis=1, dtype=np.float32)
    return np.asarray(lines.reshape(height, width, columns).mean(axis=2))


def interpolation(places: Float64, count: int) -> Float32:
    """`(places, count)`: linear interpolation between `count` values, whose ends are continued."""
    distances = np.clip(places, 0, count - 1)[:, None] - np.arange(count)
    return np.asarray(np.maximum(0, 1 - np.abs(distances)), dtype=np.float32)


def enlarged(small: Float32, shape: Sequence[int], factor: int) -> Float32:
    """A view of that `shape`, interpolated from one that was binned by `factor`."""
    for axis in (1, 0) if factor > 1 else ():
        places = np.clip((np.arange(shape[axis]) + 0.5) / min(factor, shape[axis]) - 0.5, 0, small.shape[axis] - 1)
        before = places.astype(np.int64)
        steps = np.diff(small, axis=axis, append=np.float32(0)).take(before, axis)
        steps *= np.expand_dims(places - before, 1 - axis).astype(np.float32)
        small = small.take(before, axis) + steps
    return small


def resampled(
    volume: Float32, given: Sequence[Float64], sizes: Sequence[float], wanted: Sequence[Float64]
) -> Float32:
    """A volume whose voxels have the `given` coordinates (z, y, x) and `sizes`, at the `wanted` ones."""
    z, y, x = (
        interpolation((places - own[0]) / size, len(own))
        for own, size, places in zip(given, sizes, wanted, strict=True)
    )
    return np.ascontiguousarray(y @ np.tensordot(z, volume, 1) @ x.T)


def binned_place(place: float, factor: int) -> float:
    """Where a place, counted from the middle of the first pixel, lies among bins of `factor` pixels."""
    return (place - (factor - 1) / 2) / factor


def unbinned_place(place: float, factor: int) -> float:
    """The inverse of `binned_place`."""
    return place * factor + (factor - 1) / 2


def _has_only_small_factors(number: int) -> bool:
    for prime in (2, 3, 5):
        while number % prime == 0:
            number //= prime
    return number == 1


def fast_length(least: float) -> int:
    """The first multiple of 8 from `least` on that has no prime factor above 5, as FFTs are quick on those."""
    candidate = 8 * max(1, int(np.ceil(least / 8)))
    while not _has_only_small_factors(candidate):
        candidate += 8
    return candidate


def otsu_threshold(values: Array) -> float:
    """The threshold with the greatest variance between its two classes (Otsu, 1979)."""
    counts, edges = np.histogram(values, 256)
    below = np.cumsum(counts, dtype=np.float64)
    sums = np.cumsum(counts * (edges[:-1] + edges[1:]) / 2.0)
    between = (sums[-1] * below - sums * below[-1]) ** 2 / np.maximum(below * (below[-1] - below), 1)
    return float(edges[1 + between.argmax()])


def dilated(flags: Array, voxels: int) -> Array:
    """Grown along each axis, so that a single voxel becomes a cube."""
    from scipy import ndimage

    return np.asarray(ndimage.maximum_filter(flags, 2 * voxels + 1))


def grey_of(image: Array, seen: Array) -> float:
    """The grey value of the material that holds most of the attenuation."""
    values = np.maximum(image[seen], 0).astype(np.float64)
    return float(values @ values / max(values.sum(), 1e-300))
