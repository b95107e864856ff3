"""Helical and stacked scans: their grey values, their sharpness along the axis, and their cost."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import lfbp_deploy
from common import Table, best_time, run_studies, scan_folder
from lfbp_core import Geometry, load_geometry
from lfbp_core.fbp.helical import HelicalWindow
from lfbp_core.fbp.sufficiency import complete_heights
from lfbp_core.geometry.keys import merge
from lfbp_core.geometry.vectors import axial_travel_of, reframe
from lfbp_deploy import Reconstructor, open_scan
from lfbp_deploy.pipeline.prepared import stacked_geometry
from lfbp_train.data.shapes import line_integrals, upright
from objects import with_noise
from scale import stored_noise, timed_command

ROWS, GREY, RADIUS = 96, 0.02, 48
CIRCLE = {
    "kind": "cone",
    "source_origin": 300,
    "source_detector": 600,
    "angles": {"count": 240},
    "detector": {"shape": [ROWS, 128], "pixel_size": 2},
}
HEIGHTS = np.array([0, 55.3, 113.6])


def _helix(pitch: float, turns: int, circle: dict[str, Any] = CIRCLE) -> dict[str, Any]:
    angles = {"count": turns * circle["angles"]["count"], "stop": 360 * turns}
    return {**circle, "kind": "helical", "feed": pitch * circle["detector"]["shape"][0], "angles": angles}


def _raised(height: float) -> Geometry:
    return stacked_geometry([load_geometry(CIRCLE)], np.array([height]))


def _rod(seed: int) -> tuple[list[Any], Any]:
    """A rod with pores of 2 to 5 voxels' radius, and the places of those."""
    rng = np.random.default_rng(seed)
    places = np.c_[rng.uniform(-28, 28, (60, 2)), np.arange(-300, 300, 10) + rng.uniform(-4, 4, 60)]
    pores = [upright("ellipsoid", place, [rng.uniform(2, 5)] * 3, -GREY) for place in places]
    return [upright("cylinder", (3, -2, 0), (RADIUS, RADIUS - 6, 2000), GREY), *pores], places


def grey_values(output: Path) -> Table:
    """The largest error of the metal's mean in any quarter of any slice, and the RMS error of its voxels."""
    shapes, places = _rod(0)
    scans = {f"helix, pitch {pitch}": load_geometry(_helix(pitch, turns)) for pitch, turns in ((0.5, 6), (1, 3))}
    scans["three circles"] = stacked_geometry([load_geometry(CIRCLE)] * 3, HEIGHTS)
    table, figure = [], Figure((9, 7), layout="constrained")
    for (name, geometry), axes in zip(scans.items(), figure.subplots(1, 3), strict=True):
        volume = Reconstructor.classical(geometry).reconstruct(line_integrals(shapes, geometry))
        (z, y, x), (low, high) = np.ix_(*geometry.volume.coordinates()), complete_heights(geometry)
        metal = (np.hypot((x - 3) / RADIUS, (y + 2) / (RADIUS - 6)) < 0.92) & (low <= z) & (z <= high)
        for place in places:
            metal &= (x - place[0]) ** 2 + (y - place[1]) ** 2 + (z - place[2]) ** 2 > 8**2
        quarters = [metal & (y * side > 0) & (x * way > 0) for side in (-1, 1) for way in (-1, 1)]
        means = [each[at].mean() for mask in quarters for each, at in zip(volume, mask, strict=True) if at.any()]
        errors = {"worst": np.abs(np.divide(means, GREY) - 1).max(), "RMS": np.std(volume[metal] / GREY)}
        table.append({"scan": name, **{f"{key} %": 100 * float(value) for key, value in errors.items()}})
        axes.imshow(volume[:, 64], cmap="gray", vmin=0.9 * GREY, vmax=1.1 * GREY)
        axes.set_title(name)
    figure.savefig(output / "long-rod.png")
    return table


def discs(output: Path) -> Table:
    """Discs 3 voxels thick and 3 apart. Their contrast on the axis, 27 to 39 voxels from the circle's plane."""
    shapes = [upright("cylinder", (0, 0, z), (45, 45, 1.5), GREY) for z in np.arange(-120, 121, 6)]
    scans = {"One circle": CIRCLE, "Helix, pitch 0.5": _helix(0.5, 4), "Helix, pitch 1": _helix(1, 3)}
    table, figure = [], Figure((9, 2.5), layout="constrained")
    for (name, keys), axes in zip(scans.items(), figure.subplots(1, 3), strict=True):
        geometry = load_geometry(merge(keys, {"volume.shape": [81, 128, 128]}))
        volume = Reconstructor.classical(geometry).reconstruct(line_integrals(shapes, geometry))
        z, profile = geometry.volume.coordinates()[0], volume[:, 56:72, 56:72].mean(axis=(1, 2))
        solid, gap = (profile[(z >= 27) & (z <= 39) & (z % 6 == phase)].mean() for phase in (0, 3))
        table.append({"scan": name, "contrast": float(solid - gap) / GREY})
        axes.imshow(volume[:, 64], cmap="gray", vmin=0, vmax=GREY)
        axes.set_title(name)
        axes.axis("off")
    figure.savefig(output / "discs.png", dpi=100)
    return table


