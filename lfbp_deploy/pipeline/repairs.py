"""What the user is told of the pixels that were repaired or clamped."""

from collections import Counter
from collections.abc import Sequence

from lfbp_core.support.messages import log, warn
from lfbp_deploy.pipeline.corrections import STARVED, ZINGERS

_MOST_REPAIRED = 0.01  # a good detector has a tenth as many dead pixels
_AIR_SPREAD = 0.1  # a steady source flickers by a few percent


def report_repairs(faults: Counter[str], pixels: int) -> None:
    """`pixels` is the number in all views."""
    filled = {fault: count for fault, count in sorted(faults.items()) if fault != STARVED}
    if filled:
        flags = ["--keep-bad-pixels"] * bool(filled.keys() - {ZINGERS}) + ["--keep-zingers"] * (ZINGERS in filled)
        counts = ", ".join(f"{count} {fault}" for fault, count in filled.items())
        log.info("Repaired pixels: %s. To leave them as they are, add %s.", counts, " and ".join(flags))
    if (share := sum(filled.values()) / pixels) > _MOST_REPAIRED:
        warn(
            "%.0f%% of all pixels were filled in from their neighbours, which can hide or invent detail. "
            "Check --input, the flat and the dark, or --crop what gets no beam.",
            100 * share,
        )
    if faults[STARVED]:
        warn(
            "Photon starvation: %d rays (%.2g%%) counted nothing, and are raised to one count. Dense parts read "
            "too low and cast streaks. Raise the voltage or the exposure, or check the dark field. If these are "
            "dead pixels, --fill-starved fills them in from their neighbours.",
            faults[STARVED],
            100 * faults[STARVED] / pixels,
        )


def report_air(levels: Sequence[float]) -> None:
    """`levels` are those that were measured in views with no flat field."""
    if levels and min(levels) < (1 - _AIR_SPREAD) * max(levels):
        warn(
            "The air level runs from %.5g to %.5g between views. "
            "If the object fills some views, give --air or --flat.",
            min(levels),
            max(levels),
        )
