"""Every case study of the paper, from the recipes in examples/. It takes about an hour.

What the paper leaves open is set so that the FBP baseline is near the paper's: 20 to 40 discs with radii of 5 to 25
pixels in 2D, and three layers of 30 to 50 discs with radii of 10 to 36 in laminography. Noise is set from the mean
square of each scan. The parallel scan covers 180 degrees, and the ellipse and laminography have voxels of 0.005.
There are 32 training phantoms, and 16 test phantoms, or 8 for the ellipse and 3 for laminography. The smoothness
penalty has the paper's lambda, but our own scaling. The paper's baseline has the weights of an untilted circle, and
its transform has no padding.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch

from common import EXAMPLES, Table, from_tests, run_studies, trained
from lfbp_core import Geometry, get_backend
from lfbp_core.fbp.filters import WINDOWS
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import change_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.geometry.vectors import detector_normals, pitch_at_origin, ray_component
from lfbp_core.support.arrays import Float32
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy import Reconstructor, nesterov
from lfbp_deploy.methods.filtering import FilterStage, Ramp
from lfbp_deploy.options.groups import ScanOptions
from lfbp_train import evaluate
from lfbp_train.data.dataset import Dataset, Sample
from lfbp_train.data.simulation import write_pairs
from lfbp_train.evaluation.baselines import tune_window
from lfbp_train.evaluation.figures import plane_grid
from lfbp_train.evaluation.scores import middle_planes, mse, ssim
from lfbp_train.training.planning import plan_training
from lfbp_train.training.run_folder import read_run
from objects import brick, open_views

Method = Callable[[Float32], Float32]
NOISES = (20, 25, 30)


def _recipe(name: str, **changes: Any) -> dict[str, Any]:
    return merge(read_yaml(EXAMPLES / f"{name}.yaml"), {f"data.{key}": value for key, value in changes.items()})


def _samples(
    recipe: dict[str, Any], count: int, split: str = "test", geometry: Geometry | None = None
) -> list[Sample]:
    task, own, _ = plan_training(recipe, ScanOptions())
    dataset = Dataset(task, geometry or own)
    return [dataset.sample(split, index) for index in range(count)]


def _scores(method: Method, samples: list[Sample]) -> dict[str, float]:
    scores = [(mse(image := method(sample.noisy), sample.volume), ssim(image, sample.volume)) for sample in samples]
    return dict(zip(("MSE", "SSIM"), np.mean(scores, axis=0).tolist(), strict=True))


def naive(geometry: Geometry) -> Method:
    """Textbook FDK weights, as if the source ran evenly on an untilted circle, with the true back-projection."""
    weights = classical_weights(geometry)
    ramp = FilterStage(Ramp(weights, "ram-lak", 1.0), (0, 0))
    views, normals = np.arange(geometry.views), detector_normals(geometry)
    gains = np.pi / geometry.views / pitch_at_origin(geometry)[:, 1]
    textbook = np.stack([gains[view] * ray_component(geometry, view, normals[view]) for view in views])
    change = (textbook / (weights.scales * weights.profile(views))).astype(np.float32)
    return lambda scan: get_backend().backproject(ramp(scan * change, views), geometry)


def _tuned_hann(recipe: dict[str, Any], geometry: Geometry, count: int) -> Method:
    pairs = [(sample.noisy, sample.volume) for sample in _samples(recipe, count, "training")]
    tuned = tune_window("hann", pairs, geometry)
    hann = Reconstructor.classical(geometry, "hann", cutoff=tuned.cutoff)
    return lambda scan: tuned.scale * hann.reconstruct(scan)


def _noise_table(name: str, output: Path) -> Table:
    recipes = {snr: _recipe(name, snr_db=snr) for snr in NOISES}
    models = {snr: Reconstructor.load(trained(recipes[snr], output / f"{name}-{snr}")) for snr in NOISES}
    geometry = models[NOISES[0]].geometry
    rows: dict[str, dict[str, str]] = {}
    for tested in NOISES:
        methods = {f"Trained at {snr} dB": model.reconstruct for snr, model in models.items()}
        if name == "parallel":  # with no weights to learn, the paper's lack of padding shows
            padded = merge(recipes[tested], {"filter.padding": "edge"})
            methods["Trained at this noise, padded"] = Reconstructor.load(
                trained(padded, output / f"padded-{tested}")
            ).reconstruct
        methods["Ram-Lak"] = Reconstructor.classical(geometry).reconstruct
        methods["Hann, tuned at this noise"] = _tuned_hann(recipes[tested], geometry, 16)
        samples = _samples(recipes[tested], 16)
        for label, method in methods.items():
            scores = _scores(method, samples)
            rows.setdefault(label, {})[f"{tested} dB"] = f"{1000 * scores['MSE']:.3f} / {scores['SSIM']:.3f}"
    return [{"MSE x 1000 / SSIM": label, **row} for label, row in rows.items()]


def parallel(output: Path) -> Table:
    return _noise_table("parallel", output)


def fan(output: Path) -> Table:
    return _noise_table("fan", output)


def least_squares(output: Path) -> Table:
    """Adam against the exact minimiser. With no weights, the loss is quadratic in the filter."""
    folder = trained(_recipe("parallel", snr_db=25), output / "parallel-25").with_name("run")
    with torch.no_grad():
        return [from_tests("exact_filter", "excess_loss")(read_run(folder))]


def _case(name: str, recipe: dict[str, Any], output: Path, count: int) -> Table:
    model = trained(recipe, output / name)
    results = evaluate(model, output / name / "report", samples=count, overwrite=True)
    table = [
        {"method": row["label"], "MSE": row["mse"]["mean"], "SSIM": row["ssim"]["mean"]}
        for row in results["methods"].values()
    ]
    return [
        *table,
        {"method": "Naive", **_scores(naive(Reconstructor.load(model).geometry), _samples(recipe, count))},
    ]


def ellipse(output: Path) -> Table:
    return _case("ellipse", _recipe("ellipse"), output, 8)


def ellipse_30(output: Path) -> Table:
    """The paper does not state this case's noise."""
    return _case("ellipse-30", _recipe("ellipse", snr_db=30), output, 8)


