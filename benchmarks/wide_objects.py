"""Test objects that are wider than the view, as voxels on a finer grid, and a ray tracer of their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numba
import numpy as np
import tifffile

from common import scan_folder
from lfbp_core import Geometry, VolumeGrid
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.support.threads import parallel_map
from objects import with_noise

FINER = 2
Maker = Callable[
    [tuple[int, int, int], int], tuple[Float32, Array]
]  # from a fine shape and a seed to (solid, voids)


@numba.njit(nogil=True, fastmath=True)
def _trace(volume, start, ends, view):
    """Sums along rays, in steps of half a voxel of z. Points are in voxels, as (x, y, z)."""
    depth, height, width = volume.shape
    for row in range(view.shape[0]):
        for column in range(view.shape[1]):
            step = (ends[row, column] - start) / (2 * (ends[row, column, 2] - start[2]))
            total = 0.0
            for level in range(2 * depth):
                along = 2 * (level / 2 - 0.25 - start[2])
                x, y = start[0] + along * step[0], start[1] + along * step[1]
                if 0 <= x < width - 1 and 0 <= y < height - 1:
                    z, i, j = level // 2, int(y), int(x)
                    upper = volume[z, i, j] + (x - j) * (volume[z, i, j + 1] - volume[z, i, j])
                    lower = volume[z, i + 1, j] + (x - j) * (volume[z, i + 1, j + 1] - volume[z, i + 1, j])
                    total += upper + (y - i) * (lower - upper)
            view[row, column] = total * np.sqrt(step[0] ** 2 + step[1] ** 2 + step[2] ** 2)


def trace_plate(fine: Float32, voxel: float, geometry: Geometry, rays: int = 2) -> Float32:
    """Cone-beam views of a plate of cubic voxels, centred on the origin. A pixel is `rays` x `rays` rays."""
    middle = (np.array(fine.shape[::-1]) - 1) / 2
    rows, columns = ((np.arange(side * rays) + 0.5) / rays - side / 2 for side in geometry.detector_shape)

    def one(vectors: Array) -> Float32:
        source, center, across, down = vectors.reshape(4, 3) / voxel
        view = np.empty((len(rows), len(columns)), dtype=np.float32)
        _trace(
            fine, source + middle, center + middle + rows[:, None, None] * down + columns[:, None] * across, view
        )
        return voxel * view.reshape(len(rows) // rays, rays, -1, rays).mean(axis=(1, 3))

    return np.stack(parallel_map(one, geometry.vectors))


def board(shape: tuple[int, int, int], seed: int) -> tuple[Float32, Array]:
    """A woven laminate with four copper layers and plated vias, under solder balls of which half have a void."""
    depth, height, width = shape
    rng, (z, y, x) = np.random.default_rng(seed), np.ogrid[:depth, :height, :width]
    u, v = np.cos(0.35) * x + np.sin(0.35) * y, np.cos(0.35) * y - np.sin(0.35) * x
    top = round(0.6 * depth)
    volume = ((0.2 + 0.04 * np.sin(u / 2.9 + z) * np.sin(v / 2.9)) * ((z > 0) & (z <= top))).astype(np.float32)
    for layer, level in enumerate(np.linspace(1, top - 1, 4).round().astype(int)):
        along, across = (u[0], v[0]) if layer % 2 else (v[0], u[0])
        pitch = (13, 18, 10, 22)[layer]
        laid = rng.random((200, 64)) < 0.55
        tracks = laid[(across // pitch).astype(int) % 200, (along // 70).astype(int) % 64] & (
            across % pitch < pitch / 2.4
        )
        volume[level : level + 2, tracks] = 1.0
    voids = np.zeros(shape, dtype=bool)
    for row, column in rng.uniform(8, (height - 8, width - 8), (height * width // 2500, 2)).astype(int):
        near = np.s_[:, row - 6 : row + 7, column - 6 : column + 7]
        radius = np.hypot(*np.ogrid[-6:7, -6:7])
        volume[near][1 : top + 1, radius < 4.5], volume[near][1 : top + 1, radius < 2.5] = 1.0, 0
    ball = (depth - top - 1) / 2
    for row in range(20, height - 20, 30):
        for column in range(20, width - 20, 30):
            if rng.random() < 0.6:
                near = np.s_[:, row - 12 : row + 13, column - 12 : column + 13]
                dz, dy, dx = z - (top + 0.5 + ball), *np.ogrid[-12:13, -12:13]
                volume[near][(dz / ball) ** 2 + (dy**2 + dx**2) / 81 < 1] = 2.5
                offset = rng.uniform(-2, 2, 2)
                voids[near] = (dz**2 + (dy - offset[0]) ** 2 + (dx - offset[1]) ** 2 < 3.2**2) & (
                    rng.random() < 0.5
                )
    return volume, voids


def _drilled(volume: Float32, solid: float, rng: np.random.Generator) -> Array:
    """Flags for round voids, at random places where the volume is denser than `solid`."""
    shape = volume.shape
    voids, ball = np.zeros(shape, dtype=bool), np.linalg.norm(np.mgrid[-3:4, -3:4, -3:4], axis=0) < 3.2
    for corner in rng.integers(0, np.subtract(shape, 7), (shape[1] * shape[2] // 400, 3)):
        near = tuple(slice(start, start + 7) for start in corner)
        voids[near] |= ball & (volume[near].mean() > solid)
    return voids


def real_slab(name: str) -> Maker:
    """Slices of a real volume, mirrored sideways until they are wide enough. Voids are drilled into its solid."""

    def make(shape: tuple[int, int, int], seed: int) -> tuple[Float32, Array]:
        rng, whole = np.random.default_rng(seed), tifffile.imread(next(scan_folder().glob(f"volumes/{name}*.tif")))
        first = int(rng.integers(len(whole) // 4, 3 * len(whole) // 4 - shape[0] + 1))
        slab = whole[first : first + shape[0]].astype(np.float32) / 255
        extra = [(side - own) // 2 for side, own in zip(shape[1:], slab.shape[1:], strict=True)]
        volume = np.pad(slab, [(0, 0), *((each + 37, each - 37) for each in extra)], mode="symmetric")
        return volume, _drilled(volume, np.quantile(slab, 0.99) / 2, rng)

    return make


def textured(draw: Callable[[tuple[int, int, int], np.random.Generator], Float32]) -> Maker:
    """One of training's textures. So it is no fair test of a model."""

    def make(shape: tuple[int, int, int], seed: int) -> tuple[Float32, Array]:
        rng = np.random.default_rng(seed)
        volume = draw(shape, rng)
        return volume, _drilled(volume, np.quantile(volume, 0.9) / 2, rng)

    return make


