"""Scans as scanners make them, beside an earlier lfbp. Set LFBP_BASELINE to the Python that has that one installed.

Needs about 16 GB of disk.
"""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from common import Table, run_studies
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_train.data.shapes import line_integrals, upright
from scale import stored_noise, timed_command
from speed import KEYS, untrained

_AIR = 50000
_TIME_FDK = """
import sys, time, numpy, lfbp_core, lfbp_deploy
geometry = lfbp_core.load_geometry(sys.argv[1])
views, times = numpy.ones(geometry.projection_shape, "float32"), []
for _ in range(2):
    start = time.perf_counter()
    lfbp_deploy.Reconstructor.classical(geometry).reconstruct(views)
    times.append(time.perf_counter() - start)
print(min(times))
"""


def _pythons() -> dict[str, str]:
    if "LFBP_BASELINE" not in os.environ:
        raise SystemExit(__doc__)
    return {"now": sys.executable, "baseline": os.environ["LFBP_BASELINE"]}


def _from_encoder(count: int) -> list[float]:
    return (np.arange(count) * 360 / count + np.random.default_rng(0).normal(0, 0.003, count)).tolist()


def angles(output: Path) -> Table:
    """Whole FDK of 256^3 voxels in memory. The scans take turns, as the host's load moves."""
    scans = {
        "an even turn of 360": {},
        "encoder angles": {"angles": _from_encoder(360)},
        "220 degrees": {"angles.stop": 220},
        "359 views": {"angles.count": 359},
        "encoder angles, rolled": {"angles": _from_encoder(360), "detector.roll": 0.5},
    }
    table: Table = [{"scan": label} for label in scans]
    for _ in range(2):
        for row, changes in zip(table, scans.values(), strict=True):
            (path := output / "angles.yaml").write_text(dump_yaml(merge(KEYS["cone"], changes)), encoding="utf-8")
            for name, python in _pythons().items():
                if name == "now" or row in table[:2]:
                    seconds = float(subprocess.check_output([python, "-I", "-c", _TIME_FDK, path]))
                    row[name] = min(seconds, row.get(name, seconds))
    return table


def _write_scan(keys: dict[str, Any], folder: Path) -> None:
    """A block with pores and inclusions, as noisy 16-bit TIFF files."""
    geometry, rng = load_geometry(keys), np.random.default_rng(0)
    half = np.multiply(geometry.volume.shape, geometry.volume.voxel_size)[::-1] / 2
    shapes = [upright("box", (0, 0, 0), half * (0.6, 0.55, 0.8), 1 / half[0])]
    for place in rng.uniform(-0.5, 0.5, (60, 3)):
        shapes.append(
            upright(
                "ellipsoid", place * half, [rng.uniform(0.01, 0.08) * half[2]] * 3, rng.choice([-1, 3]) / half[0]
            )
        )
    rows, columns = geometry.detector_shape
    noise = rng.standard_normal((rows + 100, columns + 100), dtype=np.float32)
    folder.mkdir()
    for index, (top, left) in enumerate(rng.integers(0, 100, (geometry.views, 2))):
        counts = _AIR * np.exp(-line_integrals(shapes, geometry.select_views(slice(index, index + 1)))[0])
        counts += np.sqrt(counts) * noise[top : top + rows, left : left + columns]
        tifffile.imwrite(folder / f"view_{index:04d}.tif", counts.astype(np.uint16))


def _from_files(name: str, keys: dict[str, Any], output: Path) -> Table:
    folder, geometry = output / name, output / f"{name}.yaml"
    geometry.write_text(dump_yaml(keys), encoding="utf-8")
    if not folder.exists():
        _write_scan(keys, folder)
    arguments = ["reconstruct", folder, "--geometry", geometry, "--air", _AIR, "--memory", "4GB", "--overwrite"]
    table = [
        timed_command(label, *arguments, "-o", output / f"{name}-{label}.npy", python=python)
        for label, python in _pythons().items()
    ]
    now, baseline = (np.load(output / f"{name}-{label}.npy", mmap_mode="r")[::37] for label in _pythons())
    table[0]["difference"] = float(np.linalg.norm(now - baseline) / np.linalg.norm(baseline))
    return table


CONE = {
    "kind": "cone",
    "source_origin": 200,
    "source_detector": 800,
    "angles": _from_encoder(1000),
    "detector": {"shape": [1000, 1000], "pixel_size": 0.2},
    "volume": {"shape": [1000, 1000, 1000], "voxel_size": 0.05},
}


def cone(output: Path) -> Table:
    return _from_files("cone", CONE, output)


def laminography(output: Path) -> Table:
    keys = {"kind": "laminography", "tilt": 45, "angles": {"count": 361}, "volume.shape": [100, 1000, 1000]}
    return _from_files("laminography", merge(CONE, keys), output)


def start_up(output: Path) -> Table:
    """A slice of 400 x 400 from 360 views, from start to exit. The best of ten runs each, in turns."""
    folder, table = output / "start-up", []
    arguments = [*stored_noise(KEYS["parallel"], folder), "-o", folder / "slice.tif"]
    for label, command in {"--help": ["--help"], "one slice": arguments}.items():
        runs = [
            timed_command(name, *command, python=python) for _ in range(10) for name, python in _pythons().items()
        ]
        table += [{**min(runs[at::2], key=lambda row: row["seconds"]), "work": label} for at in range(2)]
    model = untrained(KEYS["parallel"], {}, folder)
    runs = [timed_command("now", *arguments, "--model", model) for _ in range(10)]
    return [*table, {**min(runs, key=lambda row: row["seconds"]), "work": "one slice, with a model"}]


if __name__ == "__main__":
    run_studies(__doc__, [angles, cone, laminography, start_up])
