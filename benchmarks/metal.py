"""Beam hardening and metal: real castings, and simulated plastic with screws beside NMAR."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage

import lfbp_deploy
from common import Table, best_time, from_tests, run_studies, scan_folder
from lfbp_core import Geometry, get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy import Reconstructor
from lfbp_deploy.calibration.hardening import find_hardening
from lfbp_train.data.shapes import line_integrals, voxelise

rod, screwed_block, spectrum, tube_scan, with_same_noise = map(
    partial(from_tests, "polychromatic"), ("rod", "screwed_block", "spectrum", "tube_scan", "with_same_noise")
)
FAN = {
    "kind": "fan",
    "source_origin": 200,
    "source_detector": 400,
    "angles": {"count": 720},
    "detector": {"shape": 512, "pixel_size": 0.24},
}
CONE = merge(FAN, {"kind": "cone", "angles.count": 360, "detector": {"shape": [48, 256], "pixel_size": 0.48}})


def _image(scan: Path, output: Path, **options: Any) -> Float32:
    image = np.load(lfbp_deploy.reconstruct(scan, output / "metal.npy", overwrite=True, preview=False, **options))
    return image.reshape(-1, *image.shape[-2:])


def _draw(path: Path, rows: dict[str, dict[str, tuple[Float32, float]]]) -> None:
    """Each image comes with the grey value that is drawn nearly white."""
    across = len(next(iter(rows.values())))
    figure = Figure((3.2 * across, 3.4 * len(rows)), layout="constrained")
    for panels, images in zip(figure.subplots(len(rows), across, squeeze=False), rows.values(), strict=True):
        for axes, (label, (image, grey)) in zip(panels, images.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=-0.2 * grey, vmax=1.4 * grey)
            axes.set_title(label, family="monospace")
            axes.set_axis_off()
    figure.savefig(path, dpi=100)


def _crack(image: Float32, grey: float) -> tuple[float, float]:
    """Across the motor's largest crack: its mean depth over the grey value, and its steepest slope per pixel."""
    lines = ndimage.gaussian_filter1d(image[205:240, 395:445], 1, axis=0) / grey
    return float(1 - lines.min(axis=1).mean()), float(np.abs(np.diff(lines)).max(axis=1).mean())


def castings(output: Path) -> Table:
    """The rim lies 3 to 12 pixels under the surface, and the core over 35. The filter is Hann."""
    table, pictures, data = [], {}, scan_folder() / "castings"
    for name, center, shown in (
        ("motor", 345.9, np.s_[70:590, 150:670]),
        ("pellet", 490.2, np.s_[380:860, 90:570]),
    ):
        options = {"geometry": data / f"{name}.yaml", "center": center, "filter": "hann"}
        flags = {"default": {}, "--beam-hardening auto": {"beam_hardening": "auto"}, "--metal": {"metal": True}}
        images = {
            label: _image(data / f"{name}.tif", output, **options, **each)[0] for label, each in flags.items()
        }
        smooth = ndimage.gaussian_filter(images["--beam-hardening auto"], 1.5)
        depth = ndimage.distance_transform_edt(ndimage.binary_fill_holes(smooth > np.quantile(smooth, 0.995) / 2))
        pictures[name] = {}
        for label, image in images.items():
            core = float(np.median(image[depth > 35]))
            row = {
                "part": name,
                "flags": label,
                "rim": float(np.median(image[(depth > 3) & (depth < 12)])) / core - 1,
            }
            row["noise"] = float((image - ndimage.gaussian_filter(image, 2))[depth > 35].std()) / core
            if name == "motor":
                row["air"] = float(np.abs(ndimage.gaussian_filter(image, 4)[295:365, 240:570]).mean()) / core
                row["crack depth"], row["crack slope"] = _crack(image, core)
            table.append(row)
            pictures[name][label] = image[shown], core
    _draw(output / "castings.png", pictures)
    motor = {label: each for label, each in pictures["motor"].items() if label != "--metal"}
    _draw(output / "artefact-cupping.png", {"motor": motor})
    return table


def pin(output: Path) -> Table:
    """A synchrotron scan. The holder's deviation is taken 3 to 10 voxels from the pin."""
    data, table, pictures = scan_folder() / "pin", [], {}
    options = {
        "geometry": data / "geometry.yaml",
        "flat": data / "flat.tif",
        "dark": data / "dark.tif",
        "center": 85.7,
    }
    for label, flags in (
        ("default", {}),
        ("--beam-hardening auto", {"beam_hardening": "auto"}),
        ("--metal", {"metal": True}),
    ):
        volume = _image(data / "views.tif", output, **options, **flags)[78:100]
        depth = ndimage.distance_transform_edt(metal := volume > volume.max() / 2)
        away = ndimage.distance_transform_edt(~metal, (1e3, 1, 1))
        holder = volume[(away > 3) & (away < 10)]
        rim = np.median(volume[(depth > 2) & (depth < 4)]) / np.median(volume[depth > 5]) - 1
        table.append({"flags": label, "rim": float(rim), "holder's deviation": float(holder.std() / holder.mean())})
        pictures[label] = volume[17], 1.5 * float(holder.mean())
    _draw(output / "pin.png", {"pin": pictures})
    return table


