"""Models against fixed filters on real scans with few views. Each figure is MSE over the best fixed filter's."""

from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from matplotlib.figure import Figure
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from common import Table, run_studies, scan_folder, trained
from lfbp_core import Geometry, get_backend
from lfbp_core.fbp.filters import WINDOWS
from lfbp_core.geometry.building import describe
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy import Reconstructor, nesterov
from lfbp_deploy.options import ScanOptions
from lfbp_deploy.scans.prepared import prepare_scan
from lfbp_train.data.dataset import Dataset
from lfbp_train.evaluation.baselines import TunedWindow, tune_window
from lfbp_train.evaluation.scores import mse
from lfbp_train.network.unrolled import Network
from lfbp_train.training.planning import plan_training
from lfbp_train.training.run_folder import read_run

_MIXED = {"data": {"phantom": "mixed"}}
_CYLINDER = (
    "kind=cone",
    "source_origin=308.7",
    "source_detector=457.7",
    "angles.stop=-360",
    "detector.pixel_size=0.37026",
    "detector.roll=-1.1",
    "volume.shape=[120, 350, 350]",
)


def _scan(name: str) -> tuple[Path, ScanOptions]:
    data = scan_folder()
    return {
        "helsinki": (
            data / "helsinki/ta_sinogram.tif",
            ScanOptions(geometry=str(data / "helsinki/geometry.yaml"), every=16),
        ),
        "tooth": (data / "tooth/tooth.h5", ScanOptions(center="296", every=4)),
        "cylinder": (
            data / "cylinder",
            ScanOptions(settings=_CYLINDER, center="176.8", transpose=True, every=8),
        ),
    }[name]


def _read(path: Path, options: ScanOptions) -> tuple[Float32, Geometry]:
    with closing(prepare_scan(path, options)) as scan:
        return scan.read_whole(), scan.geometry


def _fixed_images(views: Float32, geometry: Geometry) -> list[Float32]:
    return [Reconstructor.classical(geometry, name).reconstruct(views) for name in WINDOWS]


def _best_tuned(views: Float32, reference: Array, geometry: Geometry) -> TunedWindow:
    """Window, cut-off and scale are all tuned against the reference itself, which no user could do."""
    return min((tune_window(name, [(views, reference)], geometry) for name in WINDOWS), key=lambda tuned: tuned.mse)


def _self_supervised(path: Path, options: ScanOptions, folder: Path, recipe: dict[str, Any]) -> Float32:
    """Train half of the few views to give the image of the other half, then apply that filter to all of them."""
    views, geometry = _read(path, options)
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "views.npy", views)
    halves = ScanOptions(input="attenuation", every=2)
    task, half, _ = plan_training(
        {**recipe, "geometry": describe(geometry)}, halves, reference=folder / "views.npy"
    )
    trained({**task.stored(), "geometry": describe(half)}, folder)
    network = Network(geometry, task.filter)
    read_run(folder / "run").restore(network)
    with torch.no_grad():
        return np.asarray(network(torch.from_numpy(views)[None], get_backend())[0][-1][0])


def _recipe(name: str) -> dict[str, Any]:
    return {**_MIXED, "training": {"steps": 150}} if name == "cylinder" else {}


def _models(name: str, geometry: Geometry, output: Path, recipe: dict[str, Any]) -> dict[str, Reconstructor]:
    path, options = _scan(name)
    like, _, _ = plan_training(recipe, options, like=path)
    return {
        label: Reconstructor.load(trained({**keys, "geometry": describe(geometry)}, output / f"{name}-{label}"))
        for label, keys in (("default", recipe), ("like", like.stored()))
    }


def _references(every_view: Float32, whole: Geometry, every: int, iterate: bool) -> dict[str, Array]:
    """Images of the views that training never saw. If they are few, FBP's streaks mirror those of the input."""
    unseen = np.flatnonzero(np.arange(whole.views) % every)
    views, geometry = every_view[unseen], whole.select_views(unseen)
    references = {"FBP of the other views": Reconstructor.classical(geometry).reconstruct(views)}
    if iterate:
        references["Nesterov of the other views"] = nesterov(views, geometry, iterations=200, nonnegative=True)
    return references


def _compare(name: str, output: Path) -> Table:
    path, options = _scan(name)
    views, geometry = _read(path, options)
    every_view, whole = _read(path, replace(options, every=1))
    references = _references(every_view, whole, options.every, iterate=name == "tooth")
    if name == "helsinki":
        references["the organisers' image"] = tifffile.imread(path.with_name("ta_reference.tif"))[None]
    images = {
        label: model.reconstruct(views) for label, model in _models(name, geometry, output, _recipe(name)).items()
    }
    images["self-supervised"] = _self_supervised(path, options, output / f"{name}-self-supervised", _recipe(name))
    table = []
    for label, reference in references.items():
        fixed = min(mse(image, reference) for image in _fixed_images(views, geometry))
        scores = {model: mse(image, reference) / fixed for model, image in images.items()}
        tuned = _best_tuned(views, reference, geometry).mse / fixed
        table.append(
            {"scan": f"{name}, {geometry.views} views", "reference": label, **scores, "tuned window": tuned}
        )
    return table


