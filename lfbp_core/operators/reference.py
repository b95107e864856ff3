"""Back-projection and line integrals stated plainly in NumPy: slow, and sharing no code with any backend."""

import numpy as np

from lfbp_core.geometry.vectors import Geometry
from lfbp_core.support.arrays import Array, Float64


def voxel_centers(geometry: Geometry) -> Float64:
    """`(z, y, x, 3)`, holding (x, y, z)."""
    z, y, x = np.meshgrid(*geometry.volume.coordinates(), indexing="ij")
    return np.stack([x, y, z], axis=-1)


def _bilinear(view: Array, row: Float64, column: Float64) -> Float64:
    total = np.zeros(row.shape)
    for near_row in (np.floor(row), np.floor(row) + 1):
        for near_column in (np.floor(column), np.floor(column) + 1):
            inside = (near_row >= 0) & (near_row < view.shape[0])
            inside &= (near_column >= 0) & (near_column < view.shape[1])
            share = (1 - np.abs(row - near_row)) * (1 - np.abs(column - near_column))
            total[inside] += share[inside] * view[near_row[inside].astype(int), near_column[inside].astype(int)]
    return total


def backproject(filtered: Array, geometry: Geometry) -> Float64:
    """From (views, rows, columns) to (z, y, x)."""
    points = voxel_centers(geometry)
    rows, columns = geometry.detector_shape
    volume = np.zeros(geometry.volume.shape)
    for view, (source, middle, across, down) in zip(filtered, geometry.vectors.reshape(-1, 4, 3), strict=True):
        normal = np.cross(across, down)
        rays = points - source if geometry.beam == "cone" else np.broadcast_to(source, points.shape)
        shadows = points + rays * (((middle - points) @ normal) / (rays @ normal))[..., None]
        column, row = np.moveaxis((shadows - middle) @ np.linalg.pinv(np.stack([across, down])), -1, 0)
        nearness = (-source @ normal) / (rays @ normal) if geometry.beam == "cone" else 1.0
        sample = _bilinear(view, row + (rows - 1) / 2, column + (columns - 1) / 2)
        volume += np.where(np.greater(nearness, 0), sample * nearness**2, 0)
    return volume


def ray_distances(geometry: Geometry, center: Float64) -> Float64:
    """By how much each ray (views, rows, columns) misses `center`, (x, y, z)."""
    source, middle, across, down = (
        part[:, None, None] for part in geometry.vectors.reshape(-1, 4, 3).swapaxes(0, 1)
    )
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in geometry.detector_shape)
    pixels = middle + rows[:, None, None] * down + columns[:, None] * across
    rays = pixels - source if geometry.beam == "cone" else source
    return np.linalg.norm(np.cross(center - pixels, rays), axis=-1) / np.linalg.norm(rays, axis=-1)
