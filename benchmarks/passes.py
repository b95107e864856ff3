"""Correction passes against total variation, in laminography of parts that fit the volume."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter, uniform_filter

from common import EXAMPLES, Table, best_time, run_studies, trained
from lfbp_core import Geometry, load_geometry
from lfbp_core.support.arrays import Float32
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy import Reconstructor, total_variation
from lfbp_deploy.options.groups import ScanOptions
from lfbp_train.data.dataset import Dataset
from lfbp_train.data.shapes import Shape, upright, voxelise
from lfbp_train.evaluation.figures import plane_grid
from lfbp_train.evaluation.scores import middle_planes, mse
from lfbp_train.training.planning import plan_training
from objects import brick, circuit_board, lens, open_views, with_noise
from total_variation import tuned_strength

RECIPE = read_yaml(EXAMPLES / "passes.yaml")
PICTURED = ("FDK", "passes: 3", "passes: auto", "TV")
DISCS = {"phantom": "circles", "circles": {"count": [20, 50], "radius": [0.0125, 0.09]}, "snr_db": 30}
SNR_DB = RECIPE["data"]["snr_db"]
Method = Callable[[Float32], Float32]


def _methods(output: Path) -> tuple[dict[str, Method], Geometry]:
    models = {
        label: Reconstructor.load(trained(RECIPE, output / f"passes-{passes}", passes=passes))
        for label, passes in (("Learned filter", 0), ("passes: 3", 3), ("passes: auto", "auto"))
    }
    geometry = models["Learned filter"].geometry
    return {
        "FDK": Reconstructor.classical(geometry).reconstruct,
        **{label: model.reconstruct for label, model in models.items()},
        "TV": partial(total_variation, geometry=geometry),
    }, geometry


def errors(output: Path) -> Table:
    """MSE x 1000."""
    methods, geometry = _methods(output)
    grid, tests = geometry.volume, {}
    for name, data in (("mixed", RECIPE["data"]), ("discs", DISCS)):
        tests[name] = Dataset(*plan_training({**RECIPE, "data": data}, ScanOptions())[:2]).sample("test", 0)
    objects = {"brick": brick(grid, True), "board": circuit_board(grid), "lens": lens(grid)}
    tests |= {name: open_views(shapes, geometry, SNR_DB) for name, shapes in objects.items()}
    table: dict[str, dict[str, float]] = {}
    for name, sample in tests.items():
        strength = tuned_strength(sample.noisy, geometry, partial(mse, truth=sample.volume))
        tuned = {"Tuned TV": partial(total_variation, geometry=geometry, strength=strength)}
        images = {"Truth": sample.volume}
        for label, method in (methods | tuned).items():
            images[label] = method(sample.noisy)
            table.setdefault(label, {})[name] = 1e3 * mse(images[label], sample.volume)
        planes = {label: middle_planes(images[label], sample.volume) for label in ("Truth", *PICTURED)}
        plane_grid(planes, grid).savefig(output / f"{name}.png")
    return [{"method": label, **row} for label, row in table.items()]


def _flaws(output: Path, inclusions: list[Shape], picture: str) -> Table:
    """A flaw's contrast is how much darker it is than its surroundings, where the truth would give 1.
    It is a mean over two draws of noise.

    "False" is the same measure in the part with no flaws, at the darkest of all places that a void could be.
    "Noise" is the deviation that noise causes in a voxel of that part.
    """
    methods, geometry = _methods(output)
    grid, voxel = geometry.volume, geometry.volume.voxel_size[0]
    part = [upright("box", (0, 0, 0), (0.62, 0.45, 0.07), 1.0, 0.4), *inclusions]
    holes = {
        "void of 3 voxels": upright("ellipsoid", (0.215, 0.105, 0.015), [1.5 * voxel] * 3, -1.0),
        "void of 6 voxels": upright("ellipsoid", (-0.2, 0.1, -0.02), [3 * voxel] * 3, -1.0),
        "crack 1 voxel wide": upright("box", (0, -0.15, 0), (12 * voxel, voxel / 2, 4 * voxel), -1.0, 0.9),
        "faint spot": upright("ellipsoid", (0.305, -0.105, -0.015), [1.5 * voxel] * 3, -0.15),
        "hairline crack": upright("box", (-0.3, -0.2, 0), (12 * voxel, voxel / 8, 4 * voxel), -1.0, 2.0),
        "flat crack": upright("box", (0, 0.25, 0.5 * voxel), (5 * voxel, 4 * voxel, voxel / 2), -1.0, 0.2),
    }
    flawed, sound = (open_views(shapes, geometry, SNR_DB) for shapes in ([*part, *holes.values()], part))
    repeats = [with_noise(flawed.clean, SNR_DB, seed) for seed in range(2)]
    inside = binary_erosion(abs(sound.volume - 1) < 0.01, np.ones((5, 15, 15)))
    table, planes = [], {"Truth": [flawed.volume[11], flawed.volume[8]]}
    for label, method in methods.items():
        images = [method(views) for views in repeats]
        image, row = np.mean(images, axis=0), {"method": label}
        for name, hole in holes.items():
            share = voxelise([replace(hole, value=1.0)], grid)
            core = share > 0.5 * share.max()
            near, far = (binary_dilation(core, np.ones((1, side, side))) for side in (3, 9))
            found, true = (volume[far & ~near].mean() - volume[core].mean() for volume in (image, flawed.volume))
            row[name] = float(found / true)
        clean = method(sound.noisy)
        row["false"] = float((uniform_filter(clean, (3, 11, 11)) - uniform_filter(clean, 3))[inside].max())
        row["noise"] = float((clean - method(sound.clean))[inside].std())
        if label in PICTURED:
            planes[label] = list(images[0][[11, 8]])
        table.append(row)
    figure = plane_grid(planes, grid)
    for axes in figure.axes[: 2 * len(planes)]:
        axes.set_ylabel("")  # both rows are z slices
    figure.savefig(output / picture)
    return table


def flaws(output: Path) -> Table:
    return _flaws(output, [], "flaws.png")


def flaws_beside_metal(output: Path) -> Table:
    """A pin nine times as dense as the plate raises the threshold for edges, and casts streaks."""
    return _flaws(output, [upright("cylinder", (0.05, 0.02, 0), (0.04, 0.04, 0.03), 8.0)], "flaws-beside-metal.png")


def conditions(output: Path) -> Table:
    """MSE x 1000 on worse scans of the board than those of training. The truth stays sharp, at the stated tilt."""
    methods, geometry = _methods(output)
    tilted = load_geometry({**RECIPE["geometry"], "tilt": 44})
    shapes = circuit_board(geometry.volume)
    scan = open_views(shapes, geometry, SNR_DB)
    clean, table = scan.clean, []
    cases = {
        "10 dB": (clean, 10),
        "blur of 1 pixel": (gaussian_filter(clean, (0, 1, 1)), SNR_DB),
        "beam hardening": (clean * (1 - 0.2 * clean / clean.max()), SNR_DB),
        "tilt wrong by 1 degree": (open_views(shapes, tilted, SNR_DB).clean, SNR_DB),
    }
    for case, (views, snr_db) in cases.items():
        noisy = with_noise(views, snr_db)
        table.append(
            {"condition": case} | {label: 1e3 * mse(each(noisy), scan.volume) for label, each in methods.items()}
        )
    return table


def times(output: Path) -> Table:
    methods, geometry = _methods(output)
    views = open_views(brick(geometry.volume, True), geometry, SNR_DB).noisy
    return [{"method": label, "seconds": best_time(partial(method, views), 6)} for label, method in methods.items()]


if __name__ == "__main__":
    run_studies(__doc__, [errors, flaws, flaws_beside_metal, conditions, times])
