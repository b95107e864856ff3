"""Noisy scans with many views: a denoiser beside tuned rivals, judged by views or a dose that it never saw."""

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
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_deploy import Reconstructor, open_scan, total_variation
from real_scans import CYLINDER

Method = Callable[[Float32], Float32]
KINDS = ("cluster", "smudge", "fork")
_SLICES = {"stack": 16, "cylinder": 24, "motor": 1, "bones": 40, "walnut": 24}
_PHOTONS = {"bones": 100, "walnut": 300}  # a pixel, for the scans that have little noise of their own
_FLAWS, _APART, _PLACES = 180, 12, 100
_CUTOFFS, _WIDTHS = np.geomspace(0.15, 1, 10), np.geomspace(0.3, 3, 22)  # of Hann's window and of the Gaussian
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
        "walnut": ("walnut/views.tif", {"geometry": data / "walnut/geometry.yaml", "center": 127.5}),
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
        reference = _fbp(*_middle_slab(whole, geometry, _SLICES[name]))
        return Case(name, *_middle_slab(noisy, geometry, _SLICES[name]), reference, 0.0, reference, model)
    with open_scan(path, every=2, **reading) as scan:
        model = _trained_on(whole[::2], scan.geometry, folder)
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


def _shape(kind: str, z: Array, along: Array, across: Array) -> Array:
    """The share of the material that is missing."""
    if kind == "smudge":  # a spot with no edge
        return 0.3 * np.exp(-(z**2 + along**2 + across**2) / (2 * 1.5**2))
    arms = [
        (along * np.cos(turn) + across * np.sin(turn), across * np.cos(turn) - along * np.sin(turn))
        for turn in (0, 2.2, 4.2)
    ]
    if kind == "cluster":  # three voids of one voxel, about three voxels apart
        return sum(np.clip(1.2 - np.sqrt(z**2 + (out - 1.7) ** 2 + aside**2), 0, 1) for out, aside in arms)
    cracks = [
        np.clip(1 - np.abs(aside), 0, 1) * (out > -0.5) * (np.hypot(out, 1.5 * z) < 4.5) for out, aside in arms
    ]
    return 0.35 * np.max(cracks, axis=0)


def draw_flaws(case: Case) -> tuple[list[Flaw], Array]:
    """Flaws of shapes that neither training nor `qualify` uses, and the places in the material."""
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
            share = _shape(kind, z, x * np.cos(turn) + y * np.sin(turn), y * np.cos(turn) - x * np.sin(turn))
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
    low, high = np.quantile(planes["--denoise"], (0.002, 0.998))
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
    plain = ramp(views), ramp(flawed)
    of_ramp = flaw_scores(case, flaws, corners, *plain)

    def least_share(image: Float32, with_flaws: Float32) -> float:
        scores = flaw_scores(case, flaws, corners, image, with_flaws)
        return min(scores[f"{kind} d'"] / of_ramp[f"{kind} d'"] for kind in KINDS)

    def gaussian(width: float) -> Method:
        return lambda views: _blurred(ramp(views), width)

    shipped = Reconstructor.denoising(geometry).reconstruct
    wanted = min(1.0, least_share(shipped(views), shipped(flawed)))
    errors = {width: case.error(_blurred(plain[0], width)) for width in (0.0, *_WIDTHS)}
    ranked = sorted(errors, key=errors.get)
    as_safe = next(width for width in ranked if least_share(*(_blurred(each, width) for each in plain)) >= wanted)
    methods = {
        "Ram-Lak": ramp,
        "Tuned Hann": best(
            [Reconstructor.classical(geometry, "hann", cutoff=each).reconstruct for each in _CUTOFFS]
        ),
        "Tuned Gaussian": gaussian(ranked[0]),
        "Gaussian, as safe": gaussian(as_safe),
        "--denoise": shipped,
        "Trained": Reconstructor.load(case.model, geometry=geometry).reconstruct,
    }
    runs = {
        label: (each(views), each(flawed), best_time(partial(each, views), 1)) for label, each in methods.items()
    }
    tv = partial(total_variation, geometry=geometry, strength=strength, iterations=_TV_ITERATIONS)
    runs["Tuned TV"] = tv_image, _kept(folder / "tv-flawed.npz", tv, flawed)[0], tv_seconds
    notes = {
        "Ram-Lak": f"{len(flaws)} flaws",
        "Tuned Gaussian": f"width {ranked[0]:.2g}",
        "Gaussian, as safe": f"width {as_safe:.2g}",
        "Tuned TV": f"strength {strength:g}",
    }
    shown = {label: runs[label][1] for label in ("Ram-Lak", "Tuned Gaussian", "Tuned TV", "--denoise")}
    draw(output / f"noisy-{name}.png", shown | {"Reference": case.reference + added}, region)
    return [
        {
            "method": label,
            "MSE x 1000": 1e3 * case.error(image),
            "over TV": case.error(image) / case.error(tv_image),
            "net of reference": (case.error(image) - case.reference_noise)
            / (case.error(tv_image) - case.reference_noise),
            "least d' over Ram-Lak's": least_share(image, with_flaws),
            **flaw_scores(case, flaws, corners, image, with_flaws),
            "seconds": seconds,
            "note": notes.get(label, ""),
        }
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


def walnut(output: Path) -> Table:
    return _compare("walnut", output, np.s_[28:228, 28:228])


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
        "--denoise": Reconstructor.denoising(geometry).reconstruct(case.views)[middle],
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
    run_studies(__doc__, [stack, cylinder, motor, bones, walnut, *([mbirtorch] if find_spec("mbirtorch") else [])])
