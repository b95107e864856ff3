"""lfbp beside its peers, on the same work in one run. Run nothing else meanwhile."""

import ctypes
import os
import platform
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.fft

import peers
from common import EXAMPLES, Table, best_time, run_studies, trained
from lfbp_core import Geometry, get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.model.steps import FILTER_GRAPH
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import thread_count
from lfbp_core.support.yaml_files import read_yaml
from lfbp_cpu._simd import INSTRUCTION_SET
from lfbp_deploy import Reconstructor
from lfbp_deploy.methods.filtering import FilterStage
from lfbp_deploy.methods.learned import LoadedModel
from lfbp_train.data.shapes import line_integrals, upright

CPU = get_backend("cpu")
KEYS = {name: read_yaml(EXAMPLES / f"{name}.yaml")["geometry"] for name in ("parallel", "fan", "laminography")}
KEYS["cone"] = {
    "kind": "cone",
    "source_origin": 1000,
    "source_detector": 1500,
    "angles": {"count": 360},
    "detector": {"shape": [256, 256], "pixel_size": 1.5},
}
KEYS["stack"] = {"kind": "parallel", "angles": {"count": 360, "stop": 180}, "detector": {"shape": [64, 1024]}}
KEYS["beamline"] = merge(KEYS["stack"], {"angles.count": 1500, "detector.shape": [16, 2048]})
KEYS["slice"] = merge(KEYS["stack"], {"detector.shape": 401})
KEYS["laminography, 99 views"] = merge(KEYS["laminography"], {"angles.count": 99})
_KERNEL_SCANS = {
    "one parallel slice": KEYS["parallel"],
    "one fan slice": KEYS["fan"],
    "16 parallel slices": KEYS["parallel"],
    "16 fan slices": KEYS["fan"],
    "cone, 59 views": merge(KEYS["cone"], {"angles.count": 59}),
    "cone, 59 views, rolled": merge(KEYS["cone"], {"angles.count": 59, "detector.roll": 0.5}),
    "laminography, 99 views": KEYS["laminography, 99 views"],
}


def scan(name: str) -> tuple[Float32, Geometry]:
    """A few off-centre shapes, so that a flip or a shift would show."""
    geometry = load_geometry(KEYS[name])
    half = np.multiply(geometry.volume.shape, geometry.volume.voxel_size)[::-1] / 2
    shapes = [
        upright("cylinder", half * (0.1, 0, 0), half * (0.6, 0.7, 0.6), 1),
        upright("ellipsoid", half * (0.3, -0.3, 0.1), half * (0.2, 0.2, 0.4), 1),
    ]
    return line_integrals(shapes, geometry), geometry


@contextmanager
def peak_memory(process: psutil.Process | None = None) -> Iterator[list[float]]:
    """Samples the resident size in MB. The first entry is where it started."""
    watched, done, sizes = process or psutil.Process(), threading.Event(), []

    def sample() -> None:
        try:
            while not done.wait(0.002 * bool(sizes)):
                sizes.append(watched.memory_info().rss / 1e6)
        except psutil.Error:
            return

    sampler = threading.Thread(target=sample)
    sampler.start()
    while not sizes:
        time.sleep(0.001)
    try:
        yield sizes
    finally:
        done.set()
        sampler.join()


def _measure(work: peers.Work) -> tuple[np.ndarray, float, float]:
    """The image, the best time, and the memory that the first run added."""
    if platform.libc_ver()[0] == "glibc":  # or memory kept from earlier work would hide this run's
        ctypes.CDLL(None).malloc_trim(0)
    with peak_memory() as sizes:
        start = time.perf_counter()
        image = work()
        first = time.perf_counter() - start
    return image, first if first > 15 else min(first, best_time(work)), max(sizes) - sizes[0]