def heights(output: Path) -> Table:
    """Three circles of each of five rods at 25 dB, with 35 to 45 of their 96 rows shared."""
    errors = []
    for seed in range(1, 6):
        true = np.cumsum(np.random.default_rng(seed).uniform(51, 61, 3))
        paths = [output / f"part{number}.npy" for number in range(3)]
        for path, height in zip(paths, true, strict=True):
            np.save(path, with_noise(line_integrals(_rod(seed)[0], _raised(height)), 25))
        found = [each["height"] for each in lfbp_deploy.inspect(paths, geometry=CIRCLE)["scans"]]
        errors += np.abs(found - (true - true[0]))[1:].tolist()
    return [{"largest error": max(errors), "mean error": float(np.mean(errors))}]


def real_bands(output: Path) -> Table:
    """The real cone-beam cylinder in two bands of rows, which are joined as if they were stacked scans."""
    keys = {"kind": "cone", "source_origin": 308.7, "source_detector": 457.7, "angles": {"stop": -360}}
    keys["detector"] = {"pixel_size": 0.37026, "center": 176.8, "roll": 0}
    with open_scan(scan_folder() / "cylinder", geometry=keys, transpose=True) as scan:
        views, geometry = scan.read(), scan.geometry
    whole = Reconstructor.classical(geometry).reconstruct(views)
    bands = [reframe(geometry, rows=rows) for rows in (slice(0, 215), slice(135, 350))]
    joined = stacked_geometry(bands, np.zeros(2)).with_volume(geometry.volume)
    volume = Reconstructor.classical(joined).reconstruct(np.concatenate([views[:, :215], views[:, 135:]]))
    inside = np.s_[50:300, 60:290, 60:290]
    return [{"difference %": 100 * float(np.linalg.norm((volume - whole)[inside]) / np.linalg.norm(whole[inside]))}]


def _speed_at(side: int) -> Table:
    circle = merge(CIRCLE, {"source_origin": 3 * side, "source_detector": 6 * side, "angles.count": 360})
    circle["detector"] = {"shape": [side, side], "pixel_size": 2}
    scans = {"circle": circle, "pitch 0.5": _helix(0.5, 2, circle), "pitch 1": _helix(1, 2, circle)}
    seconds: dict[str, float] = {}
    used: dict[str, int] = {}
    for name, keys in 3 * list(scans.items()):
        geometry = (method := Reconstructor.classical(keys)).geometry
        used[name] = geometry.views * side
        if travel := axial_travel_of(geometry):
            weights = HelicalWindow(geometry, travel)(travel.angles, geometry.volume.coordinates()[0])[0]
            used[name] = np.count_nonzero(weights > 1e-6)
        work = partial(method.reconstruct, np.ones(geometry.projection_shape, np.float32))
        seconds[name] = min(best_time(work, 0.1), seconds.get(name, np.inf))
    fdk = seconds["circle"] / used["circle"]
    return [{"side": side, "scan": name, "FDKs": each / used[name] / fdk} for name, each in seconds.items()]


def speed(output: Path) -> Table:
    """Whole reconstructions in memory, in turns. The time for each voxel and each view that has weight there."""
    return _speed_at(256) + _speed_at(512)


def length(output: Path) -> Table:
    """Whole commands within `--memory 200MB`, on a helix of 6 turns and one of 60."""
    circle = merge(CIRCLE, {"source_origin": 800, "source_detector": 1600, "angles.count": 360})
    circle["detector"] = {"shape": [128, 256], "pixel_size": 2}
    table = []
    for turns in (6, 60):
        folder = output / f"helix-{turns}"
        arguments = *stored_noise(_helix(1, turns, circle), folder), "--memory", "200MB"
        table.append(timed_command(f"{turns} turns", *arguments, "-o", folder / "volume.npy"))
    return table


if __name__ == "__main__":
    run_studies(__doc__, [grey_values, discs, heights, real_bands, speed, length])
