"""Noisy scans with many views: a denoiser beside tuned rivals, judged by views or a dose that it never saw."""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter, minimum_filter
from skimage.filters import threshold_otsu

from common import Table, best_time, run_studies, scan_folder, trained
from lfbp_core import Geometry, get_backend
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.vectors import reframe, rows_seen
from lfbp_core.operators.field_of_view import field_of_view
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy import Reconstructor, open_scan, total_variation
from real_scans import CYLINDER

Method = Callable[[Float32], Float32]
KINDS = ("pore", "spot", "crack")
_SLICES = {"stack": 16, "cylinder": 24, "motor": 1, "bones": 40}
_PHOTONS = 100  # a pixel, for the bones
_FLAWS, _APART, _PLACES = 180, 12, 100
_CUTOFFS, _WIDTHS = np.geomspace(0.15, 1, 10), np.geomspace(0.5, 3, 10)  # of Hann's window and of the Gaussian
_TV_ITERATIONS = 15  # enough to converge from FBP. One count for all runs, so that two differ only by their flaws.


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
    }[name]
    return data / file, reading


def _fbp(views: Float32, geometry: Geometry) -> Float32:
    return Reconstructor.classical(geometry).reconstruct(views)


def _blurred(image: Float32, width: float) -> Float32:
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


def prepared(name: str, output: Path) -> Case:
    """The bones get noise, and their reference has none. Of other scans, the odd views judge the even ones."""
    path, reading = source(name)
    with open_scan(path, **reading) as scan:
        whole, geometry = scan.read(), scan.geometry
    folder, rng = output / f"noisy-{name}", np.random.default_rng(0)
    if name == "bones":
        noisy = np.log(_PHOTONS / np.maximum(rng.poisson(_PHOTONS * np.exp(-whole)), 0.5)).astype(np.float32)
        folder.mkdir(exist_ok=True)
        np.save(folder / "views.npy", noisy)
        model = trained(
            {"geometry": describe(geometry)}, folder, like=folder / "views.npy", input="attenuation", denoise=True
        )
        reference = _fbp(*_middle_slab(whole, geometry, _SLICES[name]))
        return Case(name, *_middle_slab(noisy, geometry, _SLICES[name]), reference, 0.0, reference, model)
    model = trained(None, folder, like=path, every=2, denoise=True, **reading)
    views, slab = _middle_slab(whole, geometry, _SLICES[name])
    odd, judging = views[1::2], slab.select_views(slice(1, None, 2))
    reference = _fbp(odd, judging)
    # The reference's own noise: what each view has that its neighbours lack, with random signs.
    own = np.pad(np.diff(odd, 2, axis=0), [(1, 1), (0, 0), (0, 0)], "reflect") / np.sqrt(6)
    noise = _fbp(own * rng.choice([-1, 1], (len(own), 1, 1)), judging)
    case = Case(
        name,
        views[::2].copy(),
        slab.select_views(slice(0, None, 2)),
        reference,
        0.0,
        _blurred(reference, 1.5),
        model,
    )
    case.reference_noise = case.error(reference + noise)
    return case


class Flaw(NamedTuple):
    kind: str
    region: tuple[slice, ...]
    change: Float32


def draw_flaws(case: Case) -> tuple[list[Flaw], Array]:
    """Pores 2 voxels wide, spots of 5 that are 20% less dense, and cracks of 1 x 10 that are 35% less dense.

    Also the places in the material.
    """
    rng, grey = np.random.default_rng(0), _blurred(case.reference, 2)
    threshold = threshold_otsu(np.minimum(grey[case.inside], np.quantile(grey[case.inside], 0.99)))
    places, halves = (
        np.argwhere(case.inside & (minimum_filter(grey, (1, 3, 3)) > threshold)),
        (5 * (len(grey) > 1), 6, 6),
    )
    places = places[((places >= halves) & (places + halves < grey.shape)).all(axis=1)]
    z, y, x = np.mgrid[tuple(slice(-half, half + 1) for half in halves)]
    chosen, flaws = np.empty((0, 3), dtype=int), []
    for place in rng.permutation(places)[:20000]:
        if len(flaws) < _FLAWS and (np.linalg.norm(chosen - place, axis=1) > _APART).all():
            chosen, kind, turn = np.vstack([chosen, place]), KINDS[len(flaws) % 3], rng.uniform(0, np.pi)
            along, across = x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn)
            share = {
                "pore": np.clip(1.5 - np.sqrt(x**2 + y**2 + z**2), 0, 1),
                "spot": 0.2 * np.clip(3 - np.sqrt(x**2 + y**2 + z**2), 0, 1),
                "crack": 0.35 * np.clip(1 - np.abs(across), 0, 1) * (np.hypot(along, z) < 5),
            }[kind]
            region = tuple(slice(at - half, at + half + 1) for at, half in zip(place, halves, strict=True))
            flaws.append(Flaw(kind, region, (-grey[tuple(place)] * share).astype(np.float32)))
    return flaws, places - halves


