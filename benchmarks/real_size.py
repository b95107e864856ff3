"""Scans as scanners make them, and the cost of each method. Needs about 10 GB of disk."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from common import Table, best_time, run_studies, scan_folder, trained
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_deploy import Reconstructor, nesterov, open_scan, total_variation
from lfbp_train.data.shapes import line_integrals, upright
from objects import with_noise
from scale import stored_noise, timed_command
from speed import KEYS, untrained

AIR = 50000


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
    seconds: dict[str, float] = {}
    for label, changes in 2 * list(scans.items()):
        fdk = Reconstructor.classical(merge(KEYS["cone"], changes))
        work = partial(fdk.reconstruct, np.ones(fdk.geometry.projection_shape, np.float32))
        seconds[label] = min(best_time(work), seconds.get(label, np.inf))
    return [{"scan": label, "seconds": best} for label, best in seconds.items()]


def methods(output: Path) -> Table:
    """Each method at its defaults, on a ball with a hole: 128^3 voxels from 180 views, in memory."""
    keys = {**CONE, "angles": {"count": 180}, "detector": {"shape": [128, 128], "pixel_size": 1.6}}
    keys["volume"] = {"shape": [128, 128, 128], "voxel_size": 0.4}
    ball = [upright("ellipsoid", (0, 0, 0), [19] * 3, 0.05), upright("ellipsoid", (6, 0, 0), [4] * 3, -0.05)]
    views = with_noise(line_integrals(ball, load_geometry(keys)), 30)
    work = {"FDK": Reconstructor.classical(keys).reconstruct}
    for passes in (0, 3, "auto"):
        recipe = {"geometry": keys, "data": {"samples": 2, "snr_db": 30}, "training": {"steps": 2}}
        model = Reconstructor.load(trained(recipe, output / f"cost-{passes}", passes=passes))
        work[f"passes: {passes} ({model.passes})"] = model.reconstruct
    work |= {"TV": partial(total_variation, geometry=keys), "Nesterov": partial(nesterov, geometry=keys)}
    work["TV, fast"] = partial(total_variation, geometry=keys, backend="fast")
    seconds = {name: best_time(partial(method, views), 6) for name, method in work.items()}
    return [{"method": name, "seconds": best, "FDKs": best / seconds["FDK"]} for name, best in seconds.items()]


def denoiser(output: Path) -> Table:
    """A denoiser's cost in memory, in turns with FDK. How well it is trained does not change that."""
    table = []
    for name, views in (("cone", 360), ("cone", 1000), ("parallel", 360), ("parallel", 1000)):
        keys = merge(KEYS["cone"], {"angles.count": views})
        if name == "parallel":
            keys = {"kind": name, "angles": {"count": views, "stop": 180}, "detector": {"shape": [256, 256]}}
        recipe = {"geometry": keys, "data": {"samples": 1}, "training": {"steps": 0}}
        model = Reconstructor.load(trained(recipe, output / f"cost-denoiser-{name}-{views}", denoise=True))
        scan = np.random.default_rng(0).normal(1, 0.1, model.geometry.projection_shape).astype(np.float32)
        work = [partial(each.reconstruct, scan) for each in (Reconstructor.classical(keys), model)]
        plain, denoised = np.min([[best_time(each, 1) for each in work] for _ in range(2)], axis=0).tolist()
        table.append({"beam": name, "views": views, "FDK": plain, "denoised": denoised, "FDKs": denoised / plain})
    return table


def write_scan(keys: dict[str, Any], folder: Path) -> None:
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
        counts = AIR * np.exp(-line_integrals(shapes, geometry.select_views(slice(index, index + 1)))[0])
        counts += np.sqrt(counts) * noise[top : top + rows, left : left + columns]
        tifffile.imwrite(folder / f"view_{index:04d}.tif", counts.astype(np.uint16))


