"""Truncation: objects that are wider than the view."""

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from common import Table, run_studies, trained
from flaws import false_spot
from lfbp_core import load_geometry
from lfbp_deploy import Reconstructor, total_variation
from lfbp_train.data.shapes import Form, Shape, line_integrals, upright, voxelise
from lfbp_train.evaluation.scores import mse
from objects import with_noise
from total_variation import tuned_strength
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


def _model(output: Path, name: str, keys: dict[str, Any], passes: int | str, *, denoise: bool = False) -> Path:
    recipe = {"geometry": keys, "data": {"snr_db": SNR_DB}, "filter": {"passes": passes, "denoise": denoise}}
    return trained(recipe, output / f"truncation-{name}-{passes}{'-denoise' * denoise}")


def plates(output: Path) -> Table:
    """MSE is over the truth's variance."""
    geometry = load_geometry(PLATE)
    methods = {
        "FDK": Reconstructor.classical(geometry).reconstruct,
        "No passes": Reconstructor.load(_model(output, "plate", PLATE, 0)).reconstruct,
        "3 passes": Reconstructor.load(_model(output, "plate", PLATE, 3)).reconstruct,
        "passes: auto": Reconstructor.load(_model(output, "plate", PLATE, "auto")).reconstruct,
        "With a denoiser": Reconstructor.load(_model(output, "plate", PLATE, "auto", denoise=True)).reconstruct,
        "TV": partial(total_variation, geometry=geometry),
        "TV, general solver": partial(total_variation, geometry=geometry, backend="cpu"),
    }
    figure, table = Figure((10, 7.2), layout="constrained"), []
    objects = {"board": board, "cement": real_slab("cement"), "shell": real_slab("shell")}
    for (name, make), panels in zip(objects.items(), figure.subplots(3, 4), strict=True):
        plate = scan_plate(make, geometry, SEED, SNR_DB)
        images = {"Truth": plate.truth}
        strength = tuned_strength(plate.views, geometry, partial(mse, truth=plate.truth))
        tuned = {"Tuned TV": partial(total_variation, geometry=geometry, strength=strength)}
        for label, method in (methods | tuned).items():
            start = time.perf_counter()
            images[label] = image = method(plate.views)
            row = {"object": name, "method": label, "seconds": time.perf_counter() - start}
            row["MSE"] = mse(image, plate.truth) / float(plate.truth.var())
            row["void"] = plate.void_contrast(image, method(plate.solid_views))
            table.append(row | {"false spot": false_spot(image, plate.truth, np.ones(image.shape, dtype=bool))})
        for axes, label in zip(panels, ("Truth", "passes: auto", "With a denoiser", "Tuned TV"), strict=True):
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


if __name__ == "__main__":
    run_studies(__doc__, [plates, interior])