def flaw_scores(case: Case, flaws: list[Flaw], corners: Array, image: Float32, flawed: Float32) -> dict[str, float]:
    """Contrast kept, d' of a matched filter, and its false calls at the threshold that finds half of the flaws."""
    rng, scores, background = np.random.default_rng(1), {}, image - case.structure
    windows = np.lib.stride_tricks.sliding_window_view(background, flaws[0].change.shape)
    for kind in KINDS:
        kept, signals, found, others = [], [], [], []
        for _, region, change in (flaw for flaw in flaws if flaw.kind == kind):
            shown, template = flawed[region] - image[region], (change - change.mean()) / np.linalg.norm(change)
            kept.append(np.vdot(shown, change) / np.vdot(change, change))
            signals.append(np.vdot(shown, template))
            found.append(signals[-1] + np.vdot(background[region], template))
            others.append(np.tensordot(windows[tuple(rng.choice(corners, _PLACES).T)], template, 3))
        scores |= {
            f"{kind} contrast": float(np.mean(kept)),
            f"{kind} d'": float(np.mean(signals) / np.std(others)),
            f"{kind} false": float(np.mean(np.array(others) > np.median(found))),
        }
    return scores


def _kept(path: Path, method: Method, views: Float32) -> tuple[Float32, float]:
    """A slow method's image and its seconds, from an earlier run if there was one."""
    if not path.exists():
        start = time.perf_counter()
        np.savez(path, image=method(views), seconds=time.perf_counter() - start)
    with np.load(path) as stored:
        return stored["image"], float(stored["seconds"])


def _tuned_tv(case: Case, folder: Path) -> tuple[float, Float32, float]:
    """The best strength among the powers of 2, with its image and its seconds."""

    def run(strength: float) -> tuple[Float32, float]:
        method = partial(total_variation, geometry=case.geometry, strength=strength, iterations=_TV_ITERATIONS)
        return _kept(folder / f"tv-{strength:g}.npz", method, case.views)

    tried = {strength: run(strength) for strength in (1.0, 2.0)}
    while (best := min(tried, key=lambda each: case.error(tried[each][0]))) in (min(tried), max(tried)) and len(
        tried
    ) < 7:
        further = best * 2 if best == max(tried) else best / 2
        tried[further] = run(further)
    return best, *tried[best]


