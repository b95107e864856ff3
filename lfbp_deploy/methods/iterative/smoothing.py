"""Binomial smoothing at doubling scales (the "a trous" algorithm of Holschneider and others, 1989).

Level 1 is the kernel (1, 2, 1) / 4 along each axis. Each further level applies it again, with its taps twice as
far apart. The results are near Gaussians of 0.7, 1.6 and 3.2 voxels.
"""

import numpy as np

from lfbp_core.support.arrays import Float32

Axes = tuple[int, ...]


def reach_of(level: int) -> int:
    return (1 << level) - 1


def smoothed_axes(depth: int) -> Axes:
    return (0, 1, 2) if depth > 1 else (1, 2)


def trimmed(volume: Float32, voxels: int, axes: Axes) -> Float32:
    """`volume` without that many voxels at both ends of each axis."""
    return volume[tuple(slice(voxels, -voxels or None) if axis in axes else slice(None) for axis in range(3))]


def smoothed_inside(volume: Float32, level: int, axes: Axes) -> Float32:
    """The smoothed volume, only where the kernel fits. It is smaller by `reach_of(level)` at each end."""
    for step in range(level):
        for axis in 2 * axes:
            before = (slice(None),) * axis
            volume = volume[(*before, slice(1 << step, None))] + volume[(*before, slice(-(1 << step)))]
        volume *= np.float32(0.25 ** len(axes))
    return volume


def smoothed(volume: Float32, level: int) -> Float32:
    """The smoothed volume (z, y, x), which is mirrored at its ends."""
    axes = smoothed_axes(len(volume))
    widths = [(reach_of(level) * (axis in axes),) * 2 for axis in range(3)]
    return smoothed_inside(np.pad(volume, widths, "reflect"), level, axes)