def helsinki(output: Path) -> Table:
    return _compare("helsinki", output)


def tooth(output: Path) -> Table:
    return _compare("tooth", output)


def tooth_references(output: Path) -> Table:
    """The MSE of `--like` over the default recipe's, on simulated teeth. The truth shows the fair reference."""
    path, options = _scan("tooth")
    recipe, whole, _ = plan_training(_MIXED, replace(options, every=1), like=path)
    models, table = _models("tooth", _read(path, options)[1], output / "mixed", _MIXED), []
    for index in range(6):
        sample = Dataset(recipe, whole).sample("test", index)
        default, like = (model.reconstruct(sample.noisy[:: options.every]) for model in models.values())
        references = {"truth": sample.volume, **_references(sample.noisy, whole, options.every, iterate=True)}
        table.append({label: mse(like, image) / mse(default, image) for label, image in references.items()})
    return table


def tooth_passes(output: Path) -> Table:
    """A false spot is darker than its surroundings where all views show even matter, as a share of that matter."""
    path, options = _scan("tooth")
    views, geometry = _read(path, options)
    every_view, whole = _read(path, replace(options, every=1))
    recipe, _, _ = plan_training({**_MIXED, "filter": {"passes": 3}}, options, like=path)
    model = trained({**recipe.stored(), "geometry": describe(geometry)}, output / "tooth-like-3")
    images = {
        "No passes": _models("tooth", geometry, output / "mixed", _MIXED)["like"].reconstruct(views),
        "3 passes": Reconstructor.load(model).reconstruct(views),
        "Nesterov": nesterov(views, geometry),
        "Nesterov, non-negative": nesterov(views, geometry, nonnegative=True),
        "All views": Reconstructor.classical(whole, "hann").reconstruct(every_view),
    }
    reference = _references(every_view, whole, options.every, iterate=True)["Nesterov of the other views"]
    fixed = min(mse(image, reference) for image in _fixed_images(views, geometry))
    matter = uniform_filter(images["All views"], (1, 3, 3))
    lowest, highest = (extreme(matter, (1, 13, 13)) for extreme in (minimum_filter, maximum_filter))
    even = (lowest > 0.8 * highest) & (lowest > 0.3 * matter.max())
    table = []
    for label, image in images.items():
        dips = (uniform_filter(image, (1, 11, 11)) - uniform_filter(image, (1, 3, 3)))[even] / matter[even]
        table.append({"method": label, "MSE": mse(image, reference) / fixed, "false spot": float(dips.max())})
    figure = Figure((10, 3.6), layout="constrained")
    for axes, label in zip(figure.subplots(1, 3), ("No passes", "3 passes", "All views"), strict=True):
        axes.imshow(images[label][0, 170:510, 170:510], cmap="gray", vmin=0, vmax=matter.max())
        axes.set(title=label, xticks=[], yticks=[])
    figure.savefig(output / "tooth.png", dpi=110)
    return table


def cylinder(output: Path) -> Table:
    return _compare("cylinder", output)


def helsinki_passes(output: Path) -> Table:
    """Against the organisers' own image from all 721 views."""
    path, options = _scan("helsinki")
    views, whole = _read(path, replace(options, every=1))
    reference = tifffile.imread(path.with_name("ta_reference.tif"))[None]
    # The corners are outside the field of view, where the reference holds only artefacts.
    _, y, x = whole.volume.coordinates()
    inside = (np.hypot(y[:, None], x) < x.max())[None]
    table = []
    for cut, chosen in (("sparse", slice(None, None, 16)), ("limited", slice(0, 241, 4))):
        geometry, measured = whole.select_views(chosen), views[chosen]
        fixed = min(mse(image[inside], reference[inside]) for image in _fixed_images(measured, geometry))
        images = {}
        for passes in (0, 3):
            recipe = {"geometry": describe(geometry), **_MIXED, "filter": {"passes": passes}}
            model = trained(recipe, output / f"helsinki-{cut}-{passes}")
            images[f"{passes} passes"] = Reconstructor.load(model).reconstruct(measured)
        images["Nesterov"] = nesterov(measured, geometry)
        images["Nesterov, non-negative"] = nesterov(measured, geometry, nonnegative=True)
        scores = {label: mse(image[inside], reference[inside]) / fixed for label, image in images.items()}
        table.append({"cut": f"{cut}, {geometry.views} views", **scores})
    return table


if __name__ == "__main__":
    run_studies(__doc__, [helsinki, tooth, tooth_references, tooth_passes, cylinder, helsinki_passes])
