"""The edge step: each slice is rebuilt from its strong edges.

A scan that misses a cone or wedge of frequencies still shows an object's edges in the right place, but not the
even grey between them. This is smoothing in the gradient domain: drop the weak gradients w, and solve the screened
Poisson equation for the rest, x <- x + gain * (stiffness - Laplacian)^-1 div(w).
"""

from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np

from lfbp_core.support.arrays import Float32, Float64, ceil_div
from lfbp_core.support.threads import chunks, parallel_map, thread_count

_BLOCK = 4  # voxels a side that share one threshold
DEPTH_REACH = 20  # slices; an edge casts its streaks about this far
_CHUNK_VOXELS = 2**17


def _gradients(library: ModuleType, slices: Any) -> tuple[Any, Any]:
    return library.roll(slices, -1, -2) - slices, library.roll(slices, -1, -1) - slices


def _runs(volume: Float32) -> list[slice]:
    return chunks(len(volume), min(_CHUNK_VOXELS // volume[0].size, ceil_div(len(volume), thread_count())))


def _block_sums(values: Float32) -> Float32:
    for _ in range(2):
        sums = values[:, ::_BLOCK].copy()
        for offset in range(1, _BLOCK):
            part = values[:, offset::_BLOCK]
            sums[:, : part.shape[1]] += part
        values = sums.swapaxes(1, 2)
    return values


def _window_sums(values: Float64, axis: int, reach: int) -> Float64:
    lines = np.moveaxis(values, axis, 0)
    sums = lines.copy()
    for shift in range(1, min(reach + 1, len(lines))):
        sums[shift:] += lines[:-shift]
        sums[:-shift] += lines[shift:]
    return np.moveaxis(sums, 0, axis)


def edge_moments(volume: Float32) -> Float64:
    """`(z, 2, blocks, blocks)`: each block's sum of squared gradients, and of their squares."""

    def moments(run: slice) -> Float64:
        slices = volume[run]
        peak = float(max(slices.max(), -slices.min())) or 1.0  # fourth powers would leave float32's range
        down, across = _gradients(np, slices / np.float32(peak))
        squares = down * down + across * across
        sums = np.stack([_block_sums(squares), _block_sums(squares * squares)], axis=1)
        return np.asarray(sums * np.array([peak**2, peak**4])[:, None, None])

    return np.concatenate(parallel_map(moments, _runs(volume)))


def moments_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return shape[0], 2, ceil_div(shape[1], _BLOCK), ceil_div(shape[2], _BLOCK)


def nearby_strengths(moments: Float64, wanted: slice = slice(None)) -> Float32:
    """The typical squared gradient of the strongest edges near each block of the `wanted` slices."""
    sums = _window_sums(moments, 0, DEPTH_REACH)[wanted]
    for axis in (2, 2, 3, 3):
        sums = _window_sums(sums, axis, 1)
    return np.asarray(sums[:, 1] / np.maximum(sums[:, 0], 1e-300), dtype=np.float32)


def overall_strength(totals: Float64) -> float:
    """The same for a whole volume, from its two moments."""
    return float(totals[1] / totals[0]) if totals[1] else 1.0


def edge_strengths(volume: Float32) -> tuple[Float32, float]:
    """The strengths near each block of `volume` (z, y, x), and in all of it."""
    moments = edge_moments(volume)
    return nearby_strengths(moments), overall_strength(moments.sum(axis=(0, 2, 3)))


def by_voxel(blocks: Float32, shape: tuple[int, ...]) -> Float32:
    return blocks.repeat(_BLOCK, -1).repeat(_BLOCK, -2)[..., : shape[-2], : shape[-1]]


def curvatures(shape: tuple[int, ...]) -> Float32:
    """Minus the periodic Laplacian of a slice, on the `rfft2` grid."""
    down, across = (
        4 * np.sin(np.pi * axis) ** 2 for axis in (np.fft.fftfreq(shape[-2]), np.fft.rfftfreq(shape[-1]))
    )
    curvature = np.asarray(down[:, None] + across, dtype=np.float32)
    curvature[0, 0] = 1  # gradients say nothing of a slice's mean, so only rounding errors land here
    return curvature


def edge_change(
    library: ModuleType, slices: Any, strengths: tuple[Any, Any], curvature: Any, numbers: Mapping[str, Any]
) -> Any:
    """What the step adds to `slices` (..., y, x). `library` is numpy or torch, so training runs this very code."""
    down, across = _gradients(library, slices)
    ratio = (down * down + across * across) / (
        numbers["threshold"] * strengths[0] + numbers["floor"] * strengths[1]
    )
    weakness = 1 / (1 + ratio * ratio)
    down, across = down * weakness, across * weakness
    force = down - library.roll(down, 1, -2) + across - library.roll(across, 1, -1)
    # Scaled by a float, numpy keeps to single precision; by its default 1, it does not.
    spectrum = library.fft.rfft2(force, norm="ortho") * (numbers["gain"] / (curvature + numbers["stiffness"]))
    return library.fft.irfft2(spectrum, slices.shape[-2:], norm="ortho")


def apply_edge_step(
    volume: Float32, numbers: Mapping[str, float], strengths: tuple[Float32, float] | None = None
) -> None:
    """Change `volume` (z, y, x) in place. A slab of a larger volume needs its `strengths` from that."""
    nearby, overall = strengths or edge_strengths(volume)
    curvature = curvatures(volume.shape)

    def change(run: slice) -> None:
        volume[run] += edge_change(
            np, volume[run], (by_voxel(nearby[run], volume.shape), overall), curvature, numbers
        )

    parallel_map(change, _runs(volume))
