"""Holds what was measured against the limits. A limit within the interval leaves the verdict undecided."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, ceil_div
from lfbp_deploy.analysis.pores.limits import Limits, PoreLimits, ends_of, is_within
from lfbp_deploy.analysis.pores.search import Found
from lfbp_deploy.analysis.pores.shapes import Flaws
from lfbp_deploy.analysis.pores.sureness import Sureness
from lfbp_deploy.analysis.pores.voxels import Voxels

VERDICTS = ("accept", "undecided", "reject")  # the worst check decides
_LONGER_FALSE = 1.5  # a pore may be a false call, up to that many times the length of those that were tried


class Check(NamedTuple):
    """place: "the part", or the name of a box."""

    verdict: str
    place: str
    reason: str


def verdict_of(checks: Sequence[Check]) -> str:
    return max((each.verdict for each in checks), key=VERDICTS.index)


def against(limit: float, least: float, most: float) -> str:
    return "reject" if least > limit else "accept" if most <= limit else "undecided"


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


@dataclass(frozen=True)
class Measurement:
    """stride: that of the samples in `found`. sureness: None if that is not known."""

    voxels: Voxels
    unit: str
    found: Found
    stride: int
    sureness: Sureness | None
    cupping: float

    def porosity(self, flaws: Flaws, part_volume: float) -> tuple[float, float, float]:
        """As measured, at least and at most."""
        pores = flaws.of_kind("pore")
        ends = (0.0, part_volume)
        if self.sureness:
            ends = self.sureness.volume_between(pores, flaws.of_kind("unconfirmed"), part_volume, self.cupping)
        return float(pores.volume.sum()) / part_volume, ends[0] / part_volume, min(1, ends[1] / part_volume)

    def volume_within(self, ends: Array) -> float:
        """That of the part in a box."""
        samples = self.found.is_part[*(slice(*(ceil_div(int(end), self.stride) for end in run)) for run in ends.T)]
        return float(samples.mean() * np.prod(ends[1] - ends[0])) * self.voxels.cell if samples.size else 0.0


class _Zone:
    """The part, or one box of it. ignored: the largest diameter below which a flaw does not count."""

    def __init__(self, measured: Measurement, place: str, flaws: Flaws, ignored: float) -> None:
        assert measured.sureness
        self._measured = measured
        self._place = place
        self._voxel = measured.voxels.voxel_size[2]
        self._smallest = measured.sureness.pod.a90_95 or math.inf
        self._false = _LONGER_FALSE * measured.sureness.longest_false
        self._ignored = ignored
        self._errors = measured.sureness.diameter_error(flaws, self._voxel)
        self._all = flaws
        self._surely, self._maybe = (
            flaws[flaws.largest_diameter + way * self._errors >= ignored] for way in (-1, 1)
        )

    def _size(self, length: float) -> str:
        return f"{length:.3g} {self._measured.unit}"

    def _unseen(self, size: float) -> str:
        shown = (
            f"only pores from {self._size(self._smallest)} on" if self._smallest < math.inf else "no size of pore"
        )
        return f" But the scan surely shows {shown}." if size < self._smallest else ""

    def _check(self, verdict: str, reason: str, doubt: str = "") -> Check:
        is_doubted = verdict == "accept" and doubt
        return Check("undecided" if is_doubted else verdict, self._place, reason + (doubt if is_doubted else ""))

    def porosity(self, limit: float, part_volume: float) -> Check:
        counted = self._all[self._all.largest_diameter >= self._ignored]
        share, least, most = (
            self._measured.porosity(flaws, part_volume)[at]
            for at, flaws in enumerate((counted, self._surely, self._maybe))
        )
        reason = f"The porosity is {percent(share)}, between {percent(least)} and {percent(most)}."
        reason += f" The limit is {percent(limit)}."
        return self._check(against(limit, least, most), reason, self._unseen(self._ignored or math.inf))

    def largest_pore(self, limit: float) -> Check:
        flaws = self._all
        is_pore = flaws.kind == "pore"
        largest = flaws.largest_diameter[is_pore].max(initial=0)
        least = (flaws.largest_diameter - self._errors)[is_pore].max(initial=0)
        most = (flaws.largest_diameter + self._errors)[is_pore].max(initial=0)
        found = f"The largest pore is {self._size(largest)}, between {least:.3g} and {most:.3g}."
        reason = f"{found if is_pore.any() else 'No pore was found.'} The limit is {self._size(limit)}."
        least = least if largest > self._false else 0
        doubt = self._unseen(limit)
        if (np.isin(flaws.kind, ("open", "unconfirmed")) & (flaws.largest_diameter > limit)).any():
            doubt = " But a longer flaw is open to the surface, or unconfirmed. Look at it."
        return self._check(against(limit, least, most), reason, doubt)

    def spacing(self, limit: float) -> Check:
        size = self._measured.voxels.voxel_size
        sure = (
            self._surely[self._surely.largest_diameter > self._false]
            .of_kind("pore")
            .gaps(size)
            .min(initial=math.inf)
        )
        likely = self._maybe[np.isin(self._maybe.kind, ("pore", "unconfirmed"))].gaps(size).min(initial=math.inf)
        found = f"The closest pores are {self._size(likely)} apart." if likely < math.inf else "No two pores count."
        verdict = (
            "reject" if sure + self._voxel < limit else "accept" if likely - self._voxel >= limit else "undecided"
        )
        return self._check(
            verdict, f"{found} The least spacing is {self._size(limit)}.", self._unseen(self._ignored)
        )


def _of_zone(
    measured: Measurement, place: str, flaws: Flaws, volume: float, limits: PoreLimits, whole: Limits
) -> list[Check]:
    scale = measured.unit, measured.voxels.voxel_size[2]
    ignored = limits.ignore_below or whole.ignore_below
    zone = _Zone(measured, place, flaws, ignored.within(*scale) if ignored else 0.0)
    checks = [] if limits.porosity is None else [zone.porosity(limits.porosity, volume)]
    checks += [zone.largest_pore(limits.largest_pore.within(*scale))] if limits.largest_pore else []
    return checks + ([zone.spacing(limits.spacing.within(*scale))] if limits.spacing else [])


def judged(measured: Measurement, limits: Limits) -> list[Check]:
    if measured.sureness is None:
        return [
            Check(
                "undecided", "the part", "It has too little room for known pores, so the numbers' error is unknown."
            )
        ]
    flaws = measured.found.flaws
    checks = _of_zone(measured, "the part", flaws, measured.found.part_volume, limits, limits)
    for each in limits.boxes:
        ends = ends_of(each.box, measured.voxels.shape)
        if not (volume := measured.volume_within(ends)):
            raise LfbpError(f"The limits' box {each.box} holds none of the part.")
        # A flaw counts in a box that it reaches into.
        reach = flaws.radii[..., :3].mean(axis=1) / measured.voxels.voxel_size
        checks += _of_zone(
            measured, each.name or each.box, flaws[is_within(flaws.center, ends, reach)], volume, each, limits
        )
    if len(flaws.of_kind("cavity")):
        reason = (
            "It has a large closed cavity, which is not counted. If that is on the drawing, list it as 'designed'."
        )
        checks.append(Check("undecided", "the part", reason))
    return checks
