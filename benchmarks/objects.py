"""Test objects that no training phantom resembles."""

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.support.arrays import Float32
from lfbp_train.data.dataset import Sample
from lfbp_train.data.noise import add_noise
from lfbp_train.data.shapes import Shape, line_integrals, upright, voxelise
from lfbp_train.recipes.schema import Data

TURN = 0.3  # radians; off the voxel grid's axes


def brick(grid: VolumeGrid, stretched: bool = False) -> list[Shape]:
    """A 2 x 4 toy brick with studs, walls and tubes, as tall as the volume allows, and maybe as wide."""
    depth, _, width = np.multiply(grid.shape, grid.voxel_size)
    scale = np.array([0.7 * width / 32, 0.7 * width / 32, 0.9 * depth / 11.4])
    scale = scale if stretched else np.full(3, scale.min())
    rotation = upright("box", (0, 0, 0), (1, 1, 1), 0, TURN).axes

    def part(form, x, y, half_x, half_y, bottom, top, value):  # in a real brick's mm
        center = rotation @ (np.array([x, y, (bottom + top) / 2 - 5.7]) * scale)
        return upright(form, center, np.array([half_x, half_y, (top - bottom) / 2]) * scale, value, TURN)

    shapes = [part("box", 0, 0, 16, 8, 0, 9.6, 1), part("box", 0, 0, 14.8, 6.8, 0, 8.4, -1)]
    shapes += [part("cylinder", x, y, 2.4, 2.4, 9.6, 11.4, 1) for x, y in product((-12, -4, 4, 12), (-4, 4))]
    for x, (radius, value) in product((-8, 0, 8), ((3.25, 1), (2.4, -1))):
        shapes.append(part("cylinder", x, 0, radius, radius, 0, 8.4, value))
    return shapes


def circuit_board(grid: VolumeGrid) -> list[Shape]:
    """A light board with two layers of tracks, a chip, and solder balls 12 times as dense as the board."""
    depth, _, width = np.multiply(grid.shape, grid.voxel_size)
    scale, rng = np.array([width, width, depth]) / 2, np.random.default_rng(0)
    rotation = upright("box", (0, 0, 0), (1, 1, 1), 0, TURN).axes

    def part(form, center, half_sizes, value):  # in halves of the volume's sides
        return upright(form, rotation @ (center * scale), half_sizes * scale, value, TURN)

    shapes = [part("box", (0, 0, -0.4), (0.75, 0.6, 0.4), 0.25), part("box", (0.2, 0, 0.7), (0.3, 0.3, 0.15), 0.4)]
    for place in np.linspace(-0.5, 0.5, 14):
        shapes.append(part("box", (rng.uniform(-0.2, 0.2), place, -0.1), (rng.uniform(0.2, 0.5), 0.01, 0.05), 1.5))
        shapes.append(
            part("box", (place, rng.uniform(-0.1, 0.1), -0.6), (0.015, rng.uniform(0.2, 0.45), 0.05), 1.5)
        )
    for x, y in product(np.linspace(-0.24, 0.24, 6), repeat=2):
        shapes.append(part("ellipsoid", (0.2 + x, y, 0.275), (0.03, 0.03, 0.275), 3.0))
    return shapes


def lens(grid: VolumeGrid) -> list[Shape]:
    """A wide lens and a gently tilted sheet. Nearly all of their surface lies in laminography's missing cone."""
    depth, _, width = np.multiply(grid.shape, grid.voxel_size)
    axes = Rotation.from_euler("yz", [np.arctan(depth / width), TURN]).as_matrix()
    sheet = Shape("box", np.array([0, 0.22 * width, 0]), axes * (0.3 * width, 0.15 * width, 0.12 * depth), 1.0)
    return [sheet, upright("ellipsoid", (0, -0.25 * width, 0), (0.3 * width, 0.2 * width, 0.35 * depth), 1.0)]


def with_noise(clean: Float32, snr_db: float, seed: int = 0) -> Float32:
    return add_noise(clean, Data(snr_db=snr_db), np.random.default_rng(seed))


def open_views(shapes: list[Shape], geometry: Geometry, snr_db: float) -> Sample:
    clean = line_integrals(shapes, geometry)
    return Sample(with_noise(clean, snr_db), clean, voxelise(shapes, geometry.volume))
