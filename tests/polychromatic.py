"""Scans with an X-ray tube's spectrum, scatter and photon noise, from exact path lengths in mm.

Nothing here is shared with the corrections, whose models of hardening and scatter are different ones.
"""

from dataclasses import replace

import numpy as np
from scipy.signal import fftconvolve

from lfbp_core import Geometry
from lfbp_train.data.shapes import line_integrals, upright

_KEV = (30, 40, 50, 60, 80, 100, 150, 200)
# The density in g/cm^3, and the mass attenuation in cm^2/g at those energies, after Hubbell and Seltzer (NIST).
MATERIALS = {
    "plastic": (1.19, (0.303, 0.235, 0.207, 0.192, 0.175, 0.164, 0.146, 0.133)),
    "aluminium": (2.70, (1.13, 0.569, 0.368, 0.278, 0.202, 0.170, 0.138, 0.122)),
    "steel": (7.87, (8.18, 3.63, 1.96, 1.21, 0.595, 0.372, 0.196, 0.146)),
    "copper": (8.96, (10.9, 4.86, 2.61, 1.59, 0.763, 0.458, 0.222, 0.156)),
    "solder": (7.31, (41.2, 19.4, 10.7, 6.56, 3.03, 1.68, 0.609, 0.326)),
}


def _attenuation(material, energies):
    density, table = MATERIALS[material]
    return density / 10 * np.exp(np.interp(np.log(energies), np.log(_KEV), np.log(table)))


def spectrum(kv, copper, bins=8):
    """Energies, and their shares of the photons, by Kramers' law behind `copper` mm of filter."""
    edges = np.geomspace(30, kv, bins + 1)
    energies = np.sqrt(edges[1:] * edges[:-1])
    photons = np.diff(edges) * (kv / energies - 1) * np.exp(-copper * _attenuation("copper", energies))
    return energies, photons / photons.sum()


def thin_grey(material, beam):
    """The attenuation per mm of a piece that is too thin to harden the beam."""
    return float(_attenuation(material, beam[0]) @ beam[1])


def rod(x, y, radius, density=1.0, height=500.0, z=0.0):
    return upright("cylinder", (x, y, z), (radius, radius, height / 2), density)


def inserted(part, inserts, host="plastic"):
    """`part` with the shapes of other materials, for which the host makes room."""
    room = [replace(shape, value=-1.0) for shapes in inserts.values() for shape in shapes]
    return {**inserts, host: [*part, *room]}


def tube_scan(materials, geometry, beam, scatter=0.0, photons=None, seed=0):
    """Measured line integrals of `materials`, which has a list of shapes for each name.

    scatter: its intensity behind the part, as a share of the open beam's. A pixel sums several rays' light.
    """
    rows, columns = geometry.detector_shape
    fine = (1, 3) if rows == 1 else (2, 2)
    vectors = geometry.vectors / np.repeat([1, 1, fine[1], fine[0]], 3)
    light = np.empty(geometry.projection_shape)
    for first in range(0, geometry.views, 32):
        rays = Geometry(
            geometry.beam, vectors[first : first + 32], (rows * fine[0], columns * fine[1]), geometry.volume
        )
        paths = {name: line_integrals(shapes, rays) for name, shapes in materials.items()}
        passed = sum(
            np.float32(share)
            * np.exp(-sum(np.float32(_attenuation(name, energy)) * path for name, path in paths.items()))
            for energy, share in zip(*beam, strict=True)
        )
        light[first : first + 32] = passed.reshape(-1, rows, fine[0], columns, fine[1]).mean(axis=(2, 4))
    if scatter:
        # Photons that scatter once, forwards, and get out: most come from where the part is about half transparent.
        radii = np.hypot(*np.ogrid[1 - rows : rows, 1 - columns : columns])
        spread = fftconvolve(-light * np.log(light), np.exp(-radii / (0.3 * columns))[None], "same", axes=(1, 2))
        light += scatter * spread / spread.max(axis=(1, 2)).mean()
    if photons:
        light = np.maximum(np.random.default_rng(seed).poisson(photons * light), 1) / photons
    return -np.log(light).astype(np.float32)


def screwed_block(geometry, seed, size=1.0):
    """A plastic block with four steel screws, three copper pins, and voids centred 2 mm from them.

    Returns the materials with the voids and without them, and the voids. In a cone beam they are balls at z = 0.
    """
    rng, is_2d, places, spots = np.random.default_rng(seed), geometry.detector_shape[0] == 1, [], []
    for radius in (2.5 * size, 2 * size, 2 * size, 1.5 * size, 0.8, 0.6, 0.6):
        trials = (np.r_[rng.uniform(-14, 14, 2), radius] for _ in range(999))
        places.append(next(new for new in trials if all(_gap(new, old) > 4 for old in places)))
    for x, y, radius in places:
        around = (radius + 2) * np.exp(1j * rng.uniform(0, 7, 99)) + x + 1j * y
        trials = (np.array([each.real, each.imag, 1.0]) for each in around)
        spots += [new for new in trials if all(_gap(new, old) > 0.95 for old in places + spots)][:1]
    depth = 500 if is_2d else 0.8 * geometry.volume.shape[0] * geometry.volume.voxel_size[0]
    voids = [upright("ellipsoid", (x, y, 0), (1, 1, 500 if is_2d else 1), -1.0) for x, y, _ in spots]
    metal = [rod(*each, height=depth * rng.uniform(0.6, 0.9)) for each in places]
    body, inserts = (
        upright("box", (0, 0, 0), (21, 19, depth / 2), 1.0, 0.2),
        {"steel": metal[:4], "copper": metal[4:]},
    )
    return inserted([body, *voids], inserts), inserted([body], inserts), voids


def _gap(one, other):
    return np.hypot(*(one[:2] - other[:2])) - one[2] - other[2]


def with_same_noise(scans, photons, seed=0):
    """Noise-free scans of nearly the same object, all with the photon noise of the first."""
    light = np.exp(-scans[0].astype(float))
    noise = np.random.default_rng(seed).poisson(photons * light) / photons - light
    return [-np.log(np.maximum(np.exp(-each) + noise, 1 / photons)).astype(np.float32) for each in scans]