def nmar(views: Float32, geometry: Geometry, metal: Array) -> Float32:
    """Normalised interpolation (Meyer et al., 2010). It is told where the metal truly is."""
    fbp, projector = Reconstructor.classical(geometry).reconstruct, Projector(get_backend(), geometry)
    trace = projector.forward(ndimage.binary_dilation(metal, iterations=1)[None].astype(np.float32))[0] > 0

    def bridged(lines: Float32) -> Float32:
        result, columns = lines.copy(), np.arange(lines.shape[2])
        for line, hidden in zip(result.reshape(-1, len(columns)), trace.reshape(-1, len(columns)), strict=True):
            line[hidden] = np.interp(columns[hidden], columns[~hidden], line[~hidden])
        return result

    first = ndimage.gaussian_filter(fbp(bridged(views)), (0, 1, 1))
    grey = np.median(first[first > np.quantile(first, 0.9) / 2])
    prior = projector.forward((grey * ((first > grey / 2) | metal))[None].astype(np.float32))[0] + 0.02
    return np.where(metal, fbp(views), fbp(bridged(views / prior) * prior))


def _by_lfbp(keys: dict[str, Any], output: Path, **options: Any) -> Callable[[Float32], Float32]:
    def method(views: Float32) -> Float32:
        np.save(output / "screws.npy", views)
        return _image(output / "screws.npy", output, geometry=keys, input="attenuation", **options)

    return method


def screws(output: Path) -> Table:
    """The deviation is over the plastic 3 voxels or more from any edge. The voids are 2 mm wide."""
    cases = {
        "fan, 160 kV": (FAN, 101, 1.0, spectrum(160, 0.5), 5e5),
        "fan, 200 kV": (FAN, 102, 1.0, spectrum(200, 1), 5e5),
        "cone, 160 kV": (CONE, 103, 1.0, spectrum(160, 0.5), 2e5),
        "fan, 120 kV, thicker screws": (FAN, 104, 1.4, spectrum(120, 0.5), 5e5),
    }
    table, pictures = [], {}
    for name, (keys, seed, size, beam, photons) in cases.items():
        geometry = load_geometry(keys)
        flawed, sound, voids = screwed_block(geometry, seed, size)
        scans = with_same_noise([tube_scan(each, geometry, beam, 0.01) for each in (flawed, sound)], photons)
        solid, metal = (
            voxelise(each, geometry.volume) for each in (flawed["plastic"], flawed["steel"] + flawed["copper"])
        )
        plastic = ndimage.minimum_filter(solid, 7) > 0.99
        methods = {
            "default": _by_lfbp(keys, output),
            "NMAR": partial(nmar, geometry=geometry, metal=metal > 0.01),
            "--metal": _by_lfbp(keys, output, metal=True),
        }
        pictures[name] = {}
        for label, method in methods.items():
            image, without_voids = map(method, scans)
            grey = float(np.median(image[plastic]))
            row = {"scan": name, "method": label, "deviation": float(image[plastic].std()) / grey}
            row["voids"] = float((without_voids - image)[voxelise(voids, geometry.volume) < -0.99].mean()) / grey
            row["metal's size"] = float(np.sum(image > np.median(image[metal > 0.99]) / 2) / metal.sum())
            table.append(row)
            edge = image.shape[1] // 12
            pictures[name][label] = image[len(image) // 2, edge:-edge, edge:-edge], 1.3 * grey
    _draw(output / "screws.png", pictures)
    _draw(output / "artefact-metal.png", dict(list(pictures.items())[:1]))
    return table


def cost(output: Path) -> Table:
    """Whole reconstructions of 512^3 from 720 views in a file, and the fit of hardening on views of 2000 x 2000."""
    keys = merge(CONE, {"angles.count": 720, "detector": {"shape": [512, 512], "pixel_size": 0.24}})
    geometry, scan = load_geometry(keys), output / "screws-512.npy"
    if not scan.exists():
        part = screwed_block(geometry, 105)[0]
        light, dense = (
            line_integrals(each, geometry) for each in (part["plastic"], part["steel"] + part["copper"])
        )
        np.save(
            scan,
            0.02 * light
            + np.log1p(0.5 * dense)
            + np.random.default_rng(0).normal(0, 0.005, (512, 512)).astype(np.float32),
        )
        del light, dense
    seconds = {
        label: best_time(partial(_image, scan, output, geometry=keys, input="attenuation", metal=metal), 1)
        for label, metal in (("FDK", False), ("--metal", True))
    }
    large = load_geometry(
        merge(keys, {"angles.count": 2000, "detector": {"shape": [2000, 2000], "pixel_size": 0.06}})
    )
    view = np.log1p(0.06 * line_integrals([rod(0, 0, 20)], large.select_views(slice(1)))[0])
    seconds["the fit of hardening"] = best_time(partial(find_hardening, lambda _: view.copy(), large), 1)
    return [{"work": label, "seconds": each, "FDKs": each / seconds["FDK"]} for label, each in seconds.items()]


if __name__ == "__main__":
    run_studies(__doc__, [castings, pin, screws, cost])
