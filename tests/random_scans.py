"""Seeded scans of every usual kind, from exact line integrals, and a wrong way to state each.

Their parts are cluttered, symmetric or round. Some are faint, truncated or ringed, and some have few views.
"""

from typing import NamedTuple

import numpy as np

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_deploy import Reconstructor
from support import box_scan, relative_error, spheres_and_rods

_GOLDEN = 137.50776


class RandomScan(NamedTuple):
    views: np.ndarray  # line integrals
    keys: dict  # the true geometry
    what: str
    exact: np.ndarray  # the views with no noise or rings


def _geometry(rng):
    kind = str(
        rng.choice(
            ["parallel", "fan", "stack", "cone", "helical", "laminography"], p=[0.2, 0.25, 0.15, 0.2, 0.1, 0.1]
        )
    )
    is_2d = kind in ("parallel", "fan")
    columns = int(rng.choice([96, 200, 400] if is_2d else [64, 96]))
    rows = (
        1 if is_2d else columns * int(rng.choice([3, 4]) if kind == "laminography" else rng.choice([1, 2, 3])) // 4
    )
    distance = float(rng.choice([2, 4, 10])) * columns
    half = 180 if kind in ("parallel", "stack") else 181 + np.rad2deg(columns / distance)
    arc = str(rng.choice(["full", "full", "full", "half", "half", "short", "offset", "golden"]))
    arc = "full" if kind in ("helical", "laminography") else arc
    views = int(rng.choice([24, 45, 120, 181, 360] if is_2d else [24, 45, 90, 120]))
    stop = {"half": half, "short": rng.uniform(half + 15, 300), "golden": views * _GOLDEN}.get(arc, 360)
    keys = {"kind": {"stack": "parallel"}.get(kind, kind), "detector": {"shape": [rows, columns], "pixel_size": 1}}
    if keys["kind"] != "parallel":
        keys = merge(keys, {"source_origin": distance, "source_detector": 2 * distance, "detector.pixel_size": 2})
    if kind == "helical":
        views, stop = 3 * min(views + 24, 72), 1080
        keys["feed"] = float(rng.choice([-1, 1]) * rng.uniform(0.5, 1) * rows)
    if kind == "laminography":
        keys |= {"tilt": float(rng.uniform(25, 60)), "volume": {"shape": [12, columns // 2, columns // 2]}}
    keys["angles"] = {"count": views, "stop": float(stop * rng.choice([-1, 1]))}
    share = rng.choice([-1, 1]) * (
        rng.uniform(0.25, 0.4) if arc == "offset" else rng.choice([0, rng.uniform(0, 0.04)])
    )
    keys["detector"]["center"] = float((columns - 1) * (0.5 + share))
    return keys, f"{kind}, {arc}, {views} x {rows} x {columns}"


def _part(rng, keys):
    geometry = load_geometry(keys)
    rows, columns = geometry.detector_shape
    if keys["kind"] == "laminography":
        places = rng.uniform(-1, 1, (120, 3)) * (columns, columns, 4)
        beads = [(*place, rng.uniform(1.5, 4), rng.choice([-1, 3])) for place in places]
        return spheres_and_rods(geometry, beads) + box_scan(geometry, (0, 0, 0), (9999, 9999, 8)), "plate"
    form = str(rng.choice(["cluttered", "cluttered", "block", "symmetric", "round"]))
    is_wide = rng.random() < 0.25
    radius = columns * (rng.uniform(0.55, 0.9) if is_wide else rng.uniform(0.25, 0.42))
    height = (rows - 1) / 2 + 1.5 * abs(keys.get("feed", 0))
    count = int(rng.choice([0, 2, 6])) if form == "round" else 16 * (1 + (rows > 1))
    places = rng.uniform(-1, 1, (count, 3)) * (0.55 * radius, 0.55 * radius, height)
    sizes = 1.5 + rng.uniform(0, 0.08, count) * radius
    values = rng.choice([-1, 1], count)
    if form == "symmetric":
        sides = int(rng.choice([2, 3, 4, 6]))
        first = np.arange(count // sides * sides) // sides
        turned = (places[first, 0] + 1j * places[first, 1]) * np.exp(2j * np.pi * np.arange(len(first)) / sides)
        places = np.c_[turned.real, turned.imag, places[first, 2]] + rng.choice([0, 0.7]) * rng.normal(
            size=(len(first), 3)
        ) * (1, 1, 0)
        sizes, values = sizes[first], values[first]
    middle = rng.uniform(-0.04, 0.04, 2) * columns * (form in ("cluttered", "block"))
    things = [(*place, size, value) for place, size, value in zip(places, sizes, values, strict=True)]
    if form == "block":
        body = box_scan(
            geometry, (*middle, 0), (0.75 * radius, 0.62 * radius, 9999), 1, rng.choice([0, rng.uniform(0, 90)])
        )
    else:
        body = spheres_and_rods(geometry, [(*middle, None, radius, 1)])
    return np.maximum(body + spheres_and_rods(geometry, things), 0), form + ", wide" * is_wide


def _scan(rng, keys, what):
    lines, form = _part(rng, keys)
    peak = float(rng.choice([0.1, 0.5, 1, 2]))
    photons = float(rng.choice([1e3, 1e4, 1e5, 1e9]))
    rings = float(rng.choice([0, 0, 0.003]))
    exact = lines * peak / lines.max()
    counts = rng.poisson(photons * np.exp(-exact) * rng.normal(1, rings, lines.shape[1:]))
    what = f"{what}, {form}, peak {peak}, {photons:.0f} photons, rings {rings}"
    return RandomScan(np.log(photons / counts).astype(np.float32), keys, what, exact.astype(np.float32))


def random_scan(seed):
    rng = np.random.default_rng(seed)
    return _scan(rng, *_geometry(rng))


def misstated_scan(seed):
    """A scan, its views as they are stored, the keys that are wrongly stated for those, and the fault's name."""
    rng = np.random.default_rng(seed)
    keys, what = _geometry(rng)
    rows, columns = keys["detector"]["shape"]
    faults = (
        ["axis", "axis"]
        + ["roll", "horizontal"] * (rows > 1)
        + [key for key in ("tilt", "feed") if key in keys] * 2
    )
    faults += ["direction"] * (keys["kind"] != "parallel") + ["slant"] * (keys["kind"] == "fan")
    faults += ["arc"] * ("golden" not in what and keys["kind"] != "helical")
    fault = str(rng.choice(faults))
    sign = float(rng.choice([-1, 1]))
    stop = keys["angles"]["stop"]
    if fault in ("roll", "slant"):
        scan = _scan(rng, merge(keys, {f"detector.{fault}": sign * rng.uniform(1, 3)}), what)
        return scan, scan.views, keys, fault
    scan = _scan(rng, keys, what)
    if fault == "horizontal":
        turned = {"detector.shape": [columns, rows], "detector.center": (rows - 1) / 2}
        return scan, scan.views.swapaxes(1, 2), merge(keys, turned), fault
    off = sign * rng.choice([rng.uniform(1, 3), rng.uniform(3, 0.1 * columns)])
    changes = {
        "axis": {"detector.center": (columns - 1) / 2 if "offset" in what else keys["detector"]["center"] + off},
        "direction": {"angles.stop": -stop},
        "arc": {"angles.stop": float(np.sign(stop) * (360 if abs(stop) < 360 else rng.choice([180, 350, 370])))},
        "tilt": {"tilt": keys.get("tilt", 0) + sign * rng.uniform(3, 8)},
        "feed": {"feed": keys.get("feed", 0) * rng.choice([-1, 0.8, 1.2])},
    }
    return scan, scan.views, merge(keys, changes[fault]), fault


def errors_of(scan, *geometries):
    """How far each one's image of the exact views is from the true geometry's.

    The unit is the error of an axis that is half a pixel off, so an image is right below 1.
    """
    true = load_geometry(scan.keys)
    off = load_geometry(merge(scan.keys, {"detector.center": scan.keys["detector"]["center"] + 0.5}))
    seen = measured_voxels(true)

    def image(geometry):
        if geometry.projection_shape != true.projection_shape:
            return np.zeros(seen.sum())
        return Reconstructor.classical(geometry.with_volume(true.volume), "hann").reconstruct(scan.exact)[seen]

    expected = image(true)
    unit = relative_error(image(off), expected)
    return [relative_error(image(geometry), expected) / unit for geometry in geometries]
