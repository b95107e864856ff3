"""Tells intensities from line integrals. Air lies at the sides, and is the brightest thing in intensities.

A plate or a tube that overfills the view is thickest at the sides instead. So the sides alone decide nothing:
their level has to be one that air can have.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, spread_evenly
from lfbp_deploy.formats.readers.frames import without_markers
from lfbp_deploy.pipeline.borders import unlit_borders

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
class _Look:
    """`darker` and `brighter` are the sides' levels, and `inner` is the rest's, from 0 at `low` to 1 at `high`."""

    low: float
    high: float
    darker: float
    brighter: float
    inner: float
    spreads: tuple[float, float]  # within the darker and the brighter side


def _look(sample: Array) -> _Look:
    low, high = map(float, np.nanquantile(sample, _RANGE))
    if high == low:
        raise LfbpError(f"The views are nearly uniform, so they could be intensities or line integrals. {_ASK}")
    scaled, side = (sample - low) / (high - low), max(1, sample.shape[2] // _SIDE_SHARE)
    darker, brighter = sorted(
        np.nanquantile(part, (0.5, 0.25, 0.75)).tolist() for part in (scaled[..., :side], scaled[..., -side:])
    )
    inner = float(np.nanmean(scaled[..., side:-side] if sample.shape[2] > 2 else scaled))
    return _Look(low, high, darker[0], brighter[0], inner, (darker[2] - darker[1], brighter[2] - brighter[1]))


def _within_borders(look: _Look, lit: Array) -> _Look:
    """The `_Look` of the `lit` part, if what lies outside it is an unlit border.

    Such a border has flat air next to it, which tells it from the air around a tube.
    """
    inside = _look(lit)
    if inside.darker <= inside.inner:
        return look
    profile, side = np.nanmedian(lit, axis=(0, 1)), max(4, lit.shape[2] // _SIDE_SHARE)
    if min(profile[:side].min(), profile[-side:].min()) < _PLATEAU * inside.high:
        raise LfbpError(f"The views' dark sides could be air, or unlit borders. {_ASK}")
    return inside


def _of_whole_numbers(look: _Look) -> tuple[str, str] | None:
    black_sides = look.brighter < min(_EMPTY_SIDE, look.inner - _LEVEL_SIDES / 2)
    one_black_side = look.darker < _EMPTY_SIDE and look.spreads[0] < _EVEN and look.spreads[1] > _UNEVEN
    if black_sides or one_black_side:
        raise LfbpError(
            "The views are darkest at the sides, where air would be brightest. For counts of an object that fills "
            "the view, add --input intensity. For inverted counts, add --input inverted. For line integrals, add "
            "--input attenuation."
        )
    counts = look.brighter > look.inner or look.low > _COUNT_FLOOR * look.high
    return ("intensity", "they are counts") if counts else None


def _of_fractions(look: _Look) -> tuple[str, str] | None:
    low, high = look.low, look.high
    could_be_transmission = high < _UNIT_TRANSMISSION[1]
    at_zero = low + look.darker * (high - low) < _NEAR_ZERO * high
    if look.brighter < look.inner + _LEVEL_SIDES:
        if at_zero or (not could_be_transmission and (low < _AIR_FLOOR * high or high < _THICKEST)):
            return "attenuation", "they are lowest at the sides"
    elif look.darker > max(look.inner, 0.5) and (
        high > _THICKEST or _UNIT_TRANSMISSION[0] < high < _UNIT_TRANSMISSION[1]
    ):
        return "intensity", "they are brightest at the sides"
    elif look.darker < _EMPTY_SIDE and abs(low) < _NEAR_ZERO * high and high < _THICKEST:
        # Intensities of half an object have the same outline, but there the bright side is the flat one.
        is_air = not could_be_transmission or look.spreads[0] < min(_EVEN, look.spreads[1])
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
    whole_numbers, look = views[0].dtype.kind in "iu", _look(sample)
    large = whole_numbers or look.high - look.low > _THICKEST
    if look.low < -_NEAR_ZERO * abs(look.high):
        if not whole_numbers and (look.brighter < look.inner + _LEVEL_SIDES or (look.darker < 0.5 and not large)):
            return "attenuation", "they reach well below zero"
        raise LfbpError(
            f"The views reach {look.low:.5g}, but do not look like line integrals. If they are counts with an "
            "offset, give the level of no beam, as in --dark=-32768. Otherwise, add --input attenuation."
        )
    if large and any(borders := unlit_borders(list(sample), 1)):
        look = _within_borders(look, sample[..., borders[0] : sample.shape[2] - borders[1]])
    if guess := (_of_whole_numbers if whole_numbers else _of_fractions)(look):
        return guess
    raise LfbpError(f"It is not clear whether the views hold intensities or line integrals. {_ASK}")