def _from_files(name: str, keys: dict[str, Any], output: Path, *choices: str) -> Table:
    """One run for each choice of further flags."""
    folder, geometry = output / name, output / f"{name}.yaml"
    geometry.write_text(dump_yaml(keys), encoding="utf-8")
    if not folder.exists():
        write_scan(keys, folder)
    arguments = ["reconstruct", folder, "--geometry", geometry, "--air", AIR, "--memory", "4GB", "--overwrite"]
    arguments += ["-o", output / f"{name}.npy"]
    return [timed_command(f"{name} {flags}", *arguments, *flags.split()) for flags in choices]


CONE = {
    "kind": "cone",
    "source_origin": 200,
    "source_detector": 800,
    "angles": _from_encoder(1000),
    "detector": {"shape": [1000, 1000], "pixel_size": 0.2},
    "volume": {"shape": [1000, 1000, 1000], "voxel_size": 0.05},
}


def cone(output: Path) -> Table:
    return _from_files("cone", CONE, output, "--backend cpu", "--backend fast", "--backend fast --skip-corners")


def checks(output: Path) -> Table:
    """The seconds that the check of the geometry and the search for rings each add to opening a scan."""
    folder = output / "cone"
    if not folder.exists():
        write_scan(CONE, folder)
    data = scan_folder()
    distances = {"kind": "cone", "source_origin": 308.7, "source_detector": 457.7, "detector.pixel_size": 0.37026}
    scans = {
        data / name: {} for name in ("tooth/tooth.h5", "castings/motor.tif", "pin", "stack", "walnut", "bones")
    }
    scans |= {data / "cylinder": {"set": distances}, folder: {"geometry": CONE, "air": AIR}}
    table = []
    for path, options in scans.items():
        open_scan(path, **options).close()  # fills the system's cache
        plain, checked, default = (
            best_time(lambda path=path, keywords=options | more: open_scan(path, **keywords).close())
            for more in ({"trust_geometry": True, "keep_rings": True}, {"keep_rings": True}, {})
        )
        table.append({"scan": path.name, "geometry": checked - plain, "rings": default - checked})
    return table


def one_slice(output: Path) -> Table:
    """The middle slice of that scan, from start to exit. The best of five runs each."""
    choices = ["--box 500:501"] * 5, ["--box 500:501 --backend fast"] * 5
    return [min(_from_files("cone", CONE, output, *each), key=lambda row: row["seconds"]) for each in choices]


def denoised_cone(output: Path) -> Table:
    """Training on the scan of `cone`, and that scan with the denoiser."""
    folder, geometry, run = output / "cone", output / "cone.yaml", output / "cone-run"
    geometry.write_text(dump_yaml(CONE), encoding="utf-8")
    if not folder.exists():
        write_scan(CONE, folder)
    reading, model = [folder, "--air", AIR, "--overwrite"], output / "cone-model"
    flags = ["--model", model, "--backend", "fast", "--memory", "4GB", "-o", output / "cone.npy"]
    return [
        timed_command("train", "train", geometry, "--denoise", "--like", *reading, "-o", run),
        timed_command("export", "export", run, "-o", model, "--overwrite"),
        timed_command("reconstruct, fast", "reconstruct", *reading, *flags),
    ]


def laminography(output: Path) -> Table:
    keys = {"kind": "laminography", "tilt": 45, "angles": {"count": 361}, "volume.shape": [100, 1000, 1000]}
    return _from_files("laminography", merge(CONE, keys), output, "")


def start_up(output: Path) -> Table:
    """A slice of 400 x 400 from 360 views, from start to exit. The best of ten runs each."""
    folder = output / "start-up"
    arguments = [*stored_noise(KEYS["parallel"], folder), "-o", folder / "slice.tif"]
    with_model = [*arguments, "--model", untrained(KEYS["parallel"], {}, folder)]
    commands = {"--help": ["--help"], "one slice": arguments, "one slice, with a model": with_model}
    return [
        min((timed_command(label, *command) for _ in range(10)), key=lambda row: row["seconds"])
        for label, command in commands.items()
    ]


if __name__ == "__main__":
    run_studies(
        __doc__, [methods, denoiser, angles, cone, checks, one_slice, denoised_cone, laminography, start_up]
    )
