"""Time and peak memory of whole commands, up to the LEGO size. Needs about 15 GB of disk."""

import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from common import EXAMPLES, Table, run_studies
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.yaml_files import dump_yaml, read_yaml
from speed import KEYS, peak_memory

LEGO = merge(
    read_yaml(EXAMPLES / "lego.yaml")["geometry"],
    {
        "detector": {"shape": [1000, 1000], "pixel_size": 0.3},
        "volume": {"shape": [125, 1000, 1000], "voxel_size": 0.0831},
    },
)


def timed_command(label: str, *arguments: Any) -> dict[str, Any]:
    start = time.perf_counter()
    command = [sys.executable, "-I", "-m", "lfbp_deploy", *map(str, arguments)]
    with (
        subprocess.Popen(command, stdout=subprocess.DEVNULL) as process,
        peak_memory(psutil.Process(process.pid)) as sizes,
    ):
        if process.wait():
            raise SystemExit(f"{label} failed.")
    return {"command": label, "seconds": time.perf_counter() - start, "peak MB": round(max(sizes))}


def stored_noise(keys: dict[str, Any], folder: Path) -> list[Any]:
    """The arguments that reconstruct a scan of noise."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "geometry.yaml").write_text(dump_yaml(keys), encoding="utf-8")
    views = np.lib.format.open_memmap(folder / "scan.npy", "w+", np.float32, load_geometry(keys).projection_shape)
    views[:] = np.random.default_rng(0).random(views.shape[1:], dtype=np.float32)
    views.flush()
    return [
        "reconstruct",
        folder / "scan.npy",
        "--input",
        "attenuation",
        "--geometry",
        folder / "geometry.yaml",
        "--overwrite",
    ]


def growth(output: Path) -> Table:
    folder, table = output / "growth", []
    cases = {
        "cone, 256 slices, 360 views": ({}, []),
        "ten times the views": ({"angles.count": 3600}, []),
        "ten times the rows and slices": ({"detector.shape": [2560, 256], "detector.pixel_size": [0.15, 1.5]}, []),
        "the same 944 MB scan with --memory 94MB": (None, ["--memory", "94MB"]),
    }
    for index, (label, (changes, flags)) in enumerate(cases.items()):
        if changes is not None:
            arguments = stored_noise(merge(KEYS["cone"], changes), folder)
        table.append(timed_command(label, *arguments, *flags, "-o", folder / f"{index}.npy"))
    whole, slabs = (np.load(folder / f"{index}.npy", mmap_mode="r")[::37] for index in (2, 3))
    table[-1]["difference"] = float(np.linalg.norm(whole - slabs) / np.linalg.norm(whole))
    del whole, slabs
    shutil.rmtree(folder)
    return table


def _three_steps(label: str, keys: dict[str, Any], options: dict[str, Any], steps: int, folder: Path) -> Table:
    arguments = stored_noise(keys, folder)
    recipe = {
        "geometry": keys,
        "filter": options,
        "data": {"phantom": "circles", "samples": 1},
        "training": {"steps": steps, "reduction": "none"},
    }
    (folder / "recipe.yaml").write_text(dump_yaml(recipe), encoding="utf-8")
    table = [
        timed_command(
            f"{label}: train {steps} steps", "train", folder / "recipe.yaml", "-o", folder / "run", "--overwrite"
        ),
        timed_command(f"{label}: export", "export", folder / "run", "-o", folder / "model", "--overwrite"),
        timed_command(
            f"{label}: reconstruct", *arguments, "--model", folder / "model", "-o", folder / "volume.tif"
        ),
    ]
    table[1]["model MB"] = round(sum(path.stat().st_size for path in (folder / "model").iterdir()) / 1e6)
    shutil.rmtree(folder)
    return table


def lego_size(output: Path) -> Table:
    per_view = {"sharing": "per_view", "weights": "per_pixel"}
    return [
        *_three_steps("shared", LEGO, {}, 2, output / "large"),
        *_three_steps("per view", LEGO, per_view, 2, output / "large"),
    ]


def huge_model(output: Path) -> Table:
    keys = merge(LEGO, {"angles.count": 224, "volume": {"shape": [8, 100, 100], "voxel_size": 0.8}})
    return _three_steps("224 views, per view", keys, {"sharing": "per_view"}, 0, output / "huge")


if __name__ == "__main__":
    run_studies(__doc__, [growth, lego_size, huge_model])