def draw(path: Path, images: dict[str, Float32], region: tuple[slice, slice]) -> None:
    planes = {label: image[len(image) // 2][region] for label, image in images.items()}
    low, high = np.quantile(planes["Denoiser"], (0.002, 0.998))
    figure = Figure((3 * len(planes), 3.3), layout="constrained")
    for axes, (label, plane) in zip(figure.subplots(1, len(planes)), planes.items(), strict=True):
        axes.imshow(plane, cmap="gray", vmin=low - 0.1 * (high - low), vmax=high + 0.1 * (high - low))
        axes.set(title=label, xticks=[], yticks=[])
    figure.savefig(path, dpi=110)


def _compare(name: str, output: Path, region: tuple[slice, slice]) -> Table:
    case, folder = prepared(name, output), output / f"noisy-{name}"
    views, geometry, (flaws, corners) = case.views, case.geometry, draw_flaws(case)
    added = np.zeros_like(case.reference)
    for flaw in flaws:
        added[flaw.region] += flaw.change
    flawed = views + Projector(get_backend(), geometry).forward(added[None])[0]

    def best(methods: list[Method]) -> Method:
        return min(methods, key=lambda method: case.error(method(views)))

    ramp, (strength, tv_image, tv_seconds) = Reconstructor.classical(geometry).reconstruct, _tuned_tv(case, folder)
    methods = {
        "Ram-Lak": ramp,
        "Tuned Hann": best(
            [Reconstructor.classical(geometry, "hann", cutoff=each).reconstruct for each in _CUTOFFS]
        ),
        "Tuned Gaussian": best([lambda views, width=each: _blurred(ramp(views), width) for each in _WIDTHS]),
        "Denoiser": Reconstructor.load(case.model, geometry=geometry, strength=1).reconstruct,
    }
    runs = {
        label: (each(views), each(flawed), best_time(partial(each, views), 1)) for label, each in methods.items()
    }
    tv = partial(total_variation, geometry=geometry, strength=strength, iterations=_TV_ITERATIONS)
    runs["Tuned TV"] = tv_image, _kept(folder / "tv-flawed.npz", tv, flawed)[0], tv_seconds
    verdict = json.loads((folder / "run/qualification/results.json").read_text(encoding="utf-8"))["verdict"]
    notes = {"Tuned TV": f"strength {strength:g}", "Denoiser": verdict, "Ram-Lak": f"{len(flaws)} flaws"}
    shown = {label: runs[label][1] for label in ("Ram-Lak", "Tuned Hann", "Tuned TV", "Denoiser")}
    draw(output / f"noisy-{name}.png", shown | {"Reference": case.reference + added}, region)
    return [
        {
            "method": label,
            "MSE x 1000": 1e3 * case.error(image),
            "over TV": case.error(image) / case.error(tv_image),
        }
        | {
            "net of reference": (case.error(image) - case.reference_noise)
            / (case.error(tv_image) - case.reference_noise)
        }
        | flaw_scores(case, flaws, corners, image, with_flaws)
        | {"seconds": seconds, "note": notes.get(label, "")}
        for label, (image, with_flaws, seconds) in runs.items()
    ]


def stack(output: Path) -> Table:
    return _compare("stack", output, np.s_[220:620, 220:620])


def cylinder(output: Path) -> Table:
    return _compare("cylinder", output, np.s_[55:295, 55:295])


def motor(output: Path) -> Table:
    return _compare("motor", output, np.s_[130:450, 230:550])


def bones(output: Path) -> Table:
    return _compare("bones", output, np.s_[15:125, 25:135])


def mbirtorch(output: Path) -> Table:
    """All views of the bones. On a CPU, mbirtorch can finish only a few slices. Its sharpness is tuned too."""
    import mbirtorch

    case, folder, depth = prepared("bones", output), output / "noisy-bones", _SLICES["bones"]
    middle, geometry = slice(depth // 2 - 4, depth // 2 + 4), case.geometry
    slab = geometry.with_volume(geometry.volume.slab(middle))
    first = round(float(slab.corner_shadows[0, 1].min()))
    views, inner = np.ascontiguousarray(case.views[:, first : first + 8]), slice(2, 6)

    def error(image: Float32) -> float:
        return float(np.square(image - case.reference[middle])[inner][case.inside[middle][inner]].mean())

    def run(views: Float32, sharpness: float) -> Float32:
        model = mbirtorch.ParallelBeamModel(views.shape, np.arctan2(-slab.vectors[:, 6], slab.vectors[:, 7]))
        offset = float(slab.matrices[0, 0, 3]) - (views.shape[2] - 1) / 2
        model.set_params(det_channel_offset=offset, sharpness=sharpness, verbose=0)
        model.set_params(recon_shape=(*slab.volume.shape[1:], views.shape[1]))
        found = model.recon(views, logfile_path=str(output / "mbirtorch.log"), print_logs=False)[0]
        return np.asarray(found).transpose(2, 1, 0)

    runs = {
        each: _kept(folder / f"mbirtorch{each}.npz", partial(run, sharpness=each), views)
        for each in (1, -3, -4, -5)
    }
    ramp = _fbp(case.views, geometry)
    hanns = (Reconstructor.classical(geometry, "hann", cutoff=each).reconstruct(case.views) for each in _CUTOFFS)
    images = {
        "Ram-Lak": ramp[middle],
        "Tuned Hann": min((each[middle] for each in hanns), key=error),
        "Tuned Gaussian": min((_blurred(ramp, width)[middle] for width in _WIDTHS), key=error),
        "Tuned TV": _tuned_tv(case, folder)[1][middle],
        "Tuned mbirtorch": min((image for image, _ in runs.values()), key=error),
        "Denoiser": Reconstructor.load(case.model, geometry=geometry, strength=1).reconstruct(case.views)[middle],
    }
    draw(output / "noisy-bones-all.png", images | {"Reference": case.reference[middle]}, np.s_[25:115, 35:125])
    table: Table = [
        {"method": label, "over TV": error(each) / error(images["Tuned TV"])} for label, each in images.items()
    ]
    for sharpness, (image, seconds) in runs.items():
        table.append(
            {
                "method": f"sharpness {sharpness}",
                "over TV": error(image) / error(images["Tuned TV"]),
                "seconds": seconds,
            }
        )
    return table


if __name__ == "__main__":
    run_studies(__doc__, [stack, cylinder, motor, bones, *([mbirtorch] if find_spec("mbirtorch") else [])])
