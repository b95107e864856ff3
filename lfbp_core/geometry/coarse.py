"""Coarser copies of a geometry."""

import numpy as np

from lfbp_core.geometry.vectors import Geometry


def with_pixels(geometry: Geometry, shape: tuple[int, int], factors: tuple[float, float]) -> Geometry:
    """The geometry of a detector with the same middle, and `shape` pixels that are larger by `factors` (rows,
    columns).
    """
    vectors = geometry.vectors * np.repeat([1, 1, factors[1], factors[0]], 3)
    return Geometry(geometry.beam, vectors, shape, geometry.volume)
