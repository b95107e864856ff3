"""Flaws that are added to a noisy scan, and how detectable a method leaves them."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter
from skimage.filters import threshold_otsu

from lfbp_core.support.arrays import Array, Float32
from noisy_cases import Case, blurred

KINDS = ("cluster", "smudge", "fork")
_FLAWS, _APART, _PLACES = 180, 12, 100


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
    rng, grey = np.random.default_rng(0), blurred(case.reference, 2)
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
