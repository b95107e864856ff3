"""Tells intensities from line integrals. Air lies at the sides, and is the brightest thing in intensities.

A plate or a tube that overfills the view is thickest at the sides instead. So the sides alone decide nothing:
their level has to be one that air can have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, spread_evenly
from lfbp_core.support.messages import Finding
from lfbp_deploy.formats.readers.frames import without_markers
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.corrections.unlit import unlit_borders
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

_SAMPLED_ROWS = 256
_RANGE = (0.005, 0.995)  # quantiles, which leave out dead and hot pixels
_SIDE_SHARE = 16  # the outer sixteenth of the columns is a side
_NEAR_ZERO = 0.05  # of the top; noise and drift take air's line integrals, or a dark intensity, no further
_COUNT_FLOOR = 0.02  # of the top; line integrals stored as whole numbers would start at 0
_LEVEL_SIDES = 0.05  # of the range; an object that overfills the view leaves its sides this near the middle
_AIR_FLOOR = 0.1  # of the top; line integrals in air stay under this
_THICKEST = 20  # no photon survives a larger line integral
_UNIT_TRANSMISSION = (0.9, 1.15)  # air after a flat field, with drift and noise
_EMPTY_SIDE = 0.15  # of the range
_EVEN, _UNEVEN = 0.02, 0.1  # the spread within a side, over the range
_PLATEAU = 0.9  # of the bright level
_ASK = "Say which with --input intensity or --input attenuation."


@dataclass(frozen=True)
class _SidesAndMiddle:
    """`darker` and `brighter` are the sides' levels, and `inner` is the rest's, from 0 at `low` to 1 at `high`."""

    low: float
    high: float
    darker: float
    brighter: float
    inner: float
    spreads: tuple[float, float]  # within the darker and the brighter side


def _levels_of(sample: Array) -> _SidesAndMiddle:
    low, high = map(float, np.nanquantile(sample, _RANGE))
    if high == low:
        raise LfbpError(f"The views are nearly uniform, so they could be intensities or line integrals. {_ASK}")
    scaled = (sample - low) / (high - low)
    side = max(1, sample.shape[2] // _SIDE_SHARE)
    darker, brighter = sorted(
        np.nanquantile(part, (0.5, 0.25, 0.75)).tolist() for part in (scaled[..., :side], scaled[..., -side:])
    )
    inner = float(np.nanmean(scaled[..., side:-side] if sample.shape[2] > 2 else scaled))
    return _SidesAndMiddle(
        low, high, darker[0], brighter[0], inner, (darker[2] - darker[1], brighter[2] - brighter[1])
    )


def _within_borders(levels: _SidesAndMiddle, lit: Array) -> _SidesAndMiddle:
    """The `_SidesAndMiddle` of the `lit` part, if what lies outside it is an unlit border.

    Such a border has flat air next to it, which tells it from the air around a tube.
    """
    inside = _levels_of(lit)
    if inside.darker <= inside.inner:
        return levels
    profile = np.nanmedian(lit, axis=(0, 1))
    side = max(4, lit.shape[2] // _SIDE_SHARE)
    if min(profile[:side].min(), profile[-side:].min()) < _PLATEAU * inside.high:
        raise LfbpError(f"The views' dark sides could be air, or unlit borders. {_ASK}")
    return inside


def _of_whole_numbers(levels: _SidesAndMiddle) -> tuple[str, str] | None:
    black_sides = levels.brighter < min(_EMPTY_SIDE, levels.inner - _LEVEL_SIDES / 2)
    one_black_side = levels.darker < _EMPTY_SIDE and levels.spreads[0] < _EVEN and levels.spreads[1] > _UNEVEN
    if black_sides or one_black_side:
        raise LfbpError(
            "The views are darkest at the sides, where air would be brightest. For counts of an object that fills "
            "the view, add --input intensity. For inverted counts, add --input inverted. For line integrals, add "
            "--input attenuation."
        )
    counts = levels.brighter > levels.inner or levels.low > _COUNT_FLOOR * levels.high
    return ("intensity", "they are counts") if counts else None


def _of_fractions(levels: _SidesAndMiddle) -> tuple[str, str] | None:
    low, high = levels.low, levels.high
    could_be_transmission = high < _UNIT_TRANSMISSION[1]
    at_zero = low + levels.darker * (high - low) < _NEAR_ZERO * high
    if levels.brighter < levels.inner + _LEVEL_SIDES:
        if at_zero or (not could_be_transmission and (low < _AIR_FLOOR * high or high < _THICKEST)):
            return "attenuation", "they are lowest at the sides"
    elif levels.darker > max(levels.inner, 0.5) and (
        high > _THICKEST or _UNIT_TRANSMISSION[0] < high < _UNIT_TRANSMISSION[1]
    ):
        return "intensity", "they are brightest at the sides"
    elif levels.darker < _EMPTY_SIDE and abs(low) < _NEAR_ZERO * high and high < _THICKEST:
        # Intensities of half an object have the same outline, but there the bright side is the flat one.
        is_air = not could_be_transmission or levels.spreads[0] < min(_EVEN, levels.spreads[1])
        return ("attenuation", "they fall to zero at one side") if is_air else None
    return None


def guess_input(views: Sequence[Array]) -> tuple[str, str]:
    """The kind of input, and why."""
    sample = np.stack([without_markers(view[spread_evenly(len(view), _SAMPLED_ROWS)]) for view in views])
    sample[~np.isfinite(sample)] = np.nan
    if np.isnan(sample).all():
        raise LfbpError("The views hold nothing but NaN or infinity.")
    if views[0].dtype.kind == "i" and len(views) > 2:  # counting detectors mark their gaps with -1 and -2
        sample[:, (np.ptp(sample, axis=0) == 0) & np.isin(sample[0], (-1, -2))] = np.nan
    whole_numbers = views[0].dtype.kind in "iu"
    levels = _levels_of(sample)
    large = whole_numbers or levels.high - levels.low > _THICKEST
    if levels.low < -_NEAR_ZERO * abs(levels.high):
        if not whole_numbers and (
            levels.brighter < levels.inner + _LEVEL_SIDES or (levels.darker < 0.5 and not large)
        ):
            return "attenuation", "they reach well below zero"
        raise LfbpError(
            f"The views reach {levels.low:.5g}, but do not look like line integrals. If they are counts with an "
            "offset, give the level of no beam, as in --dark=-32768. Otherwise, add --input attenuation."
        )
    if large and any(borders := unlit_borders(list(sample), 1)):
        levels = _within_borders(levels, sample[..., borders[0] : sample.shape[2] - borders[1]])
    if guess := (_of_whole_numbers if whole_numbers else _of_fractions)(levels):
        return guess
    raise LfbpError(f"It is not clear whether the views hold intensities or line integrals. {_ASK}")


def _guessed(scan: Evidence) -> tuple[str, str]:
    """The kind of input, and why, for a scan that has no flat, dark or air level to tell it."""
    frames = list(scan.frames.values())
    recorded = scan.recorded.input
    # A crop may have cut off a misleading border, or else the air.
    choices = [[frame[scan.sampling.region] for frame in frames]]
    if scan.sampling.crop:
        choices.append(frames)
    for views in choices:
        try:
            kind, reason = guess_input(views)
        except LfbpError:
            if views is choices[-1] and recorded is None:
                raise
            continue
        if recorded not in (None, kind):
            text = f"The model's own scan was read with --input {recorded}. If this one is the same, say so."
            scan.remarks.append(Finding("model-read-differently", text))
        return kind, reason
    return str(recorded), "the model's own scan was read so"


@dataclass(frozen=True)
class InputKind(ViewCorrection):
    """From stored pixels to float32, with NaN for those that the detector has marked as bad."""

    name = "input"
    kind: str  # as --input names it

    @classmethod
    def fit(cls, scan: Evidence) -> Self:
        kind = scan.options.input
        dtype = next(iter(scan.frames.values())).dtype
        if kind == "inverted" and dtype.kind != "u":
            raise LfbpError(f"--input inverted takes unsigned whole numbers, but the views hold {dtype}.")
        if kind != "auto":
            return cls(kind)
        if scan.reference_frames.flats:
            kind, reason = "intensity", "there is a flat field"
        elif scan.reference_frames.air:
            kind, reason = "intensity", "there is an air level"
        elif scan.options.dark:
            kind, reason = "intensity", "there is a dark field"
        else:
            kind, reason = _guessed(scan)
        scan.remarks.append(f"The views are taken as {kind}, because {reason}.")
        return cls(kind)

    def correct(self, view: View, upstream: Upstream) -> None:
        if self.kind == "inverted":
            view.values = np.iinfo(view.values.dtype).max - view.values
        view.values = without_markers(view.values)
        view.is_intensity = self.kind != "attenuation"


def holds_intensities(scan: Evidence) -> bool:
    return any(isinstance(each, InputKind) and each.kind != "attenuation" for each in scan.earlier)
