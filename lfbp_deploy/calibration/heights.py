"""The heights of stacked scans: given by the user, stated by their headers, or measured from their overlaps."""

from collections.abc import Sequence
from functools import cache
from itertools import combinations, pairwise

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float64
from lfbp_core.support.messages import Finding
from lfbp_deploy.calibration.overlap import Overlap, Profile

_STAGE_ERROR = 0.03  # of its travel; a match further from the stated height is another feature
_NOTICEABLE = 0.5  # slices
_CLEARLY = 1.5  # times the mismatch
_SEAM = 0.03  # of the grey value
_ASK = "Give each scan's height along z, in the geometry's unit, as in --heights 0,24.5."


class HeightFinder:
    """Heights are the z of each scan's own origin. `remarks` gains what the user should be told."""

    def __init__(self, profiles: Sequence[Profile], names: Sequence[str], remarks: list[str]) -> None:
        self._names = names
        self._step = profiles[0].step
        self._overlap = cache(lambda first, second: Overlap(profiles[first], profiles[second]))
        self._middles = np.array([(each.first + len(each.seen) / 2) * each.step for each in profiles])
        self._remarks = remarks

    def _neighbours(self, heights: Float64) -> list[tuple[int, int]]:
        return list(pairwise(np.argsort(heights + self._middles, kind="stable").tolist()))

    def _both(self, pair: tuple[int, int]) -> str:
        return f"{self._names[pair[0]]} and {self._names[pair[1]]}"

    def _tell(self, heights: Float64, source: str) -> Float64:
        """Note the heights, and doubt any seam that they leave."""
        self._remarks.append(
            f"The scans' heights are {', '.join(f'{each + 0:.6g}' for each in heights)}, {source}."
        )
        for pair in self._neighbours(heights):
            if abs(excess := self._overlap(*pair).brightness(heights[pair[1]] - heights[pair[0]]) - 1) > _SEAM:
                text = (
                    f"Where {self._both(pair)} overlap, their grey values differ by {abs(excess):.0%}. Check their "
                    "flat fields, and that the tube's settings were the same."
                )
                self._remarks.append(Finding("step-in-grey", text))
        return heights

    def measured(self) -> Float64:
        """The best matches that join all scans, in whatever order they are given (Prim's algorithm)."""
        count = len(self._names)
        heights = {0: 0.0}
        matches = {pair: found for pair in combinations(range(count), 2) if (found := self._overlap(*pair).best())}
        while len(heights) < count:
            if not (joining := [pair for pair in matches if (pair[0] in heights) != (pair[1] in heights)]):
                lost = next(name for number, name in enumerate(self._names) if number not in heights)
                raise LfbpError(
                    f"The overlap does not fix the height of {lost}: it is too small, shows no detail along the "
                    f"axis, or fits at several heights. {_ASK}"
                )
            first, second = pair = max(joining, key=lambda pair: matches[pair].score)
            if first in heights:
                heights[second] = heights[first] + matches[pair].rise
            else:
                heights[first] = heights[second] - matches[pair].rise
        return self._tell(np.array([heights[number] for number in range(count)]), "measured from their overlap")

    def given(self, heights: Float64) -> Float64:
        """The user's heights are never changed."""
        for pair in self._neighbours(heights):
            rise = heights[pair[1]] - heights[pair[0]]
            found = self._overlap(*pair).best()
            if found and abs(found.rise - rise) > _NOTICEABLE * self._step:
                text = (
                    f"--heights puts {self._names[pair[1]]} {rise:.6g} above {self._names[pair[0]]}, but their "
                    f"overlap shows {found.rise:.6g}."
                )
                self._remarks.append(Finding("heights-contradicted", text))
        return self._tell(heights, "as given")

    def _mismatch(self, heights: Float64) -> float:
        return sum(
            self._overlap(low, high).mismatch(heights[high] - heights[low])
            for low, high in self._neighbours(heights)
        )

    def stated(self, stages: Float64) -> Float64:
        """From the stage's positions. Makers count those up or down, so the overlap decides the direction."""
        rises = stages - stages[0]
        same = self._mismatch(rises)
        opposite = self._mismatch(-rises)
        rises = -rises if same > _CLEARLY * opposite else rises
        pairs = self._neighbours(rises)
        heights = rises.copy()
        confirmed = False
        for low, high in pairs:
            rise = rises[high] - rises[low]
            overlap = self._overlap(low, high)
            found = overlap.near(rise, _STAGE_ERROR * abs(rise) + 2 * self._step) or overlap.best()
            if found and abs(found.rise - rise) > _NOTICEABLE * self._step:
                text = (
                    f"The headers put {self._both((low, high))} {rise:.6g} apart, but their overlap shows "
                    f"{found.rise:.6g}, which is used. --heights overrides that."
                )
                self._remarks.append(Finding("heights-contradicted", text))
                rise = found.rise
            heights[high] = heights[low] + rise
            confirmed = confirmed or found is not None
        if max(same, opposite) <= _CLEARLY * min(same, opposite) and not confirmed:
            text = (
                "The overlap does not show in which direction the stage moved. If the scans are in the wrong order "
                "in the volume, give the heights with the opposite sign, by --heights."
            )
            self._remarks.append(Finding("uncertain-stacking-order", text))
        return self._tell(heights - heights[0], "from their headers")
