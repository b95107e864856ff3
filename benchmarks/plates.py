"""The plate solver, beside the general one. `large` needs 10 GB of disk, and `whole_board` 50."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from common import Table, best_time, run_studies, trained
from everyday import SCANS, board_shapes, write_scan
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_deploy import Reconstructor, total_variation
from lfbp_train.data.shapes import voxelise
from lfbp_train.data.textures import layered_plate, natural_material
from lfbp_train.evaluation.scores import mse
from scale import timed_command
from truncation import PLATE
from wide_objects import board, real_slab, scan_plate, textured

SOLVERS = {"plate": "auto", "general": "cpu"}
OBJECTS = {
    "board": board,
    "cement": real_slab("cement"),
    "shell": real_slab("shell"),
    "laminate": textured(layered_plate),
    "porous": textured(natural_material),
}
_UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 360, 72)).tolist()
CONDITIONS = {
    "48 views": ({}, 35),
    "120 views, 20 dB": ({"angles.count": 120}, 20),
    "uneven angles, a rolled and leaning detector": (
        {"angles": _UNEVEN, "detector.roll": 7, "detector.lean": 5},
        30,
    ),
    "30 degrees, a near source": ({"tilt": 30, "source_origin": 250, "source_detector": 750}, 40),
    "60 degrees, a flat detector": ({"tilt": 60, "detector.orientation": "flat"}, 30),
    "voxels of 1.5 pixels": ({"volume": {"shape": [16, 72, 72], "voxel_size": 1.5}}, 35),
}
FIRST_SEED = 200  # the solver's numbers were fitted on seeds below it, of the first three objects


def accuracy(output: Path) -> Table:
    """TV at its defaults. `error` is the plate solver's MSE over the general one's."""
    table = []
    for condition, (changes, snr_db) in CONDITIONS.items():
        geometry = load_geometry(merge(PLATE, changes))
        for name, make in OBJECTS.items():
            plate = scan_plate(make, geometry, FIRST_SEED + len(table), snr_db)
            row: dict[str, Any] = {"condition": condition, "object": name}
            errors = {}
            for solver, backend in SOLVERS.items():
                image, solid = (
                    total_variation(each, geometry, backend=backend) for each in (plate.views, plate.solid_views)
                )
                errors[solver] = mse(image, plate.truth)
                row[f"void, {solver}"] = plate.void_contrast(image, solid)
            table.append(row | {"error": errors["plate"] / errors["general"]})
    return table


def small(output: Path) -> Table:
    """16 x 100 x 100 voxels from 240 views, in memory."""
    geometry = load_geometry(merge(PLATE, {"angles.count": 240}))
    plate = scan_plate(board, geometry, FIRST_SEED)
    methods = {"FDK": Reconstructor.classical(geometry).reconstruct}
    methods |= {
        solver: partial(total_variation, geometry=geometry, backend=each) for solver, each in SOLVERS.items()
    }
    errors = {
        name: mse(method(plate.views), plate.truth) / float(plate.truth.var()) for name, method in methods.items()
    }
    seconds = {name: best_time(partial(method, plate.views)) for name, method in methods.items()}
    return [
        {"method": name, "seconds": best, "FDKs": best / seconds["FDK"], "error": errors[name]}
        for name, best in seconds.items()
    ]


def _from_files(side: int, output: Path, runs: dict[str, list[Any]]) -> Table:
    """Whole commands on a wide board, from 16-bit TIFF files. The error is that of a box of it."""
    keys = merge(SCANS["board"], {"detector.shape": [side, side], "volume.shape": [64, side, side]})
    geometry = load_geometry(keys)
    folder = output / f"board-{side}"
    shapes = board_shapes(geometry)
    write_scan(shapes, geometry, folder)
    (output / "board.yaml").write_text(dump_yaml(keys), encoding="utf-8")
    arguments = ["reconstruct", folder, "--geometry", output / "board.yaml", "--air", 50000, "--memory", "4GB"]
    box = np.s_[:, 500:756, 200:456]
    images = [voxelise(shapes, geometry.volume.box(box))]
    table = []
    for label, flags in runs.items():
        row = timed_command(label, *arguments, *flags, "--overwrite", "-o", output / "board.npy")
        image = np.load(output / "board.npy", mmap_mode="r")
        images.append(np.array(image if "--box" in flags else image[box]))
        table.append(row | {"error": mse(images[-1], images[0]) / float(images[0].var())})
        del image
    cuts = np.hstack([np.vstack([each[50], each[20], each[:, 100]]) for each in images])
    Image.fromarray(np.uint8(255 * np.clip(cuts / 3.5, 0, 1) ** 0.7)).save(output / f"board-{side}.png")
    return table


def large(output: Path) -> Table:
    """64 x 1000 x 1000 voxels from 360 views."""
    box = ["--method", "tv", "--box", ":,500:756,200:456"]
    runs = {"FDK": [], "TV": box[:2], "TV in a box": box, "general TV in a box": [*box, "--backend", "cpu"]}
    return _from_files(1000, output, runs)


def whole_board(output: Path) -> Table:
    """64 x 2000 x 2000 voxels from 360 views."""
    recipe = {"geometry": SCANS["board"], "data": {"snr_db": 40}, "filter": {"passes": "auto", "denoise": True}}
    return _from_files(
        2000, output, {"passes and a denoiser": ["--model", trained(recipe, output / "board-model")]}
    )


if __name__ == "__main__":
    run_studies(__doc__, [accuracy, small, large, whole_board])