def _race(
    label: str, ours: peers.Work, peer: str, theirs: peers.Work, threads: int, tolerance: float
) -> dict[str, Any]:
    ours()  # compiles
    (mine, my_time, my_memory), (other, their_time, their_memory) = _measure(ours), _measure(theirs)
    middle = tuple(
        slice(side // 5, side - side // 5) for side in mine.shape
    )  # the libraries treat edges differently
    difference = float(np.linalg.norm(mine[middle] - other[middle]) / np.linalg.norm(mine[middle]))
    if not difference < tolerance:
        raise SystemExit(f"{label}: {peer}'s image differs from ours by {difference:.3g}.")
    return {
        "work": label,
        "peer": peer,
        "ours, s": my_time,
        "theirs, s": their_time,
        "ratio": their_time / my_time,
        "threads": f"{thread_count()} / {threads}",
        "added MB": f"{my_memory:.0f} / {their_memory:.0f}",
        "difference": difference,
    }


def astra(output: Path) -> Table:
    table = []
    for name, tolerance in (("parallel", 0.01), ("fan", 0.05)):
        views, geometry = scan(name)
        theirs = peers.astra_backprojection(views, geometry)
        table.append(
            _race(
                f"back-projection, 2D {name}",
                lambda v=views, g=geometry: CPU.backproject(v, g),
                "ASTRA",
                theirs,
                1,
                tolerance,
            )
        )
    return table


def rtk(output: Path) -> Table:
    table, threads = [], thread_count()
    for name in ("laminography, 99 views",):
        views, geometry = scan(name)
        theirs = peers.rtk(views, geometry, False, threads)
        table.append(
            _race(
                f"back-projection, {name}",
                lambda v=views, g=geometry: CPU.backproject(v, g),
                "RTK",
                theirs,
                threads,
                0.01,
            )
        )
    views, geometry = scan("cone")
    theirs = peers.rtk(views, geometry, True, threads)
    return [
        *table,
        *(
            _race(
                f"whole FDK, cone, backend {backend}",
                lambda b=backend: Reconstructor.classical(geometry, backend=b).reconstruct(views),
                "RTK",
                theirs,
                threads,
                0.02,
            )
            for backend in ("cpu", "fast")
        ),
    ]


def algotom(output: Path) -> Table:
    degrees, table = np.arange(360) / 2, []
    for name, peer, threads in (("stack", "Algotom", thread_count()), ("slice", "scikit-image", 1)):
        views, geometry = scan(name)
        if name == "stack":
            peers.algotom_fbp(views[:, :2], degrees, threads)()  # compiles
        theirs = (
            peers.algotom_fbp(views, degrees, threads)
            if name == "stack"
            else peers.scikit_image_fbp(views, degrees)
        )
        table.append(
            _race(
                f"whole FBP, parallel {name}",
                lambda v=views, g=geometry: Reconstructor.classical(g).reconstruct(v),
                peer,
                theirs,
                threads,
                0.02,
            )
        )
    return table


def gridding(output: Path) -> Table:
    """finufft gets the faster of its two oversamplings, which is 1.25."""
    views, geometry = scan("beamline")
    theirs = peers.finufft_gridding(views, np.arange(1500) * 0.12, thread_count(), 1.25)
    return [
        _race(
            f"whole FBP, backend {backend}",
            lambda b=backend: Reconstructor.classical(geometry, backend=b).reconstruct(views),
            "finufft",
            theirs,
            thread_count(),
            0.02,
        )
        for backend in ("fast", "cpu")
    ]


def untrained(keys: dict[str, Any], options: dict[str, Any], folder: Path) -> Path:
    """Speed does not depend on the values learned."""
    return trained(
        {
            "geometry": keys,
            "filter": options,
            "data": {"phantom": "circles", "samples": 1},
            "training": {"steps": 0, "reduction": "none"},
        },
        folder,
    )


def graphs(output: Path) -> Table:
    """scipy gets views that are already weighted and padded, one by one or all at once, whichever is faster."""
    table = []
    for dimensions, side in ((dimensions, side) for dimensions in (1, 2) for side in (512, 1000, 2048)):
        count = max(4, 2**23 // side**2)
        keys = merge(
            KEYS["cone"],
            {
                "angles.count": count,
                "detector": {"shape": [side, side], "pixel_size": 384 / side},
                "volume.shape": [8, 64, 64],
                "volume.voxel_size": 2,
            },
        )
        model = untrained(keys, {"dimensions": dimensions}, output / f"graph-{dimensions}-{side}")
        loaded = LoadedModel(model)
        stage = FilterStage(loaded.graphs[FILTER_GRAPH], loaded.stored.manifest.margins)
        response = np.load(model / "summary.npz")["response"]
        views = np.random.default_rng(0).standard_normal((count, side, side), dtype=np.float32)
        padded = np.zeros(
            (count, len(response) if dimensions == 2 else side, 2 * response.shape[1] - 2), np.float32
        )
        padded[:, :side, :side] = views
        axes = (-2, -1)[-dimensions:]

        def with_scipy(parts: Any, response: Float32 = response, axes: tuple[int, ...] = axes) -> None:
            for part in parts:
                spectrum = scipy.fft.rfftn(part, axes=axes, workers=thread_count())
                spectrum *= response
                scipy.fft.irfftn(spectrum, axes=axes, workers=thread_count(), overwrite_x=True)

        ours = best_time(lambda stage=stage, views=views: stage(views, np.arange(len(views))), 2)
        theirs = min(best_time(lambda parts=parts: with_scipy(parts), 1) for parts in (padded, [padded]))
        table.append(
            {
                "filter": f"{dimensions}D",
                "detector": side,
                "ms a view": 1e3 * ours / count,
                "over scipy": ours / theirs,
            }
        )
    return table


def learned(output: Path) -> Table:
    views, geometry = scan("laminography")
    model = Reconstructor.load(
        untrained(KEYS["laminography"], read_yaml(EXAMPLES / "laminography.yaml")["filter"], output / "untrained")
    )
    ours, fdk = (
        best_time(lambda each=each: each.reconstruct(views), 5)
        for each in (model, Reconstructor.classical(geometry))
    )
    return [{"learned laminography, s": ours, "our FDK, s": fdk, "ratio": ours / fdk}]


def _kernel_rates() -> dict[str, tuple[float, float]]:
    """GUPS of back-projection and of projection."""
    rates = {}
    for name, keys in _KERNEL_SCANS.items():
        geometry = load_geometry(keys)
        batch = 16 if "16" in name else 1
        views, volumes = (
            np.ones((batch, *shape), np.float32) for shape in (geometry.projection_shape, geometry.volume.shape)
        )
        projector = Projector(CPU, geometry)
        works = partial(CPU.add_backprojection, views, geometry, volumes), partial(projector.forward, volumes)
        times = [[best_time(work, 0.3) for work in works] for _ in range(5)]  # in turns, as the host's load moves
        back, forward = volumes.size * geometry.views / 1e9 / np.min(times, axis=0)
        rates[name] = (back, forward)
    return rates


def kernels(output: Path) -> Table:
    """Back-projection / projection, in GUPS."""
    variants = {"this CPU": {}}
    if INSTRUCTION_SET == "avx512f":
        variants["AVX2"] = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    table, before = [{"scan": name} for name in _KERNEL_SCANS], dict(os.environ)
    for label, settings in variants.items():
        os.environ.update(settings)
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            for row, (back, forward) in zip(table, pool.submit(_kernel_rates).result().values(), strict=True):
                row[label] = f"{back:.2f} / {forward:.2f}"
        os.environ.clear()
        os.environ.update(before)
    return table


if __name__ == "__main__":
    run_studies(__doc__, [astra, rtk, algotom, gridding, graphs, learned, kernels])
