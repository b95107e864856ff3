"""Scans with known answers, and small helpers. The answers come from no backend."""

import threading
from contextlib import contextmanager, suppress

import h5py
import numpy as np
import psutil
import pytest
import tifffile
import yaml

from lfbp_core import load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_core.geometry.vectors import split_vectors
from lfbp_core.operators.reference import ray_distances, voxel_centers

FAN = {
    "kind": "fan",
    "source_origin": 100.0,
    "source_detector": 200.0,
    "angles": {"count": 40},
    "detector": {"shape": 48, "pixel_size": 2.0},
    "volume": {"shape": [32, 32], "voxel_size": 1.0},
}
CONE = {
    **FAN,
    "kind": "cone",
    "angles": {"count": 24},
    "detector": {"shape": [20, 32], "pixel_size": 2.0},
    "volume": {"shape": [12, 24, 24], "voxel_size": 1.0},
}
LAMINOGRAPHY = {**CONE, "kind": "laminography", "tilt": 45, "volume": {"shape": [6, 20, 20], "voxel_size": 1.0}}
STACK = {"kind": "parallel", "angles": {"count": 60, "stop": 180}, "detector": {"shape": [8, 96]}}
LARGE_FAN = merge(
    FAN, {"source_origin": 300, "source_detector": 600, "detector.shape": 200, "volume": {"shape": [160, 160]}}
)


def ball_scan(geometry, center=(0, 0, 0), radius=5.0, value=1.0):
    """Exact line integrals of a ball at (x, y, z)."""
    miss = ray_distances(geometry, np.array(center, dtype=float))
    return (2 * value * np.sqrt(np.maximum(radius**2 - miss**2, 0))).astype(np.float32)


def box_scan(geometry, center, halves, value=1.0, turn=0.0):
    """Exact line integrals of a box at (x, y, z), which is turned about z by `turn` degrees."""
    source, middle, across, down = (part[:, None, None] for part in split_vectors(geometry))
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in geometry.detector_shape)
    pixels = middle + rows[:, None, None] * down + columns[:, None] * across
    rays = pixels - source if geometry.beam == "cone" else np.broadcast_to(source, pixels.shape)
    cos, sin = np.cos(np.deg2rad(turn)), np.sin(np.deg2rad(turn))
    axes = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    rays = rays @ axes / np.linalg.norm(rays, axis=-1, keepdims=True) + 1e-12
    middles, spans = (np.array(center) - pixels) @ axes / rays, np.array(halves) / np.abs(rays)
    return (value * np.maximum((middles + spans).min(-1) - (middles - spans).max(-1), 0)).astype(np.float32)


def spheres_and_rods(geometry, things):
    """Exact line integrals of balls (x, y, z, radius, value). One whose z is None is an endless upright rod."""
    source, middle, across, down = (part[:, None, None] for part in split_vectors(geometry))
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in geometry.detector_shape)
    pixels = middle + rows[:, None, None] * down + columns[:, None] * across
    rays = pixels - source if geometry.beam == "cone" else np.broadcast_to(source, pixels.shape)
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    nearest = pixels - rays * np.einsum("...i,...i", pixels, rays)[..., None]
    rays, nearest = (np.ascontiguousarray(each.reshape(-1, 3).T, np.float32) for each in (rays, nearest))
    squares = np.square(nearest).sum(axis=0)
    total = np.zeros_like(squares)
    for x, y, z, radius, value in things:
        if z is None:
            level = np.hypot(rays[0], rays[1])
            miss = ((x - nearest[0]) * rays[1] - (y - nearest[1]) * rays[0]) / level
            total += 2 * value * np.sqrt(np.maximum(radius**2 - miss**2, 0)) / level
        else:
            place = np.float32([x, y, z])
            left = np.float32(radius**2 - place @ place) - squares + 2 * (place @ nearest) + (place @ rays) ** 2
            hit = np.flatnonzero(left > 0)
            total[hit] += 2 * value * np.sqrt(left[hit])
    return total.reshape(geometry.projection_shape)


def cluttered_scan(geometry, size, seed=0):
    """A ball of radius `size` with smaller ones in it."""
    rng = np.random.default_rng(seed)
    is_2d = geometry.detector_shape[0] == 1
    views = ball_scan(geometry, (0.05 * size, 0, 0), size, 0.3 / size)
    for _ in range(12):
        center = rng.uniform(-0.6, 0.6, 3) * size * (1, 1, not is_2d)
        views += ball_scan(geometry, center, rng.uniform(0.08, 0.2) * size, 1 / size)
    return views


def with_noise(views, snr_db, seed=0):
    sigma = np.sqrt(np.mean(np.square(views))) * 10 ** (-snr_db / 20)
    return (views + np.random.default_rng(seed).normal(0, sigma, views.shape)).astype(np.float32)


NOISY_CONE = merge(
    CONE,
    {
        "angles.count": 90,
        "detector.shape": [28, 72],
        "volume.shape": [22, 62, 62],
        "source_origin": 300,
        "source_detector": 600,
    },
)


