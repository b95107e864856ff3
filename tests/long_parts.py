"""A long part with known grey values, and the helical and stacked scans of it, from exact line integrals."""

import numpy as np

from lfbp_core import Geometry, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.reference import voxel_centers
from support import ball_scan, box_scan

GREY, ROWS = 0.02, 24
CIRCLE = {
    "kind": "cone",
    "source_origin": 120.0,
    "source_detector": 240.0,
    "angles": {"count": 72},
    "detector": {"shape": [ROWS, 48], "pixel_size": 2.0},
}
_CENTER, _HALVES, _TURN = (2, -1, 0), (13, 10, 1000), 20
_RANDOM = np.random.default_rng(3)
PORES = np.c_[_RANDOM.uniform(-5, 5, (40, 2)), np.arange(-100, 100, 5) + _RANDOM.uniform(-2, 2, 40)]
RADIUS = 2.4


def helix_keys(pitch=1.0, turns=3, per_turn=72, **changes):
    angles = {"count": round(turns * per_turn), "stop": 360 * turns}
    return merge({**CIRCLE, "kind": "helical", "feed": pitch * ROWS, "angles": angles}, changes)


def raised(geometry, height):
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5] if geometry.beam == "cone" else [5]] += np.reshape(height, (-1, 1))
    return Geometry(geometry.beam, vectors, geometry.detector_shape, geometry.volume)


def as_vectors(*geometries):
    first = geometries[0]
    vectors = np.concatenate([each.vectors for each in geometries])
    return load_geometry(
        {"kind": "vectors", "beam": first.beam, "vectors": vectors, "detector": {"shape": first.detector_shape}}
    )


def bar_scan(geometry, *, pores=True):
    views = box_scan(geometry, _CENTER, _HALVES, GREY, _TURN)
    near = np.abs(PORES[:, 2:] - geometry.vectors[:, 5]).min(axis=1) < 2 * ROWS
    return views - sum(ball_scan(geometry, center, RADIUS, GREY) for center in PORES[near & pores])


def bar_regions(geometry, lowered=0.0):
    """The voxels well inside the metal, and those well inside a pore."""
    places = voxel_centers(geometry) + np.array([0, 0, lowered])
    cos, sin = np.cos(np.deg2rad(_TURN)), np.sin(np.deg2rad(_TURN))
    turned = (places - _CENTER) @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    nearest = np.min([np.linalg.norm(places - center, axis=-1) for center in PORES], axis=0)
    return (np.abs(turned) < np.subtract(_HALVES, 2.5)).all(axis=-1) & (nearest > RADIUS + 2), nearest < 1.2


def check_bar(volume, geometry, low, high, lowered=0.0, tolerance=0.02):
    """Between these heights, each slice has the right grey in each of its quarters, and the pores are empty."""
    z, y, x = geometry.volume.coordinates()
    metal, pores = (each & ((low <= z) & (z <= high))[:, None, None] for each in bar_regions(geometry, lowered))
    assert metal.any(axis=(1, 2)).sum() >= min(len(z), (high - low) / geometry.volume.voxel_size[0] - 1)
    for quarter in ((side * y[:, None] > 0) & (way * x > 0) for side in (-1, 1) for way in (-1, 1)):
        counts = (metal & quarter).sum(axis=(1, 2))
        means = (volume * (metal & quarter)).sum(axis=(1, 2))[counts > 0] / counts[counts > 0]
        assert np.abs(means / GREY - 1).max() < tolerance
    assert abs(volume[pores].mean()) < 0.15 * GREY
