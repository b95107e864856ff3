"""Whether a scan measures all of its volume, and of a long part's length."""

import math

from lfbp_core.fbp.helical import HelicalWindow
from lfbp_core.fbp.stacked import StackedWindow
from lfbp_core.geometry.coverage import why_incomplete
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.offset import half_fan
from lfbp_core.geometry.travel import AxialTravel
from lfbp_core.geometry.vectors import Geometry, axial_travel_of
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.messages import Finding


def _rounded_down(value: float) -> str:
    """To three digits, so that the number as printed will do."""
    step = 10.0 ** (math.floor(math.log10(value)) - 2)
    return f"{math.floor(value / step) * step:.3g}"


def _helix_gap(geometry: Geometry, travel: AxialTravel) -> str | None:
    window = HelicalWindow(geometry, travel)
    if window.complete:
        return None
    if not (largest := travel.largest_feed(half_fan(geometry), window.period)):
        return "The helix's source is too far above or below the detector's middle for any slice to stay in view."
    if travel.feed > 0.99 * largest:
        offset = " with an offset detector" if window.period > math.pi else ""
        return (
            f"The helix rises by {travel.feed:.3g} in a turn, a pitch of {travel.pitch:.3g} detector heights, "
            f"which leaves gaps{offset}. The largest pitch that would do is "
            f"{_rounded_down(0.99 * largest / travel.view_height)}, a feed of {_rounded_down(0.99 * largest)}."
        )
    if travel.turns < window.least_turns + 0.01:
        return f"The helix makes {travel.turns:.2f} turns, and a complete slice takes {window.least_turns:.2f}."
    return (
        f"The helix rises unevenly, in places by more than {_rounded_down(largest)} in a turn, which leaves gaps."
    )


def _stack_gap(geometry: Geometry, travel: AxialTravel) -> str | None:
    for low, high, on_axis in StackedWindow(geometry, travel).gaps():
        what = "Grey values there are wrong" if on_axis else "Far from the axis, grey values there are too low"
        return (
            f"No stacked scan sees whole slices from z = {low:.4g} to {high:.4g}. {what}. Scans need more overlap."
        )
    return None


def why_insufficient(geometry: Geometry) -> Finding | None:
    """A finding, if some voxels lack rays."""
    travel = axial_travel_of(geometry)
    gap = travel and (_stack_gap if travel.parts else _helix_gap)(geometry, travel)
    text = gap or why_incomplete(geometry)
    return Finding("missing-rays", text) if text else None


def complete_heights(geometry: Geometry) -> tuple[float, float] | None:
    """Of a helical or a stacked scan: the z between which whole slices are measured."""
    if (travel := axial_travel_of(geometry)) is None:
        return None
    if not travel.parts:
        return HelicalWindow(geometry, travel).complete
    seen = StackedWindow(geometry, travel).seen
    return float(seen[0, 0]), float(seen[-1, 1])


def check_travel(geometry: Geometry) -> None:
    """Refuse a helix that filtered back-projection cannot handle."""
    if (travel := axial_travel_of(geometry)) is None and helix_of(geometry):
        raise LfbpError(
            "The scan is helical. Filtered back-projection handles that only about the z axis, with an upright "
            "detector that rises with the source. Use --method tv."
        )
    if travel and not travel.parts and (why := _helix_gap(geometry, travel)):
        raise LfbpError(f"{why} Only --method tv can reconstruct this scan, and it has to guess what is missing.")
