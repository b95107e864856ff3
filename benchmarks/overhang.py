"""Objects that are wider than the view, models that serve other scans, and training on a proxy."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from common import EXAMPLES, Table, run_studies, trained
from flaws import false_spot
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge, plain
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy import Reconstructor, total_variation
from lfbp_deploy.options import ScanOptions
from lfbp_train.data.dataset import Dataset
from lfbp_train.data.shapes import Form, Shape, line_integrals, upright, voxelise
from lfbp_train.evaluation.scores import mse
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.planning import plan_training
from objects import with_noise
from total_variation import plain_fista, tuned_strength
from wide_objects import board, real_slab, scan_plate

PLATE = {
    "kind": "laminography",
    "source_origin": 500,
    "source_detector": 1500,
    "tilt": 45,
    "angles": {"count": 48},
    "detector": {"shape": [128, 128], "pixel_size": 3},
    "volume": {"shape": [16, 100, 100], "voxel_size": 1},
}
FAN = {
    "kind": "fan",
    "source_origin": 500,
    "source_detector": 1000,
    "angles": {"count": 60},
    "detector": {"shape": 128, "pixel_size": 2},
}
SNR_DB, SEED = 35, 1


def _model(output: Path, name: str, keys: dict[str, Any], passes: int | str) -> Path:
    recipe = {"geometry": keys, "data": {"snr_db": SNR_DB}, "filter": {"passes": passes}}
    return trained(recipe, output / f"overhang-{name}-{passes}")


def plates(output: Path) -> Table:
    """MSE is over the truth's variance."""
    geometry = load_geometry(PLATE)
    methods = {
        "FDK": Reconstructor.classical(geometry).reconstruct,
        "No passes": Reconstructor.load(_model(output, "plate", PLATE, 0)).reconstruct,
        "3 passes": Reconstructor.load(_model(output, "plate", PLATE, 3)).reconstruct,
        "passes: auto": Reconstructor.load(_model(output, "plate", PLATE, "auto")).reconstruct,
        "TV": partial(total_variation, geometry=geometry),
    }
    figure, table = Figure((10, 7.2), layout="constrained"), []
    objects = {"board": board, "cement": real_slab("cement"), "shell": real_slab("shell")}
    for (name, make), panels in zip(objects.items(), figure.subplots(3, 4), strict=True):
        plate = scan_plate(make, geometry, SEED, SNR_DB)
        images = {"Truth": plate.truth}
        strength = tuned_strength(plate.views, geometry, partial(mse, truth=plate.truth))
        tuned = {
            "Tuned TV": partial(total_variation, geometry=geometry, strength=strength),
            "Tuned TV, plain FISTA": partial(plain_fista, geometry=geometry, strength=strength),
        }
        for label, method in (methods | tuned).items():
            start = time.perf_counter()
            images[label] = image = method(plate.views)
            row = {"object": name, "method": label, "seconds": time.perf_counter() - start}
            row["MSE"] = mse(image, plate.truth) / float(plate.truth.var())
            row["void"] = plate.void_contrast(image, method(plate.solid_views))
            table.append(row | {"false spot": false_spot(image, plate.truth, np.ones(image.shape, dtype=bool))})
        for axes, label in zip(panels, ("Truth", "No passes", "passes: auto", "Tuned TV"), strict=True):
            cuts = np.vstack(
                [images[label][12, :50], images[label][6, 50:], np.full((2, 100), np.nan), images[label][:, 50]]
            )
            axes.imshow(cuts, cmap="gray", vmin=0, vmax=1.1 * np.quantile(plate.truth, 0.995))
            axes.set(
                title=label if name == "board" else "",
                ylabel=name if label == "Truth" else "",
                xticks=[],
                yticks=[],
            )
    figure.savefig(output / "wide-plates.png", dpi=90)
    return table


def _wide_part(form: Form, radius: float, center: tuple[float, float], wall: float | None) -> list[Shape]:
    rng, body = np.random.default_rng(SEED), partial(upright, form, (*center, 0), turn=0.7)
    shapes = [body((radius, 0.9 * radius, 500), 1)]
    shapes += [body((radius - wall, 0.9 * radius - wall, 500), -0.7)] if wall else []
    for place, size in zip(rng.uniform(-0.55, 0.55, (50, 2)) * radius + center, rng.uniform(2, 9, 50), strict=True):
        shapes.append(upright("cylinder", (*place, 0), (size, size, 500), rng.choice([-0.15, 0.3, 0.8])))
    return shapes


