"""Correction passes against Nesterov, in laminography at half the paper's size."""

import json
from collections.abc import Callable
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter, uniform_filter

from common import EXAMPLES, Table, best_time, run_studies, trained
from lfbp_core import Geometry, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.descent import LeastSquares
from lfbp_core.support.arrays import Float32
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy import Reconstructor
from lfbp_deploy.options import ScanOptions
from lfbp_train.data.dataset import Dataset
from lfbp_train.data.shapes import Shape, upright, voxelise
from lfbp_train.evaluation.figures import plane_grid
from lfbp_train.evaluation.scores import middle_planes, mse
from lfbp_train.training.planning import plan_training
from objects import brick, circuit_board, open_views, slopes, with_noise

RECIPE = read_yaml(EXAMPLES / "passes.yaml")
PASSES = (0, 1, 2, 3, 6)
PICTURED = ("FDK", "0 passes", "3 passes", "Nesterov, non-negative")
DISCS = {"phantom": "circles", "circles": {"count": [20, 50], "radius": [0.0125, 0.09]}, "snr_db": 30}
SNR_DB = RECIPE["data"]["snr_db"]
Method = Callable[[Float32], Float32]


def _methods(output: Path) -> tuple[dict[str, Method], Geometry]:
    models = {
        count: Reconstructor.load(trained(merge(RECIPE, {"filter.passes": count}), output / f"passes-{count}"))
        for count in PASSES
    }
    geometry = models[0].geometry
    solver = LeastSquares(geometry, "auto")  # finding its step size is left out of its time
    return {
        "FDK": Reconstructor.classical(geometry).reconstruct,
        **{f"{count} pass{'es' * (count != 1)}": model.reconstruct for count, model in models.items()},
        "Nesterov": lambda views: next(islice(solver.iterates(views[None], nonnegative=False), 49, None))[0],
        "Nesterov, non-negative": lambda views: next(
            islice(solver.iterates(views[None], nonnegative=True), 49, None)
        )[0],
    }, geometry


def errors(output: Path) -> Table:
    methods, geometry = _methods(output)
    for label, name, changes in (
        ("0 passes, trained on discs", "0-discs", {"filter.passes": 0, "data": DISCS}),
        ("3 passes, no edge prior", "plain", {"filter.edge_prior": False}),
    ):
        methods[label] = Reconstructor.load(trained(merge(RECIPE, changes), output / f"passes-{name}")).reconstruct
    small = {"phantom": "circles", "snr_db": SNR_DB}
    families = {"mixed": (RECIPE["data"], 8), "small discs": (small, 3), "large discs": (DISCS, 3)}
    tests = {}
    for name, (data, count) in families.items():
        dataset = Dataset(*plan_training({**RECIPE, "data": data}, ScanOptions())[:2])
        tests[name] = [dataset.sample("test", index) for index in range(count)]
    grid = geometry.volume
    objects = {
        "brick": brick(grid),
        "wide brick": brick(grid, True),
        "board": circuit_board(grid),
        "slopes": slopes(grid),
    }
    tests |= {name: [open_views(shapes, geometry, SNR_DB)] for name, shapes in objects.items()}
    table = [
        {"method": label}
        | {
            name: float(np.mean([mse(method(sample.noisy), sample.volume) for sample in samples]))
            for name, samples in tests.items()
        }
        for label, method in methods.items()
    ]
    for name in objects:
        (sample,) = tests[name]
        images = {label: methods[label](sample.noisy) for label in PICTURED}
        planes = {
            label: middle_planes(image, sample.volume)
            for label, image in {"Truth": sample.volume, **images}.items()
        }
        plane_grid(planes, grid).savefig(output / f"{name.replace(' ', '-')}.png")
    return table


def _flaws(output: Path, inclusions: list[Shape], picture: str) -> Table:
    """A flaw's contrast is how much darker it is than its surroundings, where the truth would give 1.
    It is a mean over four draws of noise.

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
    repeats = [with_noise(flawed.clean, SNR_DB, seed) for seed in range(4)]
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
    """MSE on scans that are worse than those of training. The truth stays sharp, and at the stated tilt."""
    methods, geometry = _methods(output)
    tilted = load_geometry({**RECIPE["geometry"], "tilt": 44})
    objects = {"wide brick": brick(geometry.volume, True), "board": circuit_board(geometry.volume)}
    table: dict[str, dict[str, float]] = {}
    for name, shapes in objects.items():
        scan = open_views(shapes, geometry, SNR_DB)
        clean = scan.clean
        cases = {
            "20 dB": (clean, 20),
            "10 dB": (clean, 10),
            "blur of 1 pixel": (gaussian_filter(clean, (0, 1, 1)), SNR_DB),
            "blur of 2 pixels": (gaussian_filter(clean, (0, 2, 2)), SNR_DB),
            "beam hardening": (clean * (1 - 0.2 * clean / clean.max()), SNR_DB),
            "tilt wrong by 1 degree": (open_views(shapes, tilted, SNR_DB).clean, SNR_DB),
        }
        for case, (views, snr_db) in cases.items():
            noisy = with_noise(views, snr_db)
            for label in PICTURED[1:]:
                table.setdefault(case, {})[f"{name}, {label}"] = mse(methods[label](noisy), scan.volume)
    return [{"condition": case, **row} for case, row in table.items()]


def times(output: Path) -> Table:
    methods, geometry = _methods(output)
    views = open_views(brick(geometry.volume), geometry, SNR_DB).noisy
    seconds = {label: best_time(lambda method=method: method(views), 8) for label, method in methods.items()}
    return [
        {"method": label, "seconds": value, "of Nesterov's": value / seconds["Nesterov"]}
        for label, value in seconds.items()
    ]


def plot(output: Path) -> Table:
    """Error against time, from what `errors` and `times` stored. The error is a geometric mean over the objects."""
    scores, clock = (
        {row.pop("method"): row for row in json.loads((output / f"{name}.json").read_text(encoding="utf-8"))}
        for name in ("errors", "times")
    )
    logs = {label: np.log(list(scores[label].values())).mean() for label in clock}
    points = {label: (clock[label]["seconds"], float(np.exp(logs[label] - logs["FDK"]))) for label in clock}
    figure = Figure((6.4, 3.9), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*(point for label, point in points.items() if "pass" in label), strict=True), color="#0072b2")
    for label, point in points.items():
        colour, late = "#0072b2" if "pass" in label else "#555555", "Nesterov" in label
        axes.plot(*point, "o", color=colour)
        text = {"0 passes": "learned", "2 passes": "2", "3 passes": "3"}.get(label, label.replace(", ", ",\n"))
        place = {"xytext": (-8, 0), "ha": "right", "va": "center"} if late else {"xytext": (2, 7)}
        axes.annotate(text, point, textcoords="offset points", color=colour, **place)
    axes.set(xscale="log", xlabel="seconds", ylabel="mean squared error over FDK's", ylim=(0, 1.12))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(output / "error-against-time.png", dpi=110)
    return [{"method": label, "error over FDK's": error} for label, (_, error) in points.items()]


if __name__ == "__main__":
    run_studies(__doc__, [errors, flaws, flaws_beside_metal, conditions, times, plot])
