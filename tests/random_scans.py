"""Seeded scans of one slice with an unknown axis: noisy, truncated, faint or ringed, over any usual arc."""

import numpy as np

from lfbp_core import Geometry, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.reference import ray_distances
from lfbp_core.support.arrays import Float32

_GOLDEN = 137.50776


def random_scan(seed: int) -> tuple[Float32, Geometry, float, str]:
    """Line integrals, a geometry with its axis in the middle, the true column, and a description."""
    rng = np.random.default_rng(seed)
    columns, views = int(rng.choice([128, 256, 512, 1024])), int(rng.choice([120, 181, 360, 500]))
    arc, fan = str(rng.choice(["half", "half", "short", "full", "offset", "golden", "twice"])), rng.random() < 0.4
    stop = {"half": 180 + 20 * fan, "short": rng.uniform(200, 270), "twice": 720}.get(arc, 360) * rng.choice(
        [-1, 1]
    )
    keys = {
        "kind": "parallel",
        "angles": (
            np.arange(views) * (_GOLDEN if arc == "golden" else stop / views) + rng.uniform(0, 360)
        ).tolist(),
        "detector": {"shape": columns},
    }
    if fan:
        keys = merge(
            keys,
            {"kind": "fan", "source_origin": 3 * columns, "source_detector": 6 * columns, "detector.pixel_size": 2},
        )
    center = (columns - 1) * (rng.uniform(0.02, 0.2) if arc == "offset" else rng.uniform(0.42, 0.5))
    center = float(center if rng.random() < 0.5 else columns - 1 - center)
    true = load_geometry(merge(keys, {"detector.center": center}))
    radius = columns * (rng.uniform(0.55, 1.0) if (wide := rng.random() < 0.35) else rng.uniform(0.2, 0.4))

    def disc(place: np.ndarray, size: float) -> Float32:
        return 2 * np.sqrt(np.maximum(size**2 - ray_distances(true, np.append(place, 0)) ** 2, 0))

    lines = disc(rng.uniform(-0.05, 0.05, 2) * columns, radius)
    for _ in range(25):
        lines += rng.choice([-1, 1, 2]) * disc(rng.uniform(-0.6, 0.6, 2) * radius, rng.uniform(0.02, 0.1) * radius)
    peak, photons = float(rng.choice([0.1, 0.5, 1, 2])), float(rng.choice([1e3, 1e4, 1e5]))
    rings = float(rng.choice([0, 0.003, 0.01]))
    counts = rng.poisson(photons * np.exp(-lines * peak / lines.max()) * rng.normal(1, rings, columns))
    what = f"{keys['kind']}, {arc}, {views} x {columns}{', wide' * wide}, peak {peak}, {photons:.0f} photons"
    what += f", rings {rings}"
    return -np.log(counts / photons).astype(np.float32), load_geometry(keys), center, what
