"""Training and reconstruction at the size of everyday scans. Needs about 40 GB of disk."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from common import Table, run_studies, trained
from lfbp_core import Geometry, VolumeGrid, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.threads import chunks
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_deploy import Reconstructor
from lfbp_train.data.shapes import Form, Shape, line_integrals, upright, voxelise
from lfbp_train.evaluation.scores import mse
from scale import timed_command

SCANS = {
    "cone": {
        "kind": "cone",
        "source_origin": 200,
        "source_detector": 800,
        "angles": {"count": 1000},
        "detector": {"shape": [1000, 1000], "pixel_size": 0.2},
    },
    "board": {
        "kind": "laminography",
        "source_origin": 100,
        "source_detector": 1000,
        "tilt": 45,
        "angles": {"count": 360},
        "detector": {"shape": [2000, 2000], "pixel_size": 0.1},
        "volume": {"shape": [64, 2000, 2000]},
    },
}
_SNR_DB = 40


def training(output: Path) -> Table:
    table = []
    for (name, keys), passes in product(SCANS.items(), (3, 0)):
        folder = output / f"everyday-{name}-{passes}"
        folder.mkdir(exist_ok=True)
        recipe = {"geometry": keys, "data": {"snr_db": _SNR_DB}, "filter": {"passes": passes}}
        (folder / "recipe.yaml").write_text(dump_yaml(recipe), encoding="utf-8")
        table.append(
            timed_command(f"{name}, {passes} passes: train", "train", folder / "recipe.yaml", "-o", folder / "run")
        )
        table.append(timed_command("export", "export", folder / "run", "-o", folder / "model", "--overwrite"))
    return table


def board_shapes(geometry: Geometry) -> list[Shape]:
    """A laminate wider than the view, with three layers of tracks, and solder balls. A third have a void."""
    rng, voxel = np.random.default_rng(0), geometry.volume.voxel_size[0]

    def part(form: Form, center: Any, halves: Any, value: float) -> Shape:  # in voxels
        return upright(form, voxel * np.array(center), voxel * np.array(halves), value)

    shapes = [part("box", (0, 0, -12), (4000, 4000, 18), 0.3)]
    for layer, depth in enumerate((-26, -12, 3)):
        for x, y, length in rng.uniform((-1700, -1700, 30), (1700, 1700, 200), (1500, 3)):
            shapes.append(part("box", (x, y, depth), (length, 3, 1.5) if layer % 2 else (3, length, 1.5), 1.5))
    for x, y in product(range(-1700, 1700, 60), repeat=2):
        if rng.random() < 0.7:
            shapes.append(part("ellipsoid", (x, y, 18), (17, 17, 12), 3))
            shapes += [part("ellipsoid", (x + 3, y, 18), [rng.uniform(2, 6)] * 3, -3)] * (rng.random() < 1 / 3)
    return shapes


def write_scan(shapes: list[Shape], geometry: Geometry, folder: Path) -> None:
    rng = np.random.default_rng(1)
    if not (folder / f"view_{geometry.views - 1:04d}.tif").exists():
        folder.mkdir(exist_ok=True)
        for run in chunks(geometry.views, 8):
            for index, view in enumerate(line_integrals(shapes, geometry.select_views(run)), run.start):
                counts = 50000 * np.exp(-view)
                counts += np.sqrt(counts) * rng.standard_normal(view.shape, dtype=np.float32)
                tifffile.imwrite(folder / f"view_{index:04d}.tif", counts.astype(np.uint16))


def reconstruction(output: Path) -> Table:
    """The board from 16-bit TIFF files, with three passes. Run `training` first."""
    geometry, folder = load_geometry(SCANS["board"]), output / "everyday-scan"
    shapes = board_shapes(geometry)
    write_scan(shapes, geometry, folder)
    arguments = [
        "reconstruct",
        folder,
        "--air",
        50000,
        "--model",
        output / "everyday-board-3/model",
        "--memory",
        "4GB",
    ]
    table = []
    for label, flags in (("whole", []), ("box", ["--box", ":,1300:1556,500:756"])):
        table.append(
            timed_command(label, *arguments, *flags, "--overwrite", "-o", output / f"everyday-{label}.npy")
        )
    truth = voxelise(shapes, VolumeGrid((64, 256, 256), geometry.volume.voxel_size, (0, 4.28, -3.72)))
    images = [
        np.load(output / "everyday-whole.npy", mmap_mode="r")[:, 1300:1556, 500:756],
        np.load(output / "everyday-box.npy"),
    ]
    for row, image in zip(table, images, strict=True):
        row["MSE in the box, over the truth's variance"] = mse(image, truth) / float(truth.var())
    cuts = np.hstack([np.vstack([each[50], each[20], each[:, 132]]) for each in (truth, *images)])
    Image.fromarray(np.uint8(255 * np.clip(cuts / 3.5, 0, 1) ** 0.7)).save(output / "everyday-board.png")
    return table


def wide_board(output: Path) -> Table:
    """The board from only 60 views, in memory, with three briefly trained passes. Needs about 12 GB."""
    keys = merge(SCANS["board"], {"angles.count": 60})
    recipe = {"geometry": keys, "data": {"snr_db": _SNR_DB}, "filter": {"passes": 3}, "training": {"steps": 120}}
    model, rng = Reconstructor.load(trained(recipe, output / "wide-board")), np.random.default_rng(0)
    views = line_integrals(shapes := board_shapes(model.geometry), model.geometry)
    for view in views:
        view += rng.standard_normal(view.shape, dtype=np.float32) * np.exp(view / 2) / 224  # 50,000 photons
    image, truth = model.reconstruct(views), voxelise(shapes, model.geometry.volume)
    boxes = {"a box": np.s_[:, 1300:1556, 500:756], "a corner": np.s_[:, :256, :256]}
    return [
        {
            "region": name,
            "MSE": mse(image[box], truth[box]) / float(truth[box].var()),
            "residual": str(model.consistency),
        }
        for name, box in boxes.items()
    ]


if __name__ == "__main__":
    run_studies(__doc__, [training, reconstruction, wide_board])
