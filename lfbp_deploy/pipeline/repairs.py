"""What the user is told of the pixels that were repaired or clamped."""

from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

from lfbp_core.support.messages import log, warn
from lfbp_deploy.pipeline.corrections.dropouts import STARVED
from lfbp_deploy.pipeline.corrections.zingers import ZINGERS

_MOST_REPAIRED = 0.01  # a good detector has a tenth as many dead pixels
_AIR_SPREAD = 0.1  # a steady source flickers by a few percent


class Tally(NamedTuple):
    """Of one view: how many `pixels` were read, how many of them had each fault, and its air level."""

    pixels: int
    repairs: Counter[str]
    air: float


def total_repairs(tallies: Collection[Tally]) -> Counter[str]:
    return sum((tally.repairs for tally in tallies), Counter())


def report_repairs(tallies: Collection[Tally]) -> None:
    pixels = max(1, sum(tally.pixels for tally in tallies))
    filled = total_repairs(tallies)
    starved = filled.pop(STARVED, 0)
    if filled:
        flags = sorted({"--keep-zingers" if fault == ZINGERS else "--keep-bad-pixels" for fault in filled})
        counts = ", ".join(f"{count} {fault}" for fault, count in sorted(filled.items()))
        log.info("Repaired pixels: %s. To leave them as they are, add %s.", counts, " and ".join(flags))
    if filled.total() > _MOST_REPAIRED * pixels:
        warn(
            "many-repairs",
            f"{filled.total() / pixels:.0%} of all pixels were filled in from their neighbours, which can hide or "
            "invent detail. Check --input, the flat and the dark, or --crop what gets no beam.",
        )
    if starved:
        warn(
            "photon-starvation",
            f"Photon starvation: {starved} rays ({100 * starved / pixels:.2g}%) counted nothing, and are raised to "
            "one count. Dense parts read too low and cast streaks. Raise the voltage or the exposure, or check the "
            "dark field. If these are dead pixels, --fill-starved fills them in from their neighbours.",
        )


def report_air(tallies: Collection[Tally]) -> None:
    """For a scan with no flat field."""
    levels = [tally.air for tally in tallies]
    if levels and min(levels) < (1 - _AIR_SPREAD) * max(levels):
        warn(
            "unsteady-air",
            f"The air level runs from {min(levels):.5g} to {max(levels):.5g} between views. "
            "If the object fills some views, give --air or --flat.",
        )
