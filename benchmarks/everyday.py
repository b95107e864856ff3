"""Training at the size of everyday scans, and the board that other benchmarks scan."""

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from common import Table, run_studies
from lfbp_core import Geometry
from lfbp_core.support.threads import chunks
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_train.data.shapes import Form, Shape, line_integrals, upright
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


if __name__ == "__main__":
    run_studies(__doc__, [training])
