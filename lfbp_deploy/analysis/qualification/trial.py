"""Puts flaws into a scan, and reconstructs it with the user's method and with plain FBP."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32, Float64
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log, quietly
from lfbp_deploy.analysis.qualification.comparison import NAMES, Comparison
from lfbp_deploy.analysis.qualification.flaws import KINDS, Flaw, Kind, Sites
from lfbp_deploy.analysis.qualification.observer import read_flaws
from lfbp_deploy.engine.excerpt import Excerpt
from lfbp_deploy.engine.material import material_in
from lfbp_deploy.methods.iterative.smoothing import smoothed

EDGES = Kind("edge", -1.0, (5.0, 8.0))  # voids for the MTF
_SIZES, _EACH, _PILOTS = 8, 12, 2  # sizes of each kind, and flaws of each size
_GRADES = (1.0, 10.0)  # FBP's detectability of the smallest and the largest flaws
_LEAST_RANGE = 2.5  # from the smallest size to the largest
_LEAST_FLAWS = 3 * _SIZES  # of each kind
_WORK = 2e10  # voxels times views for all rounds of a direct method; more rounds make room for more flaws
_ROUNDS, _ITERATIVE_COST = (2, 24), 30
_FEWER_VIEWS = (2, 4)
_FEWER_ROUNDS = 2
_LEAST_VIEWS = 8


@dataclass
class Images:
    """What one method made of the scan. `flawed` has the region of each flaw that was tried, in order."""

    untouched: Float32
    flawed: list[Float32] = field(default_factory=list)
    first_round: Float32 | None = None


@dataclass(frozen=True)
class Trial:
    """images: by the method's name, and by k where only every k-th view was used."""

    sites: Sites
    flaws: list[Flaw]
    first_round: int  # how many of the flaws it has
    images: dict[tuple[str, int], Images]


def _sites(excerpt: Excerpt, fbp: Float32) -> Sites:
    """The more even half of the material, since edges would hide flaws from both methods alike."""
    grey = smoothed(fbp, 2)
    material = material_in(grey, excerpt.geometry.with_volume(excerpt.box))
    if not material.any():
        raise LfbpError("The scan shows no material to put flaws into. Check the image, or choose a --box.")
    unevenness = smoothed(np.abs(grey - smoothed(grey, 3)), 3)[material] / smoothed(np.abs(grey), 3)[material]
    return Sites(np.argwhere(material)[unevenness <= np.median(unevenness)], grey, excerpt.box)


def _most_rounds(excerpt: Excerpt, cost: int) -> int:
    """cost: of the method, in back-projections."""
    return int(np.clip(_WORK / (cost * math.prod(excerpt.box.shape) * excerpt.geometry.views), *_ROUNDS))


def _graded_sizes(comparison: Comparison, untouched: Float32, sites: Sites, rng: Generator) -> list[Float64]:
    """For each kind, sizes from one that FBP cannot show to one that it shows clearly, found by a pilot trial."""
    wanted = [(kind, size) for kind in KINDS for size in np.geomspace(*kind.sizes, _SIZES).tolist()] * _PILOTS
    flaws, flawed = [], []
    for each in sites.arrange(wanted, _most_rounds(comparison.stored, 1), rng):
        image = comparison.image("fbp", comparison.with_flaws(each, ["fbp"])["fbp"])
        flaws += each
        flawed += [image[flaw.region].copy() for flaw in each]
    found = read_flaws(flaws, flawed, untouched, sites).detectability
    graded: list[Float64] = []
    for kind in KINDS:
        least, most = kind.sizes
        if own := sorted((flaw.size, each) for flaw, each in zip(flaws, found, strict=True) if flaw.kind is kind):
            sizes, values = np.log(np.maximum(own, 1e-9)).T
            least, most = np.exp(np.interp(np.log(_GRADES), np.maximum.accumulate(values), sizes))
        most = max(most, _LEAST_RANGE * kind.sizes[0])
        graded.append(np.geomspace(min(least, most / _LEAST_RANGE), most, _SIZES))
    return graded


def run_trial(comparison: Comparison, *, fewer_views: bool = True) -> Trial:
    """Only the first reconstruction may warn, since the others would repeat it."""
    rng = np.random.default_rng(0)
    excerpt = comparison.stored
    geometry = comparison.own.geometry
    images = {("method", 1): Images(comparison.image("method"))}
    with quietly():
        fbp = comparison.image("fbp")
        images["fbp", 1] = Images(fbp)
        sites = _sites(excerpt, fbp)
        graded = _graded_sizes(comparison, fbp, sites, rng)
        iterates = comparison.choice.method_in(geometry, comparison.own.box, checked=True).projects
    wanted = [(kind, size) for kind, sizes in zip(KINDS, graded, strict=True) for size in sizes.tolist()] * _EACH
    wanted += [(EDGES, size) for size in np.linspace(*EDGES.sizes, 2 * _SIZES).tolist()]
    rounds = sites.arrange(wanted, _most_rounds(excerpt, _ITERATIVE_COST if iterates else 1), rng)
    flaws = [flaw for each in rounds for flaw in each]
    if min(sum(flaw.kind is kind for flaw in flaws) for kind in KINDS) < _LEAST_FLAWS or all(
        flaw.kind is not EDGES for flaw in flaws
    ):
        raise LfbpError(
            f"There is room for only {len(flaws)} flaws in the material, which is too few to judge by. "
            "Choose a --box with more material."
        )
    log.info("Putting %d flaws into the scan, in %d round(s).", len(flaws), len(rounds))
    factors = [every for every in _FEWER_VIEWS if fewer_views and geometry.views >= every * _LEAST_VIEWS]
    with quietly(), progress("Qualifying", len(rounds)) as advance:
        for every in factors:
            images |= {(name, every): Images(comparison.image(name, every=every)) for name in NAMES}
        for number, each in enumerate(rounds):
            views = comparison.with_flaws(each)
            for (name, every), kept in images.items():
                if every == 1 or number < max(_FEWER_ROUNDS, len(rounds) // 2):
                    image = comparison.image(name, views[name], every)
                    kept.flawed += [image[flaw.region].copy() for flaw in each]
                    kept.first_round = image if (number, every) == (0, 1) else kept.first_round
            advance(1)
    return Trial(sites, flaws, len(rounds[0]), images)