@dataclass(frozen=True)
class Plate:
    """A scan and its truth, with and without the voids. Both scans have the same noise."""

    views: Float32
    truth: Float32
    solid_views: Float32
    solid_truth: Float32

    def void_contrast(self, image: Float32, solid_image: Float32) -> float:
        """The share of the voids' true change that the images show."""
        true = self.truth - self.solid_truth
        return float(((image - solid_image) * true).sum() / (true * true).sum())


def _truth(fine: Float32, grid: VolumeGrid) -> Float32:
    depth, height, width = grid.shape
    top, left = (fine.shape[1] - FINER * height) // 2, (fine.shape[2] - FINER * width) // 2
    middle = fine[:, top : top + FINER * height, left : left + FINER * width]
    return middle.reshape(depth, FINER, height, FINER, width, FINER).mean(axis=(1, 3, 5))


def scan_plate(make: Maker, geometry: Geometry, seed: int, snr_db: float = 35) -> Plate:
    """The plate is as thick as the volume, and three times as wide as the view."""
    grid, side = geometry.volume, 3 * FINER * max(geometry.detector_shape)
    solid, voids = make((FINER * grid.shape[0], side, side), seed)
    flawed = np.where(voids, np.float32(0), solid)
    views, solid_views = (trace_plate(each, grid.voxel_size[0] / FINER, geometry) for each in (flawed, solid))
    noise = with_noise(views, snr_db, seed) - views
    return Plate(views + noise, _truth(flawed, grid), solid_views + noise, _truth(solid, grid))
