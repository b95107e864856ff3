"""Parts with known pores, scanned by exact line integrals."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

from lfbp_core import load_geometry
from lfbp_train.data.shapes import line_integrals, upright, voxelise


class Part(NamedTuple):
    """Lengths are in voxels, and places are (x, y, z) from the volume's middle. `volume` includes the pores."""

    shapes: list
    volume: float
    places: np.ndarray
    diameters: np.ndarray

    @property
    def porosity(self):
        return np.pi / 6 * np.sum(self.diameters**3) / self.volume

    def centers(self, shape):
        """The pores' indices (z, y, x)."""
        return self.places[:, ::-1] + (np.array(shape) - 1) / 2


def porous_part(seed, side=96, count=100, median=3.2):
    """A ball, a block or a tube by turns. Some of its pores lie only 1.5 voxels under the surface."""
    rng = np.random.default_rng(seed)
    radius, half, turn = 0.42 * side, 0.36 * side, rng.uniform(0, np.pi)
    middle = np.r_[rng.uniform(-2, 2, 2), 0]
    halves = np.array([0.33, 0.26, 0.36]) * side
    frame = upright("box", middle, (1, 1, 1), 1, turn).axes
    bodies = [
        (
            [upright("ellipsoid", middle, [radius] * 3, 1)],
            4 / 3 * np.pi * radius**3,
            lambda at: radius - np.linalg.norm(at),
        ),
        (
            [upright("box", middle, halves, 1, turn)],
            8 * halves.prod(),
            lambda at: (halves - np.abs(at @ frame)).min(),
        ),
        (
            [
                upright("cylinder", middle, (size, size, half), value)
                for size, value in ((radius, 1), (radius / 2, -1))
            ],
            1.5 * np.pi * radius**2 * half,
            lambda at: min(radius / 4 - abs(np.hypot(*at[:2]) - 0.75 * radius), half - abs(at[2])),
        ),
    ]
    shapes, volume, depth_of = bodies[seed % 3]
    places, diameters = np.empty((0, 3)), np.empty(0)
    for diameter in np.sort(np.clip(median * rng.lognormal(0, 0.4, count), 1, side / 8))[::-1]:
        for place in rng.uniform(-radius, radius, (300, 3)):
            gaps = np.linalg.norm(places - place, axis=1) - (diameters + diameter) / 2
            if depth_of(place) > diameter / 2 + 1.5 and (gaps > 2).all():
                places, diameters = np.vstack([places, place]), np.append(diameters, diameter)
                break
    pores = [
        upright("ellipsoid", middle + at, [size / 2] * 3, -1) for at, size in zip(places, diameters, strict=True)
    ]
    return Part(shapes + pores, volume, places + middle, diameters)


def cone_for(side, views=None):
    """Its voxels are 1 wide."""
    return {
        "kind": "cone",
        "source_origin": 6 * side,
        "source_detector": 12 * side,
        "angles": {"count": views or 2 * side},
        "detector": {"shape": [side, side], "pixel_size": 2},
    }


def scanned(shapes, keys, seed, photons=5000, hardening=0.0, attenuation=None):
    """Line integrals with photon noise, through pixels of a finite size. By default, the thickest part has about 2.

    hardening: the share of the photons that are absorbed four times as strongly.
    """
    geometry = load_geometry(keys)
    rows, columns = geometry.detector_shape
    fine = {"shape": [2 * rows, 2 * columns], "pixel_size": keys["detector"]["pixel_size"] / 2}
    lines = line_integrals(shapes, load_geometry({**keys, "detector": fine})) * (attenuation or 2.4 / columns)
    passing = (1 - hardening) * np.exp(-lines) + hardening * np.exp(-4 * lines)
    passing = passing.reshape(-1, rows, 2, columns, 2).mean(axis=(2, 4))
    return np.log(photons / np.maximum(np.random.default_rng(seed).poisson(photons * passing), 0.5)).astype(
        np.float32
    )


def image_of(shapes, side, seed=0, noise=0.05, blur=0.6):
    """A volume with no scan, whose material is 1."""
    sharp = voxelise(shapes, load_geometry(cone_for(side)).volume)
    return gaussian_filter(sharp, blur) + np.random.default_rng(seed).normal(0, noise, sharp.shape).astype(
        np.float32
    )


def matched(part, centers, shape):
    """For each true pore, the index of the found centre that lies in it, or -1. And the indices of all others."""
    apart = np.linalg.norm(part.centers(shape)[:, None] - np.reshape(centers, (1, -1, 3)), axis=2)
    is_in = apart < part.diameters[:, None] / 2 + 1.5
    found = np.where(is_in.any(axis=1), apart.argmin(axis=1), -1) if apart.size else np.full(len(apart), -1)
    return found, np.flatnonzero(~is_in.any(axis=0))


BOARD = {
    "kind": "laminography",
    "source_origin": 500,
    "source_detector": 1500,
    "tilt": 45,
    "angles": {"count": 60},
    "detector": {"shape": [112, 112], "pixel_size": 3},
    "volume": {"shape": [24, 88, 88], "voxel_size": 1},
}


def ball_grid(seed, rows=4, pitch=20):
    """A board with pads and solder balls. Also each ball's (x, y), and its void area in its widest plane."""
    rng = np.random.default_rng(seed)
    radius = rng.uniform(5, 7)
    half = rows * pitch / 2 + 1
    shapes = [upright("box", (0, 0, -radius - 1.5), (half, half, 1.5), 0.1)]
    places = (np.indices((rows, rows)).reshape(2, -1).T - (rows - 1) / 2) * pitch + rng.uniform(-1, 1, (rows**2, 2))
    areas = []
    for x, y in places:
        shapes.append(upright("ellipsoid", (x, y, 0), (radius, radius, 0.9 * radius), 1))
        shapes.append(upright("cylinder", (x, y, -0.9 * radius - 0.3), (0.7 * radius, 0.7 * radius, 0.3), 0.7))
        size = radius * np.sqrt(rng.uniform(0.02, 0.42)) * (rng.random() < 0.85)
        shift = rng.uniform(-1, 1, 3) * (0.8 * radius - size) * (0.7, 0.7, 0.3)
        shapes += [upright("ellipsoid", np.add((x, y, 0), shift), [size] * 3, -1)] * bool(size)
        areas.append(max(0, size**2 - shift[2] ** 2) / radius**2)
    return shapes, places, np.array(areas)
