"""Noisy scans with many views: a denoiser beside tuned rivals, judged by views or a dose that it never saw."""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from common import Table, best_time, run_studies
from lfbp_core import get_backend
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32
from lfbp_deploy import Reconstructor, total_variation
from noisy_cases import SLICES, Case, blurred, fbp, prepared
from noisy_flaws import KINDS, draw_flaws, flaw_scores

Method = Callable[[Float32], Float32]
_CUTOFFS, _WIDTHS = np.geomspace(0.15, 1, 10), np.geomspace(0.3, 3, 22)  # of Hann's window and of the Gaussian
_TV_ITERATIONS = 15  # enough to converge from FBP. One count for all runs, so that two differ only by their flaws.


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
        return lambda views: blurred(ramp(views), width)

    shipped = Reconstructor.denoising(geometry).reconstruct
    wanted = min(1.0, least_share(shipped(views), shipped(flawed)))
    errors = {width: case.error(blurred(plain[0], width)) for width in (0.0, *_WIDTHS)}
    ranked = sorted(errors, key=errors.get)
    as_safe = next(width for width in ranked if least_share(*(blurred(each, width) for each in plain)) >= wanted)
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

    case, folder, depth = prepared("bones", output), output / "noisy-bones", SLICES["bones"]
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
    ramp = fbp(case.views, geometry)
    hanns = (Reconstructor.classical(geometry, "hann", cutoff=each).reconstruct(case.views) for each in _CUTOFFS)
    images = {
        "Ram-Lak": ramp[middle],
        "Tuned Hann": min((each[middle] for each in hanns), key=error),
        "Tuned Gaussian": min((blurred(ramp, width)[middle] for width in _WIDTHS), key=error),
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
