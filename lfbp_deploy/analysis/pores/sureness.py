"""How sure the search is: it is run on a box of the part, into which known pores have been put."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Array, Float32, Float64, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import quietly
from lfbp_deploy.analysis.pores.confirming import find, overlapping
from lfbp_deploy.analysis.pores.cores import skirt_of
from lfbp_deploy.analysis.pores.origin import Origin
from lfbp_deploy.analysis.pores.search import THRESHOLD
from lfbp_deploy.analysis.pores.shapes import Flaws, diameter_of
from lfbp_deploy.analysis.pores.survey import Survey, survey
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.analysis.qualification.comparison import Comparison
from lfbp_deploy.analysis.qualification.flaws import KINDS, Flaw, Sites, volume_of
from lfbp_deploy.analysis.qualification.pod import Pod, fit_pod
from lfbp_deploy.engine.excerpt import Excerpt, window_means
from lfbp_deploy.methods.iterative.noise import NORMAL_MEDIAN
from lfbp_deploy.methods.iterative.smoothing import smoothed

_Render = Callable[[Sequence[Flaw]], list[Float32]]  # the box with these flaws, by each method that is searched
_BOX, _SLICE = (40, 224, 224), (1, 1024, 1024)
_SIZES, _EACH, _LEAST_PORES = 8, 14, 24
_SMALLEST, _LARGEST, _LEAST_LARGEST = 0.7, 2.5, 6.0  # times the size at the threshold, and voxels
_ROUNDS = {False: 6, True: 3}  # by whether the method iterates
_SOUND = 0.25  # a smoothed deficit
_OWN_BLUR = 1.0  # voxels; a reconstruction blurs added pores by up to so much, and any more is the scanner's
_ALLOWANCE = 0.03  # of the pores' volume, for what added spheres do not show
_TIPS = 0.3  # of what a flaw is longer than a sphere; a pointed end fades before it ends
_DEVIATIONS, _LEAST_CHANCE, _UNSEEN = 1.96, 0.2, 2.0


@dataclass(frozen=True)
class Sureness:
    """Sizes are in the volume's unit.

    recovery: the measured volume of the added pores that were found, over their true volume.
    scatter: the standard deviation of one pore's volume.
    false_calls, false_volume, longest_false: in the `tried_volume` of sound material, which is `tried_voxels`.
    """

    added_to: str
    dimensions: int
    added: int
    found: int
    pod: Pod
    recovery: float
    recovery_error: float
    scatter: float
    false_calls: int
    false_volume: float
    longest_false: float
    tried_voxels: int
    tried_volume: float

    def volume_between(
        self, pores: Flaws, doubted: Flaws, part_volume: float, cupping: float
    ) -> tuple[float, float]:
        """Bounds on the true volume of the pores in some of the part. cupping: see `trust.cupping_of`."""
        volume = float(pores.volume.sum())
        least, most = sorted([volume, volume / self.recovery])
        chance = _DEVIATIONS * math.hypot(self.scatter * math.sqrt(len(pores)), self.recovery_error * volume)
        false = min(volume, self.false_volume * part_volume / self.tried_volume)
        # Each pore stands for others of its size that were missed (Horvitz and Thompson, 1952).
        missed = float(pores.volume @ (1 / np.maximum(self.pod.curve(pores.diameter), _LEAST_CHANCE) - 1))
        one_unseen = math.pi / (2 * self.dimensions) * self.pod.fitted_a90**self.dimensions
        unseen = _UNSEEN * (missed + one_unseen) + float(doubted.volume.sum())
        return max(0, least * (1 - _ALLOWANCE) - chance - false), most * (
            1 + _ALLOWANCE + cupping
        ) + chance + unseen

    def diameter_error(self, flaws: Flaws, voxel: float) -> Float64:
        """How far a largest diameter may be off."""
        share = _DEVIATIONS * self.scatter / flaws.volume + abs(self.recovery - 1) + _ALLOWANCE
        tips = _TIPS * (flaws.largest_diameter - flaws.diameter)
        return np.asarray(voxel / 2 + tips + flaws.largest_diameter * np.minimum(share / self.dimensions, 0.5))


def _box_of(voxels: Voxels, known: Survey) -> tuple[slice, ...]:
    """Where there is the most material."""
    shape = np.minimum(voxels.shape, _BOX if len(voxels.axes) == 3 else _SLICE)
    window = [
        min(ceil_div(int(side), known.stride), has) for side, has in zip(shape, known.grey.shape, strict=True)
    ]
    amounts = window_means(known.is_material.astype(np.float32), window)
    firsts = np.minimum(
        np.multiply(np.unravel_index(amounts.argmax(), amounts.shape), known.stride), voxels.shape - shape
    )
    return tuple(slice(int(first), int(first + side)) for first, side in zip(firsts, shape, strict=True))


def _blurred(flaw: Flaw, blur: float) -> Flaw:
    """It keeps its sum."""
    from scipy.ndimage import gaussian_filter

    return replace(flaw, change=gaussian_filter(flaw.change, blur))


def _in_the_scan(origin: Origin, grid: VolumeGrid, blur: float, budget: int, scratch: Path) -> _Render:
    excerpt = Excerpt(origin.scan, origin.choices[0], grid, budget, scratch)
    comparison = Comparison(excerpt, excerpt, origin.choices[0])
    more = math.sqrt(max(0, blur**2 - _OWN_BLUR**2))

    def render(flaws: Sequence[Flaw]) -> list[Float32]:
        views = comparison.with_flaws([_blurred(each, more) for each in flaws])["method"] if flaws else None
        return [excerpt.image(choice, views) for choice in origin.choices]

    return render


def _in_the_image(image: Float32, grid: VolumeGrid, blur: float) -> _Render:
    return lambda flaws: [image + volume_of([_blurred(each, blur) for each in flaws], grid)]


def _sizes(known: Survey, dimensions: int, room: float) -> Float64:
    """Diameters in voxels, from one whose peak stays below the threshold to one that stands out clearly."""
    spread = (2 * math.pi * (known.blur**2 + 0.5)) ** (dimensions / 2)
    at_threshold = float(diameter_of(np.array(max(0.1, THRESHOLD * known.usual_noise) * spread), dimensions))
    largest = min(max(_LARGEST * at_threshold, _LEAST_LARGEST), room)
    return np.geomspace(min(_SMALLEST * at_threshold, largest / 2), largest, _SIZES)


def _measured_volumes(flaws: Sequence[Flaw], grey: Float32, pores: Flaws, voxels: Voxels) -> Float64:
    """`(flaws, 2)`: the true volume of each added pore, and that of the pore that was found there, or 0."""
    rows = []
    for flaw in flaws:
        filled = -flaw.change / grey[flaw.region]
        center = np.tensordot(np.indices(filled.shape), filled, 3) / filled.sum() + flaw.corner
        apart = np.linalg.norm(pores.center - center, axis=1)
        rows.append([filled.sum() * voxels.cell, pores.volume[apart < flaw.size / 2 + 1].sum()])
    return np.array(rows)


def _grey_of(known: Survey, image: Float32) -> Float32:
    return known.grey[np.ix_(*(np.arange(side) // known.stride for side in image.shape))]


class _Trial:
    """A box of the part. clearance: from each voxel to the nearest that is not sound material."""

    def __init__(self, voxels: Voxels, known: Survey, origin: Origin | None, budget: int, scratch: Path) -> None:
        from scipy.ndimage import distance_transform_edt

        region = _box_of(voxels, known)
        geometry = origin.choices[0].method_for(origin.scan.geometry).geometry if origin else voxels.geometry
        whole = geometry.volume if geometry else VolumeGrid(voxels.shape, voxels.voxel_size)  # type: ignore[arg-type]
        self.grid = whole.box(region)
        if origin:
            self.render = _in_the_scan(origin, self.grid, known.blur, budget, scratch)
        else:
            self.render = _in_the_image(voxels.read(*region[:2])[..., region[2]], self.grid, known.blur)
        self._untouched = self.render([])
        box = Voxels.of(self._untouched[0], voxels.voxel_size)
        self._box = replace(box, air=known.air, geometry=geometry and geometry.with_volume(self.grid))
        self._budget = budget
        self._surveys = [
            replace(survey(self._box.with_image(each), budget), blur=known.blur) for each in self._untouched
        ]
        image = self._untouched[0] - np.float32(known.air)
        self.grey = _grey_of(self._surveys[0], image) - np.float32(known.air)
        smooth = smoothed(image, 2 if known.usual_noise > _SOUND / 5 else 1)
        self.clearance = distance_transform_edt(smooth > (1 - _SOUND) * self.grey)

    def pores_in(self, images: Sequence[Float32]) -> Flaws:
        surveyed = [(self._box.with_image(each), own) for each, own in zip(images, self._surveys, strict=True)]
        return find(surveyed, self._budget).flaws.of_kind("pore")

    def false_calls(self, sound: Array) -> Flaws:
        """The pores that appear when the sound material's noise is turned over."""
        pairs = zip(self._untouched, self._surveys, strict=True)
        called = self.pores_in([np.where(sound, 2 * _grey_of(own, each) - each, each) for each, own in pairs])
        is_new = ~overlapping(called, self.pores_in(self._untouched), self._box.voxel_size)
        return called[is_new & sound[tuple(np.rint(called.center).astype(int).T)]]