def laminography(output: Path) -> Table:
    return _case("laminography", _recipe("laminography"), output, 3)


def tilts(output: Path) -> Table:
    model = trained(_recipe("laminography"), output / "laminography")
    table = []
    for tilt in (40, 42.5, 45, 47.5, 50):
        geometry = change_geometry(Reconstructor.load(model).geometry, {"tilt": tilt})
        samples = _samples(_recipe("laminography"), 3, geometry=geometry)
        learned = _scores(Reconstructor.load(model, geometry=geometry).reconstruct, samples)
        table.append({"tilt": tilt, **learned, "MSE of naive FDK": _scores(naive(geometry), samples)["MSE"]})
    return table


def lego(output: Path) -> Table:
    """A simulated brick."""
    model = Reconstructor.load(trained(_recipe("lego"), output / "lego"))
    geometry = model.geometry
    sample = open_views(brick(geometry.volume), geometry, 30)
    images = {
        "FDK": Reconstructor.classical(geometry).reconstruct(sample.noisy),
        "Tuned Hann": _tuned_hann(_recipe("lego"), geometry, 8)(sample.noisy),
        "Learned": model.reconstruct(sample.noisy),
        "Nesterov": nesterov(sample.noisy, geometry),
        "Nesterov, non-negative": nesterov(sample.noisy, geometry, nonnegative=True),
    }
    planes = {
        label: middle_planes(image, sample.volume) for label, image in {"Truth": sample.volume, **images}.items()
    }
    plane_grid(planes, geometry.volume).savefig(output / "lego.png")
    return [
        {"method": label, "MSE": mse(image, sample.volume), "SSIM": ssim(image, sample.volume)}
        for label, image in images.items()
    ]


def dozen_pairs(output: Path) -> Table:
    """Default settings, and twelve noisy pairs in a folder."""
    small = {
        "detector": {"shape": [128, 128], "pixel_size": 0.08},
        "volume": {"shape": [10, 100, 100], "voxel_size": 0.02},
    }
    cases = {
        "parallel, 20 dB": _recipe("parallel", snr_db=20),
        "fan, 20 dB": _recipe("fan", snr_db=20),
        "laminography at a quarter size, 25 dB": merge(
            _recipe("laminography", phantom="circles"), {f"geometry.{key}": value for key, value in small.items()}
        ),
    }
    table = []
    for label, recipe in cases.items():
        task, geometry, _ = plan_training(recipe, ScanOptions())
        folder = output / f"dozen-{geometry.description['kind']}"
        write_pairs(
            task.model_copy(update={"training": task.training.model_copy(update={"seed": 1})}),
            geometry,
            folder / "pairs",
            12,
            True,
        )
        model = trained({"geometry": recipe["geometry"], "data": {"pairs": str(folder / "pairs")}}, folder)
        samples = _samples(recipe, 8)
        fixed = min(
            _scores(Reconstructor.classical(geometry, name).reconstruct, samples)["MSE"] for name in WINDOWS
        )
        scores = [
            _scores(method, samples)["MSE"]
            for method in (Reconstructor.load(model).reconstruct, _tuned_hann(recipe, geometry, 8))
        ]
        table.append(
            {"case": label, "learned over best fixed": scores[0] / fixed, "over tuned Hann": scores[0] / scores[1]}
        )
    return table


if __name__ == "__main__":
    run_studies(
        __doc__, [parallel, least_squares, fan, ellipse, ellipse_30, laminography, tilts, lego, dozen_pairs]
    )
