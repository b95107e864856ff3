"""Test objects that no training phantom resembles."""

from itertools import product

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_train._data import Sample
from lfbp_train._noise import add_noise
from lfbp_train._recipe import Data
from lfbp_train._shapes import Shape, line_integrals, upright, voxelise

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


def scan_of(shapes: list[Shape], geometry: Geometry, snr_db: float, seed: int = 0) -> Sample:
    clean = line_integrals(shapes, geometry)
    noisy = add_noise(clean, Data(snr_db=snr_db), np.random.default_rng(seed))
    return Sample(noisy, clean, voxelise(shapes, geometry.volume))
