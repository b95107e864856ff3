"""Real scans cut to few views, scored inside the field of view against an image of the other views."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from matplotlib.figure import Figure
from skimage.filters import threshold_otsu

from common import Table, best_time, run_studies, scan_folder, trained
from flaws import contrast, draw_flaws, false_spot
from lfbp_core import Geometry, get_backend
from lfbp_core.fbp.filters import WINDOWS
from lfbp_core.geometry.building import describe
from lfbp_core.model.manifest import read_model
from lfbp_core.operators.field_of_view import field_of_view
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy import Reconstructor, nesterov, open_scan, total_variation
from lfbp_train.evaluation.scores import mse
from total_variation import plain_fista, tuned_strength

CYLINDER = {
    "kind": "cone",
    "source_origin": 308.7,
    "source_detector": 457.7,
    "angles.stop": -360,
    "detector.pixel_size": 0.37026,
    "detector.roll": -1.1,
    "volume.shape": [16, 350, 350],
}


def _turn(count: int) -> dict[str, Any]:
    return {"kind": "parallel", "angles": {"count": count, "stop": 360, "endpoint": True}}


def _source(name: str) -> tuple[Path, dict[str, Any]]:
    data = scan_folder()
    file, reading = {
        "helsinki": ("ta_sinogram.tif", {"geometry": data / "helsinki/geometry.yaml", "every": 16}),
        "tooth": ("tooth.h5", {"center": 296, "every": 4}),
        "wood": (
            "woodsino_0200.tif",
            {"geometry": _turn(625), "center": 283.7, "input": "attenuation", "every": 11},
        ),
        "cylinder": ("", {"set": CYLINDER, "center": 176.8, "transpose": True, "every": 8}),
        "neutron": ("*.tif", {"geometry": _turn(459), "center": 244.95, "air": 46900, "every": 9}),
    }[name]
    return next((data / name).glob(file)) if file else data / name, reading


def _read(name: str, **changes: Any) -> tuple[Float32, Geometry]:
    path, reading = _source(name)
    with open_scan(path, **{**reading, **changes}) as scan:
        return scan.read().reshape(scan.geometry.projection_shape), scan.geometry


@dataclass
class _Case:
    name: str
    views: Float32
    geometry: Geometry
    reference: Float32
    inside: Array

    def error(self, image: Float32) -> float:
        return mse(image[self.inside], self.reference[self.inside]) / float(self.reference[self.inside].var())


def _sparse(name: str) -> _Case:
    every_view, whole = _read(name, every=1)
    unseen = np.flatnonzero(np.arange(whole.views) % _source(name)[1]["every"])
    views, geometry = every_view[unseen], whole.select_views(unseen)
    # The tooth has only 135 other views. FBP's streaks would mirror those of the input, and so reward blur.
    if name == "tooth":
        reference = nesterov(views, geometry, iterations=200, nonnegative=True)
    else:
        reference = Reconstructor.classical(geometry).reconstruct(views)
    return _Case(name, *_read(name), reference, field_of_view(whole))


def _model(name: str, passes: int | str, output: Path, *, denoise: bool = False) -> Reconstructor:
    (path, reading), folder = _source(name), output / f"{name}-{passes}{'-denoise' * denoise}"
    model = trained(None, folder, like=path, passes=passes, denoise=denoise, **reading)
    return Reconstructor.load(model, strength=1 if read_model(model).denoiser else None)


def _svmbir(views: Float32, geometry: Geometry) -> Float32:
    """At its defaults, but for what describes the scan."""
    import svmbir

    source, _, across, _ = geometry.vectors[0].reshape(4, 3)
    size, pitch = geometry.volume.shape[1], float(np.linalg.norm(across))
    keys = {
        "num_rows": size,
        "num_cols": size,
        "delta_pixel": geometry.volume.voxel_size[2],
        "delta_channel": pitch,
    }
    keys |= {"center_offset": float(geometry.matrices[0, 0, 3]) - (views.shape[2] - 1) / 2, "verbose": 0}
    if geometry.beam == "cone":
        zoom = float(geometry.magnification[0])
        keys |= {
            "geometry": "fan-flat",
            "magnification": zoom,
            "dist_source_detector": zoom * np.linalg.norm(source),
        }
    angles = np.arctan2(-geometry.vectors[:, 6], geometry.vectors[:, 7]) + np.pi * (geometry.beam == "cone")
    return svmbir.recon(views, angles, **keys)


def _timed(method: Callable[[Float32], Float32], views: Float32) -> tuple[Float32, float]:
    start = time.perf_counter()
    return method(views), time.perf_counter() - start


def _draw(path: Path, rows: dict[str, dict[str, Float32]], zoom: float = 1.0) -> None:
    """The last image of each row sets its grey window."""
    columns = len(next(iter(rows.values())))
    figure = Figure((3 * columns, 3.05 * len(rows)), layout="constrained")
    for row, (name, images) in enumerate(rows.items()):
        top = 1.1 * np.quantile([*images.values()][-1], 0.998)
        for column, (label, image) in enumerate(images.items()):
            axes, edge = (
                figure.add_subplot(len(rows), columns, row * columns + column + 1),
                round(image.shape[1] * (1 - zoom) / 2),
            )
            axes.imshow(
                image[len(image) // 2, edge : -edge or None, edge : -edge or None], cmap="gray", vmin=0, vmax=top
            )
            axes.set(title="" if row else label, ylabel="" if column else name, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def _compare(name: str, output: Path) -> Table:
    case = _sparse(name)
    views, geometry, strength = case.views, case.geometry, tuned_strength(case.views, case.geometry, case.error)
    windows = [Reconstructor.classical(geometry, window).reconstruct for window in WINDOWS]
    auto = _model(name, "auto", output)
    methods = {
        "Best window": min(windows, key=lambda method: case.error(method(views))),
        "Learned filter": _model(name, 0, output).reconstruct,
        "passes: auto": auto.reconstruct,
        "With a denoiser": _model(name, "auto", output, denoise=True).reconstruct,
        "TV": partial(total_variation, geometry=geometry),
        "Tuned TV": partial(total_variation, geometry=geometry, strength=strength),
        "Tuned TV, plain FISTA": partial(plain_fista, geometry=geometry, strength=strength),
    }
    if find_spec("svmbir") and len(case.reference) <= 2:
        methods["svmbir"] = partial(_svmbir, geometry=geometry)
    flaws = draw_flaws(case.reference, case.inside)
    flawed = views + Projector(get_backend(), geometry).forward(sum(flaws.values())[None])[0]
    table, images = [], {}
    for label, method in methods.items():
        image, seconds = _timed(method, views)
        row = {"method": label, "MSE": case.error(image), "seconds": seconds}
        row["seconds"] = best_time(partial(method, views), 2) if seconds < 10 else seconds
        if label in ("Learned filter", "passes: auto", "With a denoiser", "TV", "Tuned TV"):
            images[label] = method(flawed)
            row |= {kind: contrast(flaw, images[label] - image) for kind, flaw in flaws.items()}
            row["false spot"] = false_spot(image, case.reference, case.inside)
        table.append(
            row | {"passes: auto": {"passes": auto.passes}, "Tuned TV": {"strength": strength}}.get(label, {})
        )
    del images["TV"]
    _draw(output / f"{name}.png", {name: images | {"Other views": case.reference + sum(flaws.values())}}, 0.6)
    return table


def helsinki(output: Path) -> Table:
    return _compare("helsinki", output)


def tooth(output: Path) -> Table:
    return _compare("tooth", output)


def wood(output: Path) -> Table:
    return _compare("wood", output)


def cylinder(output: Path) -> Table:
    return _compare("cylinder", output)


def neutron(output: Path) -> Table:
    return _compare("neutron", output)


def _matthews(image: Float32, case: _Case) -> float:
    """Of the two images after Otsu's threshold, with negative values cleared, as the challenge's own is made."""
    found, true = (np.maximum(each[case.inside], 0) for each in (image, case.reference))
    return float(np.corrcoef(found > threshold_otsu(found), true > threshold_otsu(true))[0, 1])


def limited_angle(output: Path) -> Table:
    """Helsinki, 61 views of an arc, against the organisers' image. TV is tuned for the correlation."""
    every_view, whole = _read("helsinki", every=1)
    reference = tifffile.imread(scan_folder() / "helsinki/ta_reference.tif")[None]
    table, pictures = [], {}
    for degrees in (90, 60):
        chosen, folder = slice(0, 2 * degrees + 1, degrees // 30), output / f"helsinki-{degrees}-degrees"
        views, geometry = every_view[chosen], whole.select_views(chosen)
        case = _Case("helsinki", views, geometry, reference, field_of_view(whole))
        folder.mkdir(exist_ok=True)
        np.save(folder / "views.npy", views)
        model = trained(
            {"geometry": describe(geometry)}, folder, like=folder / "views.npy", input="attenuation", passes="auto"
        )
        strength = tuned_strength(views, geometry, lambda image, case=case: -_matthews(image, case))
        methods = {
            "passes: auto": Reconstructor.load(model).reconstruct,
            "TV": partial(total_variation, geometry=geometry),
            "Tuned TV": partial(total_variation, geometry=geometry, strength=strength),
            "Tuned TV, plain FISTA": partial(plain_fista, geometry=geometry, strength=strength),
        }
        images = pictures[f"{degrees} degrees"] = {}
        for label, method in methods.items():
            images[label], seconds = _timed(method, views)
            scores = {"Matthews": _matthews(images[label], case), "MSE": case.error(images[label])}
            table.append({"degrees": degrees, "method": label, **scores, "seconds": seconds})
        images["All views"] = reference
    _draw(output / "limited-angle.png", pictures)
    return table


if __name__ == "__main__":
    run_studies(__doc__, [helsinki, tooth, wood, cylinder, neutron, limited_angle])
