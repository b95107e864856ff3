"""The two ways from a scan to an image that a study compares, and how flaws get into each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import correlate1d, map_coordinates

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Float32
from lfbp_deploy.analysis.qualification.flaws import Flaw, volume_of
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.excerpt import Excerpt
from lfbp_deploy.methods.iterative.noise import gaussian_taps
from lfbp_deploy.methods.workspace.arrays import Stack
from lfbp_deploy.options.groups import MethodOptions
from lfbp_deploy.pipeline.acquisition import Acquisition
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

NAMES = ("method", "fbp")
_OF_THE_BEAM = ("input", "dark-field", "starvation", "flat-field")  # they only bring the counts to their scale


@dataclass(frozen=True)
class _AddedFlaws(ViewCorrection):
    """shadow: the flaws' line integrals on the whole detector, for a stored view's index."""

    name = "flaws"
    shadow: Callable[[int], Float32]

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        return None

    def correct(self, view: View, upstream: Upstream) -> None:
        added = self.shadow(view.index)[view.region]
        view.values = view.values * np.exp(-added) if view.is_intensity else view.values + added


def plain_fbp(choice: MethodChoice) -> MethodChoice:
    return MethodChoice(MethodOptions(backend=choice.exact_backend))


def covering(grid: VolumeGrid, box: VolumeGrid) -> VolumeGrid:
    """The fewest voxels of `grid` between which those of `box` lie."""
    ends = [
        np.interp(wanted[[0, -1]], own, range(len(own))).round(3)
        for own, wanted in zip(grid.coordinates(), box.coordinates(), strict=True)
    ]
    return grid.box(tuple(slice(int(first), int(np.ceil(last)) + 1) for first, last in ends))


@dataclass(frozen=True)
class Comparison:
    """Plain FBP of the `stored` scan, against the method of `choice` on the scan as the user reads it, `own`.

    Images lie on the voxels of `stored`. If the two are one excerpt, only the method is judged.
    """

    stored: Excerpt
    own: Excerpt
    choice: MethodChoice

    def image(self, name: str, views: Stack | None = None, every: int = 1) -> Float32:
        if name == "fbp":
            return self.stored.image(plain_fbp(self.choice), views, every)
        image = self.own.image(self.choice, views, every)
        if self.own.box == self.stored.box:
            return image
        axes = zip(self.own.box.coordinates(), self.stored.box.coordinates(), strict=True)
        places = np.meshgrid(*(np.interp(wanted, own, range(len(own))) for own, wanted in axes), indexing="ij")
        return np.asarray(map_coordinates(image, places, order=1))

    def _shadows(self, flaws: Sequence[Flaw]) -> Stack:
        """A scintillator blurs flaws as it does the noise."""
        volume = volume_of(flaws, self.stored.box)
        blurs = self.stored.noise().noise.blur

        def lines(views: slice) -> Float32:
            added = self.stored.projection(volume, views)
            for axis, blur in enumerate(blurs, 1):
                taps = gaussian_taps(blur)
                added = correlate1d(added, taps / taps.sum(), axis, mode="nearest") if blur else added
            return added

        return self.stored.stored("Adding flaws", lines)

    def _with_shadows(self, number: int, shadows: Stack) -> Acquisition:
        """That part of the user's scan, with the flaws in its views before any repair."""
        parts = self.stored.scan.parts
        first = sum(len(each.present) for each in parts[:number])
        indices = dict(enumerate(parts[number].present.tolist(), first))
        places = {indices[view]: at for at, view in enumerate(self.stored.needed.tolist()) if view in indices}
        sampling = parts[number].sampling

        def shadow(index: int) -> Float32:
            whole = np.zeros(sampling.turned, dtype=np.float32)
            if index in places:
                whole[sampling.region][self.stored.rows] = shadows[places[index] : places[index] + 1][0]
            return whole

        part = self.own.scan.parts[number]
        early = sum(each.name in _OF_THE_BEAM for each in part.corrections)
        return replace(
            part, corrections=(*part.corrections[:early], _AddedFlaws(shadow), *part.corrections[early:])
        )

    def with_flaws(self, flaws: Sequence[Flaw], names: Sequence[str] = NAMES) -> dict[str, Stack]:
        """The views for each way."""
        shadows = self._shadows(flaws)
        plain = self.stored.stored("Adding flaws", lambda views: self.stored.lines[views] + shadows[views])
        if self.own is self.stored or "method" not in names:
            return dict.fromkeys(names, plain)
        parts = [self._with_shadows(number, shadows) for number in range(len(self.own.scan.parts))]
        return {"fbp": plain, "method": self.own.read(replace(self.own.scan, parts=parts))}