def study(voxels: Voxels, known: Survey, origin: Origin | None, budget: int, scratch: Path) -> Sureness | None:
    """None if the part has too little room for added pores. With no `origin`, they are added to the volume."""
    with quietly():
        trial = _Trial(voxels, known, origin, budget, scratch)
        iterates = bool(origin and origin.choices[0].method_for(origin.scan.geometry).projects)
    clearance = trial.clearance
    if (room := 2 * float(np.quantile(clearance[clearance > 0], 0.9)) - 2) <= 1:
        return None
    sizes = _sizes(known, len(voxels.axes), room)
    sites = Sites(np.argwhere(clearance >= sizes[-1] / 2 + 1), trial.grey, trial.grid)
    wanted = [(KINDS[0], size) for size in sizes.tolist()] * _EACH
    rounds = sites.arrange(wanted, _ROUNDS[iterates], np.random.default_rng(0))
    if sum(map(len, rounds)) < _LEAST_PORES:
        return None
    volumes = []
    sound = clearance > skirt_of(known) + 1
    with progress("Adding known pores", len(rounds)) as advance, quietly():
        false = trial.false_calls(sound)
        for flaws in rounds:
            volumes.append(_measured_volumes(flaws, trial.grey, trial.pores_in(trial.render(flaws)), voxels))
            advance(1)
    true, shown = np.concatenate(volumes).T
    hits = shown > 0
    if hits.sum() < _LEAST_PORES / 2:
        return None
    scatter = float(np.median(np.abs(shown - true)[hits])) / NORMAL_MEDIAN
    # A pore that has merged with a neighbour says nothing of sizes.
    errors = np.clip(shown - true, -4 * scatter - 0.3 * true, 4 * scatter + 0.3 * true)[hits]
    diameters = np.array([flaw.size for each in rounds for flaw in each]) * voxels.voxel_size[2]
    return Sureness(
        added_to="scan" if origin else "volume",
        dimensions=len(voxels.axes),
        added=len(true),
        found=int(hits.sum()),
        pod=fit_pod(diameters, hits),
        recovery=float(1 + errors.sum() / true[hits].sum()),
        recovery_error=float(errors.std() * math.sqrt(len(errors)) / true[hits].sum()),
        scatter=scatter,
        false_calls=len(false),
        false_volume=float(false.volume.sum()),
        longest_false=float(false.largest_diameter.max(initial=0)),
        tried_voxels=int(sound.sum()),
        tried_volume=max(1, int(sound.sum())) * voxels.cell,
    )
