"""The figures of a trial, and its verdict. Sizes are in voxels."""

from typing import Any

import numpy as np

from lfbp_core.support.arrays import Array
from lfbp_deploy.analysis.qualification.comparison import NAMES
from lfbp_deploy.analysis.qualification.flaws import KINDS
from lfbp_deploy.analysis.qualification.observer import (
    THRESHOLD,
    Readings,
    frequency_at,
    read_flaws,
    transfer_function,
)
from lfbp_deploy.analysis.qualification.pod import fit_pod
from lfbp_deploy.analysis.qualification.trial import EDGES, Images, Trial
from lfbp_deploy.methods.iterative.smoothing import smoothed

# The first three are shares of plain FBP's. A Hann window is within them.
LIMITS = {"detectability": 0.7, "contrast": 0.2, "sharpness": 0.3, "more_false_calls": 0.02}
_FINDABLE, _LEAST_JUDGED = 2.0, 3  # sizes are judged from this d' of FBP on, and the largest few in any case
_CURVE_POINTS, _NYQUIST = 40, 0.5


def _image_quality(trial: Trial, images: Images) -> dict[str, Any]:
    at = tuple(trial.sites.places.T)
    image = images.untouched
    noise = float((image - smoothed(image, 3))[at].std())
    edges = [(flaw, shown) for flaw, shown in zip(trial.flaws, images.flawed, strict=True) if flaw.kind is EDGES]
    curve = transfer_function([flaw for flaw, _ in edges], [shown - image[flaw.region] for flaw, shown in edges])
    return {
        "noise": noise,
        "contrast_to_noise": float(image[at].mean()) / max(noise, 1e-30),
        "mtf50": frequency_at(*curve, 0.5),
        "mtf10": frequency_at(*curve, 0.1),
        "mtf": {"frequencies": curve[0].tolist(), "gains": curve[1].tolist()},
    }


def _by_size(values: Array, sizes: Array) -> Array:
    return np.array([values[sizes == size].mean() for size in np.unique(sizes)])


def _of_method(readings: Readings, sizes: Array, judged: Array) -> dict[str, Any]:
    """judged: which of the distinct sizes the means are taken over."""
    pod = fit_pod(sizes, readings.hits)
    line = np.geomspace(sizes.min(), sizes.max(), _CURVE_POINTS)
    contrast, detectability, found = (_by_size(each, sizes) for each in readings[:3])
    return {
        "contrast": float(contrast[judged].mean()),
        "detectability": float(detectability[judged].mean()),
        "found": int(readings.hits.sum()),
        "a90": pod.a90,
        "a90_95": pod.a90_95,
        "false_calls": float(readings.false_calls.mean()),
        "by_size": {
            "contrast": contrast.tolist(),
            "detectability": detectability.tolist(),
            "found": found.tolist(),
        },
        "pod": {"sizes": line.tolist(), "probabilities": pod.curve(line).tolist()},
    }


def _of_kind(readings: dict[tuple[str, int], Readings], chosen: Array, all_sizes: Array) -> dict[str, Any]:
    def of(name: str, every: int, count: int | None = None) -> Readings:
        return Readings(*(each[:count][chosen[:count]] for each in readings[name, every]))

    sizes = all_sizes[chosen]
    judged = _by_size(of("fbp", 1).detectability, sizes) >= _FINDABLE
    judged[-_LEAST_JUDGED:] = True
    found = {name: _of_method(of(name, 1), sizes, judged) for name in NAMES}
    # No size counts as better than in FBP, or a gain on large flaws could hide the loss of small ones.
    ratios = {
        key: float(np.minimum(np.divide(*(found[name]["by_size"][key] for name in NAMES)), 1)[judged].mean())
        for key in ("contrast", "detectability")
    }
    for name, every in readings:
        # Fewer flaws may have been tried with fewer views, so the same ones are taken from all views.
        if every > 1 and chosen[: (count := len(readings[name, every].hits))].any():
            fewer = of(name, every, count)
            full = of(name, 1, count)
            found[name].setdefault("fewer_views", {})[f"1/{every}"] = {
                "detectability_kept": float(fewer.detectability.sum() / full.detectability.sum())
                if full.detectability.sum() > 0
                else None,
                "a90": fit_pod(all_sizes[:count][chosen[:count]], fewer.hits).a90,
            }
    return {
        "flaws": len(sizes),
        "sizes": np.unique(sizes).tolist(),
        "judged": judged.tolist(),
        "over_fbp": ratios,
        **found,
    }


def _rounded_down(share: float) -> str:
    """So that a share just under a limit does not read as equal to it."""
    return f"{np.floor(100 * share) / 100:.2f}"


def _faults(name: str, kind: dict[str, Any]) -> list[str]:
    faults = [
        f"For a {name}, the {key} is {_rounded_down(ratio)} of plain FBP's, and the limit is {LIMITS[key]}."
        for key, ratio in kind["over_fbp"].items()
        if not ratio >= LIMITS[key]
    ]
    ours, theirs = (kind[each]["false_calls"] for each in NAMES)
    if ours > theirs + LIMITS["more_false_calls"]:
        faults.append(
            f"For a {name}, {ours:.1%} of untouched places give a false call, and {theirs:.1%} in plain FBP."
        )
    return faults


def results_of(trial: Trial) -> dict[str, Any]:
    readings = {
        key: read_flaws(trial.flaws[: len(each.flawed)], each.flawed, each.untouched, trial.sites)
        for key, each in trial.images.items()
    }
    sizes = np.array([flaw.size for flaw in trial.flaws])
    kinds = {
        kind.name: _of_kind(readings, np.array([flaw.kind is kind for flaw in trial.flaws]), sizes)
        for kind in KINDS
    }
    faults = [fault for name, kind in kinds.items() for fault in _faults(name, kind)]
    image = {name: _image_quality(trial, trial.images[name, 1]) for name in NAMES}
    ours, theirs = (_NYQUIST if image[name]["mtf50"] is None else image[name]["mtf50"] for name in NAMES)
    if ours < (limit := LIMITS["sharpness"]) * theirs:
        faults.append(
            f"The MTF's 50% point is {_rounded_down(ours / theirs)} of plain FBP's, and the limit is {limit}."
        )
    return {
        "verdict": "fail" if faults else "pass",
        "reasons": faults,
        "limits": LIMITS,
        "threshold": THRESHOLD,
        "kinds": kinds,
        "image": image,
    }
