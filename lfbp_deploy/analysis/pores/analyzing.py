"""From a volume to its results and its report."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_deploy.analysis.pores import trust
from lfbp_deploy.analysis.pores.balls import find_balls
from lfbp_deploy.analysis.pores.confirming import find
from lfbp_deploy.analysis.pores.limits import Limits, ends_of, is_within
from lfbp_deploy.analysis.pores.origin import needs_support, open_origin
from lfbp_deploy.analysis.pores.report import ball_report, pore_report
from lfbp_deploy.analysis.pores.results import of_balls, of_pores
from lfbp_deploy.analysis.pores.search import Found
from lfbp_deploy.analysis.pores.sureness import Sureness, study
from lfbp_deploy.analysis.pores.survey import Survey, survey
from lfbp_deploy.analysis.pores.verdict import VERDICTS, Check, Measurement, judged, percent, verdict_of
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.options.budget import budget_bytes

_MILD_CUPPING, _WORST_RECOVERY = 0.05, 0.2


@dataclass(frozen=True)
class Subject:
    """about: the keys that the results have whatever is measured, such as "unit", "warnings" and "provenance"."""

    voxels: Voxels
    limits: Limits | None
    about: Mapping[str, Any]

    def results(
        self, measured: Mapping[str, Any], checks: Sequence[Check], doubts: Sequence[str] = ()
    ) -> dict[str, Any]:
        decided = {"verdict": verdict_of(checks), "checks": [each._asdict() for each in checks]} if checks else {}
        return {**decided, **self.about, "warnings": [*self.about["warnings"], *doubts], **measured}


def _without_designed(found: Found, subject: Subject) -> Found:
    flaws = found.flaws
    is_designed = np.zeros(len(flaws), bool)
    for box in subject.limits.designed if subject.limits else ():
        is_designed |= is_within(flaws.center, ends_of(box, subject.voxels.shape)) & (flaws.kind != "inclusion")
    part_volume = found.part_volume - float(flaws[is_designed].of_kind("pore").volume.sum())
    return replace(
        found, flaws=replace(flaws, kind=np.where(is_designed, "designed", flaws.kind)), part_volume=part_volume
    )


def _doubts_of_all(known: Survey, sureness: Sureness | None, *, is_unconfirmed: bool) -> list[str]:
    """With any of these, no number can decide a verdict."""
    doubts = []
    if is_unconfirmed:
        doubts.append(
            "A denoiser or a prior made the volume. Without the scan, plain FBP cannot confirm its pores."
        )
    if known.is_air_assumed:
        doubts.append("The volume shows no air, so its grey value is taken as 0. If it is not, give --background.")
    if sureness and abs(sureness.recovery - 1) > _WORST_RECOVERY:
        doubts.append(f"Added pores read {sureness.recovery:.2f} times their size. The material may be too uneven.")
    return doubts


def analyze_pores(
    subject: Subject, scans: Sequence[Path], memory: str | None, scratch: Path
) -> tuple[dict[str, Any], str]:
    """The results, and the report."""
    voxels, provenance = subject.voxels, subject.about["provenance"]
    if trust.misses_data(voxels.geometry):
        raise LfbpError(
            "In laminography, or with less than half a turn, grey values do not show a pore's volume. For solder, "
            "give --balls. For porosity, scan half a turn or more."
        )
    budget = budget_bytes(memory)
    known = survey(voxels, budget)
    trust.check_noise(known)
    with ExitStack() as opened:
        origin = open_origin(provenance, scans, memory, opened)
        images = [(voxels, known)]
        if origin and needs_support(provenance):
            plain = origin.plain_volume(voxels, budget, scratch)
            images.append((plain, survey(plain, budget)))
        found = _without_designed(find(images, budget), subject)
        cupping = trust.cupping_of(known, found.is_part)
        trust.check_cupping(cupping, provenance)
        sureness = study(voxels, known, origin, budget, scratch)
    held = _doubts_of_all(known, sureness, is_unconfirmed=needs_support(provenance) and not origin)
    measured = Measurement(voxels, subject.about["unit"], found, known.stride, sureness, cupping)
    checks = judged(measured, subject.limits) if subject.limits else []
    checks = [each._replace(verdict="undecided") for each in checks] if held else checks
    if trust.has_lighter_material(known):
        held.append("The volume also holds a lighter material, which was not searched.")
    checks += [Check("undecided", "the part", text) for text in held if subject.limits]
    if cupping > _MILD_CUPPING:
        held.append(
            f"The rim is {cupping:.0%} brighter than the core. Pores may read too small, as the interval allows."
        )
    if not sureness:
        held.append("The part has too little room for known pores, so the numbers' error is unknown.")
    results = subject.results(of_pores(measured), checks, held)
    return results, pore_report(results, voxels, found.flaws, (known.air, known.usual))


def analyze_balls(subject: Subject) -> tuple[dict[str, Any], str]:
    voxels, limits = subject.voxels, subject.limits
    grid = find_balls(voxels)
    is_complete = voxels.geometry is not None and not trust.misses_data(voxels.geometry)
    is_smeared = not is_complete and "trust" not in subject.about["provenance"]  # which iterative methods record
    voxel = voxels.voxel_size[1 if grid.normal == 2 else 2]
    measured = of_balls(grid, voxel, limits.void_area if limits else None, is_smeared=is_smeared)
    checks = []
    if limits and limits.void_area is not None:
        phrases = ("within", "too close to", "over")
        for verdict, phrase in zip(VERDICTS, phrases, strict=True):
            if count := sum(row["verdict"] == verdict for row in measured["balls"]):
                advice = " --method tv would narrow that." if is_smeared and verdict == "undecided" else ""
                checks.append(
                    Check(
                        verdict,
                        "the balls",
                        f"In {count}, the void area is {phrase} the limit of {percent(limits.void_area)}.{advice}",
                    )
                )
        if limits.balls not in (None, len(grid.balls)):
            checks.append(
                Check("undecided", "the balls", f"{len(grid.balls)} were found, where {limits.balls} are expected.")
            )
    results = subject.results(measured, checks)
    return results, ball_report(results, grid)
