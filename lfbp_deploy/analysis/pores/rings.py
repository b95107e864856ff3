"""Ring artefacts, which raise the search's threshold where they run.

A ring is darker or brighter than the circles on both its sides, over much of a turn. A median over 135 degrees
shows that, also for the half rings of a half turn, and is blind to a pore.
"""

import numpy as np

from lfbp_core.support.arrays import Array, Float32, Indices

_SECTORS, _SAMPLES = 8, 7  # around the axis, and in each sector
_APART, _SLICES = 3, 2  # voxels from a ring to its sides, and slices for which it is taken to go on
_NEAR_AXIS = 10  # voxels
_EDGE = 0.2  # of a slice's range of grey values


class Rings:
    """axis: its row and its column. shape: the volume's."""

    def __init__(self, shape: tuple[int, ...], axis: Array) -> None:
        self._axis = axis
        reach = int(np.hypot(*np.maximum(axis, np.subtract(shape[1:], axis)))) + 2
        turns = (np.arange(_SECTORS * _SAMPLES) + 0.5) * 2 * np.pi / (_SECTORS * _SAMPLES)
        radii = np.arange(-_APART, reach + _APART)[:, None]
        places = np.rint([axis[0] + radii * np.sin(turns), axis[1] + radii * np.cos(turns)]).astype(np.int64)
        self._samples = np.ravel_multi_index(tuple(places), shape[1:], mode="clip")
        self._windows = (np.arange(_SECTORS)[:, None] * _SAMPLES + np.arange(-_SAMPLES, 2 * _SAMPLES)) % len(turns)
        self._depths = np.zeros((shape[0], 2, reach, _SECTORS), np.float32)

    def measure(self, index: int, image: Float32) -> None:
        """Of one smoothed slice."""
        from scipy.ndimage import maximum_filter

        polar = image.take(self._samples)
        inner, own, outer = polar[: -2 * _APART], polar[_APART:-_APART], polar[2 * _APART :]
        contrasts = np.stack([np.minimum(inner, outer) - own, own - np.maximum(inner, outer)])
        # Where a circle runs along an edge, it cannot show a ring.
        is_clear = np.abs(inner - outer) <= _EDGE * np.ptp(polar)
        counts = is_clear[:, self._windows].sum(axis=-1)
        ranked = np.sort(np.where(is_clear, contrasts, np.inf)[..., self._windows])
        medians = np.where(
            counts >= _SAMPLES, np.take_along_axis(ranked, counts[None, ..., None] // 2, -1)[..., 0], 0
        )
        # Near the axis a straight crack fills a window too, so there it takes most of half a turn.
        medians[:, :_NEAR_AXIS] = np.quantile(contrasts[:, :_NEAR_AXIS], 0.6, axis=-1, keepdims=True)
        self._depths[index] = maximum_filter(medians.clip(0), (1, 3, 3), mode=("nearest", "nearest", "wrap"))

    def at(self, places: Indices, *, bright: bool) -> Float32:
        """The contrast of any ring at voxels `(3, n)`, in grey values."""
        down, across = places[1:] - self._axis[:, None]
        sectors = np.floor(np.arctan2(down, across) * (_SECTORS / (2 * np.pi))).astype(np.int64) % _SECTORS
        radii = np.minimum(np.rint(np.hypot(down, across)).astype(np.int64), self._depths.shape[2] - 1)
        slices = np.clip(places[0] + np.arange(-_SLICES, _SLICES + 1)[:, None], 0, len(self._depths) - 1)
        return np.asarray(self._depths[slices, int(bright), radii, sectors].max(axis=0))
