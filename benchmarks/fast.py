"""The backend `fast` beside the exact kernels, and total variation on many views. Run nothing else meanwhile."""

import sys
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from common import EXAMPLES, Table, best_time, from_tests, run_studies
from lfbp_core import Geometry, get_backend, load_geometry
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_core.support.arrays import Float32
from lfbp_deploy import Reconstructor, open_scan
from lfbp_deploy.methods.classical import variation_method
from lfbp_train.data.shapes import Shape, line_integrals, upright, voxelise
from noisy_scans import source
from objects import with_noise

_BACKENDS = ("cpu", "fast")


def _cone(depth: int, side: int, views: int) -> Geometry:
    """A fan of 14 degrees, and a volume that is 50 mm wide."""
    keys: dict[str, Any] = {
        "kind": "cone",
        "source_origin": 200,
        "source_detector": 800,
        "angles": {"count": views},
    }
    keys["detector"] = {"shape": [depth, side], "pixel_size": 200 / side}
    return load_geometry(keys | {"volume": {"shape": [depth, side, side], "voxel_size": 50 / side}})


def _casting(geometry: Geometry) -> tuple[list[Shape], list[Shape]]:
    """A block with bores, pores and inclusions. And cracks for it, one voxel wide."""
    rng, voxel = np.random.default_rng(7), geometry.volume.voxel_size[0]
    reach = np.array([11, 9, 0.3 * voxel * geometry.volume.shape[0]])
    part = [
        upright("box", (0.5, 0, 0), (17, 14, 18), 0.04, 0.3),
        upright("cylinder", (13, 4, 0), (2, 2, 18), -0.04),
    ]
    for place in rng.uniform(-1, 1, (80, 3)) * reach:
        part.append(
            upright(
                "ellipsoid", place, voxel * rng.uniform(1, 12) * rng.uniform(0.7, 1.3, 3), rng.choice([-0.03, 0.05])
            )
        )
    places, halves = rng.uniform(-1, 1, (24, 3)) * reach, voxel * np.array([0.5, 20, 12])
    return part, [upright("box", place, halves, -0.04, rng.uniform(0, np.pi)) for place in places]


def _save(images: dict[str, Float32], limits: tuple[float, float], path: Path) -> None:
    figure = Figure((6 * len(images), 6.3), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        axes.imshow(image, "gray", vmin=limits[0], vmax=limits[1])
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(path)


def backprojection(output: Path) -> Table:
    """512^3 voxels from 720 views. Errors are those of whole FDKs, in the field of view."""
    geometry, table, slices = _cone(512, 512, 720), [], {}
    (part, cracks), inside = _casting(geometry), measured_voxels(geometry)
    sound, cracked = line_integrals(part, geometry), line_integrals(cracks, geometry)
    truth, planes = voxelise(part + cracks, geometry.volume), voxelise(cracks, geometry.volume)
    for name in _BACKENDS:
        backend, fdk = get_backend(name), Reconstructor.classical(geometry, backend=name).reconstruct
        row: dict[str, Any] = {"backend": name}
        for label, views in (("MSE", sound + cracked), ("MSE at 35 dB", with_noise(sound + cracked, 35))):
            image = fdk(views)
            row[label] = float(np.square(image - truth)[inside].mean(dtype=np.float64) / truth.var())
            slices[f"{name}: {label}"] = image[380].copy()
        row["crack contrast"] = float((fdk(cracked) * planes).sum(dtype=np.float64) / np.square(planes).sum())
        row["back-projection, s"] = best_time(partial(backend.backproject, sound, geometry), 10)
        row["projection, s"] = best_time(partial(backend.transpose, truth, geometry), 10)
        table.append(row)
    _save(slices, (0.03, 0.05), output / "backprojection.png")
    return [*table, {key: table[1][key] / table[0][key] for key in list(table[0])[1:]} | {"backend": "ratio"}]


def limits(output: Path) -> Table:
    """Two stages over the exact kernels, on 200 small random scans that the tests do not use."""
    sys.path.append(str(EXAMPLES.parent / "tests"))
    scan, scores = (from_tests("plugins/test_fast", name) for name in ("_random_scan", "_scores"))
    found = np.array([scores(scan(rng), rng) for rng in map(np.random.default_rng, range(2000, 2200))])
    names = ("MSE", "noise power", "crack contrast")
    return [
        {"quantile": share} | dict(zip(names, np.quantile(found, share, axis=0).tolist(), strict=True))
        for share in (0.0, 0.5, 0.95, 1.0)
    ]


def _race(label: str, geometry: Geometry, views: Float32, truth: Float32, output: Path) -> Table:
    fdk, inside = (
        best_time(partial(Reconstructor.classical(geometry).reconstruct, views)),
        measured_voxels(geometry),
    )
    methods = {"40 from zero": variation_method(geometry, strength=1, from_zero=True)}
    methods |= {name: variation_method(geometry, strength=1, backend=name) for name in _BACKENDS}
    table, slices = [], {}
    for name, method in methods.items():
        start, image = time.perf_counter(), method.run(views)
        seconds, slices[name] = time.perf_counter() - start, image[len(image) // 2]
        error = float(np.square(image - truth)[inside].mean() / truth[inside].var())
        table.append({"scan": label, "method": name, "iterations": method.iterations, "seconds": seconds})
        table[-1] |= {"exact FDKs": seconds / fdk, "MSE": error, "ratio": error / table[0].get("MSE", error)}
    _save(slices, (0, float(np.quantile(truth, 0.999))), output / f"variation-{label}.png")
    return table


def variation(output: Path) -> Table:
    """Two simulated scans of 360 views at 35 dB. Of the real cylinder, the odd views judge the even ones."""
    table = []
    for label, geometry in (("slab", _cone(16, 560, 360)), ("cube", _cone(160, 160, 360))):
        shapes = [shape for kind in _casting(geometry) for shape in kind]
        views = with_noise(line_integrals(shapes, geometry), 35)
        table += _race(label, geometry, views, voxelise(shapes, geometry.volume), output)
    path, reading = source("cylinder")
    with open_scan(path, crop="163:187", **reading) as scan:
        views, geometry = scan.read(), scan.geometry
    reference = Reconstructor.classical(geometry.select_views(slice(1, None, 2)), "hann").reconstruct(views[1::2])
    return table + _race("cylinder", geometry.select_views(slice(0, None, 2)), views[::2].copy(), reference, output)


if __name__ == "__main__":
    run_studies(__doc__, [backprojection, limits, variation])
