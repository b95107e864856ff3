"""Real noisy scans, each with a trained denoiser and a reference that no method sees."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from common import scan_folder, trained
from lfbp_core import Geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.operators.field_of_view import field_of_view
from lfbp_core.support.arrays import Float32
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_deploy import Reconstructor, open_scan
from real_scans import CYLINDER

SLICES = {"stack": 16, "cylinder": 24, "motor": 1, "bones": 40, "walnut": 24}
_PHOTONS = {"bones": 100, "walnut": 300}  # a pixel, for the scans that have little noise of their own


def source(name: str) -> tuple[Path, dict[str, Any]]:
    data = scan_folder()
    whole_height = {key: value for key, value in CYLINDER.items() if key != "volume.shape"}
    stack = {
        "geometry": data / "stack/geometry.yaml",
        "flat": data / "stack/flats.tif",
        "dark": data / "stack/darks.tif",
    }
    file, reading = {
        "stack": ("stack/views.tif", {**stack, "center": 399.1}),
        "cylinder": ("cylinder", {"set": whole_height, "center": 176.8, "transpose": True}),
        "motor": ("castings/motor.tif", {"geometry": data / "castings/motor.yaml", "center": 345.9}),
        "bones": ("bones/views.tif", {"geometry": data / "bones/geometry.yaml", "center": 75.0}),
        "walnut": ("walnut/views.tif", {"geometry": data / "walnut/geometry.yaml", "center": 127.5}),
    }[name]
    return data / file, reading


def fbp(views: Float32, geometry: Geometry) -> Float32:
    return Reconstructor.classical(geometry).reconstruct(views)


def blurred(image: Float32, width: float) -> Float32:
    return gaussian_filter(image, (width * (len(image) > 1), width, width))


def _middle_slab(views: Float32, geometry: Geometry, slices: int) -> tuple[Float32, Geometry]:
    first = (geometry.volume.shape[0] - slices) // 2
    slab = geometry.with_volume(geometry.volume.slab(slice(first, first + slices)))
    rows = rows_seen(slab)
    return np.ascontiguousarray(views[:, rows]), reframe(slab, rows=rows)


@dataclass
class Case:
    """views, geometry: what every method is given. structure: what an inspector knows to be the part."""

    name: str
    views: Float32
    geometry: Geometry
    reference: Float32
    reference_noise: float
    structure: Float32
    model: Path

    def __post_init__(self) -> None:
        self.inside = field_of_view(self.geometry.select_views(slice(None, None, 4)))

    def error(self, image: Float32) -> float:
        return float(np.square(image - self.reference)[self.inside].mean() / self.reference[self.inside].var())


def as_saved(folder: Path) -> tuple[Path, dict[str, Any]]:
    """The scan that every method is given, and how it is read."""
    return folder / "views.npy", {
        "geometry": folder / "geometry.yaml",
        "input": "attenuation",
        "trust_geometry": True,
        "keep_rings": True,
    }


def _trained_on(views: Float32, geometry: Geometry, folder: Path) -> Path:
    path, reading = as_saved(folder)
    np.save(path, views)
    reading["geometry"].write_text(dump_yaml(describe(geometry)), encoding="utf-8")
    return trained(None, folder, like=path, denoise=True, **reading)


def prepared(name: str, output: Path) -> Case:
    """A clear scan gets noise, and its reference has none. Of other scans, the odd views judge the even ones."""
    path, reading = source(name)
    with open_scan(path, **reading) as scan:
        whole, geometry = scan.read(), scan.geometry
    folder, rng = output / f"noisy-{name}", np.random.default_rng(0)
    folder.mkdir(exist_ok=True)
    if photons := _PHOTONS.get(name):
        noisy = np.log(photons / np.maximum(rng.poisson(photons * np.exp(-whole)), 0.5)).astype(np.float32)
        model = _trained_on(noisy, geometry, folder)
        reference = fbp(*_middle_slab(whole, geometry, SLICES[name]))
        return Case(name, *_middle_slab(noisy, geometry, SLICES[name]), reference, 0.0, reference, model)
    with open_scan(path, every=2, **reading) as scan:
        model = _trained_on(whole[::2], scan.geometry, folder)
    views, slab = _middle_slab(whole, geometry, SLICES[name])
    odd, judging = views[1::2], slab.select_views(slice(1, None, 2))
    reference = fbp(odd, judging)
    # The reference's own noise: what each view has that its neighbours lack, with random signs.
    own = np.pad(np.diff(odd, 2, axis=0), [(1, 1), (0, 0), (0, 0)], "reflect") / np.sqrt(6)
    noise = fbp(own * rng.choice([-1, 1], (len(own), 1, 1)), judging)
    case = Case(
        name,
        views[::2].copy(),
        slab.select_views(slice(0, None, 2)),
        reference,
        0.0,
        blurred(reference, 1.5),
        model,
    )
    case.reference_noise = case.error(reference + noise)
    return case