def noisy_block(geometry, photons=300, seed=0):
    """A tall block with an attenuation of 0.03 and a hole, as line integrals with Poisson noise. And without it."""
    size = geometry.volume.shape[2]
    clean = box_scan(geometry, (0, 0, 0), (0.33 * size, 0.3 * size, 500), 0.03, 20)
    clean -= box_scan(geometry, (0.15 * size, 0, 0), (3, 4, 500), 0.03, 50)
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-clean))
    return np.log(photons / np.maximum(counts, 0.5)).astype(np.float32), clean


def distances(geometry, center=(0, 0, 0)):
    return np.linalg.norm(voxel_centers(geometry) - center, axis=-1)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def write_yaml(path, content):
    path.write_text(yaml.safe_dump(content), encoding="utf-8")
    return path


def counts_of(views, air=40000):
    return np.rint(air * np.exp(-views)).astype(np.uint16)


def write_folder(folder, images, name="view_{}.tif", first=0, **options):
    folder.mkdir(parents=True, exist_ok=True)
    for index, image in enumerate(images, first):
        tifffile.imwrite(folder / name.format(index), image, **options)
    return folder


def stored_scan(folder, keys, size=9.0):
    """Write line integrals and their geometry, and return the arguments of `lfbp reconstruct` for them."""
    np.save(folder / "scan.npy", cluttered_scan(load_geometry(keys), size))
    return folder / "scan.npy", "--geometry", write_yaml(folder / "geometry.yaml", keys)


PCA = """[Geometry]\nFDD=200\nFOD=100\nVoxelSizeX=1\nCalibValue=0\n[CT]\nType=0\nNumberImages=24\nRotationSector=360
[CalibValue]\nNumberImages=18\n[Image]\nDimX=32\nDimY=20\nFreeRay=40000\n"""


def scanner_folder(folder, views, header=PCA):
    """A Waygate scan of `CONE`, as counts."""
    write_folder(folder, counts_of(views), "part{:05d}.tif")
    (folder / "part.pca").write_text(header)
    return folder


def brief_model(folder, recipe=None, **options):
    """A model that is hardly trained, for tests of what it remembers."""
    import lfbp_train

    recipe = {"training": {"steps": 1}, **(recipe or {})}
    recipe = recipe if "reference" in options else {"data": {"samples": 1}, **recipe}
    return lfbp_train.export(lfbp_train.train(recipe, folder / "run", **options), folder / "model")


def lopsided_keys(kind, odd, unit):
    """A geometry with nothing centred or square."""
    is_2d = kind in ("parallel", "fan", "elliptical")
    pitch = np.array([0.9, 0.8]) * unit * (1 if kind in ("parallel", "stack") else 2)
    keys = {
        "kind": {"stack": "parallel", "vectors": "cone"}.get(kind, kind),
        "angles": {"count": 120, "start": 10, "stop": 370},
        "detector": {"shape": [52 + odd, 70 + odd], "pixel_size": pitch.tolist(), "center": [24.2, 36.7]},
        "volume": {"shape": [26 + odd, 32 + odd, 36 + odd], "voxel_size": unit},
    }
    if is_2d:
        keys = merge(
            keys, {"detector.shape": 70 + odd, "detector.center": 36.7, "volume.shape": [32 + odd, 36 + odd]}
        )
    if kind == "elliptical":
        keys |= {"source_origin": [90 * unit, 200 * unit], "source_detector": [180 * unit, 420 * unit]}
    elif keys["kind"] != "parallel":
        keys |= {"source_origin": 120 * unit, "source_detector": 240 * unit}
    if kind[:4] in ("tilt", "flat"):
        keys |= {"kind": "laminography", "tilt": int(kind[-2:])}
    if kind[:4] == "flat":
        keys = merge(
            keys,
            {
                "detector.orientation": "flat",
                "detector.shape": [110 + odd, 70 + odd],
                "detector.center": [53.2, 36.7],
            },
        )
    return describe(load_geometry(keys).select_views(slice(None))) if kind == "vectors" else keys


@contextmanager
def cluster_that_loses_a_worker(folder, when):
    """The address of two workers on the loopback. One is killed as soon as `when()` holds, which it must."""
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None, "silence_logs": 60}
    with distributed.LocalCluster(host="127.0.0.1", local_directory=folder / "dask", **options) as cluster:
        victim, finished, killed = psutil.Process(cluster.workers[0].pid), threading.Event(), threading.Event()

        def kill_in_time():
            while not finished.wait(0.005) and not killed.is_set():
                with suppress(OSError):  # the folders that `when` looks at come and go
                    if when():
                        victim.kill()
                        killed.set()

        killer = threading.Thread(target=kill_in_time)
        killer.start()
        try:
            yield cluster.scheduler_address
        finally:
            finished.set()
            killer.join()
    assert killed.is_set()


def write_nxtomo(path, frames, keys, fields=(), **attributes):
    """`fields` are paths within the entry, each with its value and its unit."""
    with h5py.File(path, "w") as file:
        entry = file.create_group("entry")
        entry.attrs.update(attributes)
        entry["instrument/detector/data"], entry["instrument/detector/image_key"] = np.array(frames), keys
        for name, (value, unit) in dict(fields).items():
            entry[name] = value
            entry[name].attrs["units"] = unit
    return path