def interior(output: Path) -> Table:
    """A fan that sees half of the object's width. MSE x 1000 within the field of view."""
    geometry = load_geometry(FAN)
    methods = {
        "Hann": Reconstructor.classical(geometry, "hann").reconstruct,
        **{f"{n} passes": Reconstructor.load(_model(output, "fan", FAN, n)).reconstruct for n in (0, 3, "auto")},
        "TV": partial(total_variation, geometry=geometry),
    }
    objects = {
        "round": _wide_part("cylinder", 130, (0, 0), None),
        "round, off the axis": _wide_part("cylinder", 130, (-25, 35), None),
        "square": _wide_part("box", 128, (0, 0), None),
        "tube": _wide_part("cylinder", 130, (0, 0), 15),
    }
    _, y, x = geometry.volume.coordinates()
    seen, table = np.hypot(y[:, None], x)[None] < 62, []
    for name, shapes in objects.items():
        views, truth = with_noise(line_integrals(shapes, geometry), SNR_DB), voxelise(shapes, geometry.volume)
        table.append(
            {"object": name} | {label: 1e3 * mse(each(views)[seen], truth[seen]) for label, each in methods.items()}
        )
    return table


_SMALL_PLATE = merge(
    PLATE, {"source_origin": 250, "source_detector": 750, "detector.shape": [72, 72], "volume.shape": [10, 52, 52]}
)


def settings(output: Path) -> Table:
    """The MSE of one model on other scans, over that of a model trained for each, on 12 unseen phantoms."""
    table = []
    for name, keys in (("fan", FAN), ("small-plate", _SMALL_PLATE)):
        views, (rows, columns) = keys["angles"]["count"], load_geometry(keys).detector_shape
        narrow = {"detector.shape": [ceil_div(rows, 2), columns // 2]}
        changes = {
            "turned and reversed": {"angles": {"count": views, "start": 17, "stop": -343}},
            "a quarter of the views": {"angles.count": views // 4},
            "half": {"angles.count": views // 2},
            "twice": {"angles.count": 2 * views},
            "a tenth dropped": {
                "angles": np.sort(np.random.default_rng(SEED).permutation(views)[views // 10 :]) * 360 / views
            },
            "half the width": narrow | {"volume.shape": [10, 24, 24] if rows > 1 else [64, 64]},
        }
        for index, (label, change) in enumerate(changes.items()):
            other = plain(merge(keys, change))
            geometry, row = load_geometry(other), {"scan": f"{name}, {label}"}
            dataset = Dataset(Recipe(data={"snr_db": SNR_DB}, filter={"passes": 3}), geometry)
            samples = [dataset.sample("test", at) for at in range(12)]
            for passes in (0, 3):
                errors = []
                for each, tag in ((keys, name), (other, f"{name}-{index}")):
                    recipe = {"geometry": each, "data": {"snr_db": SNR_DB}, "filter": {"passes": passes}}
                    recipe["training"] = {"steps": 120, "batch": 1 if rows > 1 else 4}
                    model = trained(recipe, output / f"setting-{tag}-{passes}")
                    method = Reconstructor.load(model, geometry=geometry, allow_drift=True).reconstruct
                    errors.append([mse(method(sample.noisy), sample.volume) for sample in samples])
                row[f"{passes} passes"] = float(np.exp(np.log(np.divide(*errors)).mean()))
            table.append(row)
    return table


def proxy(output: Path) -> Table:
    """The paper's laminography and objects with one shared filter, trained on a proxy and on everything."""
    recipe = {key: value for key, value in read_yaml(EXAMPLES / "laminography.yaml").items() if key != "filter"}
    dataset = Dataset(*plan_training(recipe, ScanOptions())[:2])
    samples, table = [dataset.sample("test", index) for index in range(3)], []
    for reduction in ("always", "none"):
        model = Reconstructor.load(
            trained({**recipe, "training": {"reduction": reduction}}, output / f"proxy-{reduction}")
        )
        table.append(
            {
                "reduction": reduction,
                "MSE": float(np.mean([mse(model.reconstruct(s.noisy), s.volume) for s in samples])),
            }
        )
    return table


if __name__ == "__main__":
    run_studies(__doc__, [plates, interior, settings, proxy])
