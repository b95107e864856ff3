"""Tells intensities from line integrals. Air lies at the sides, and is the brightest thing in intensities."""

from collections.abc import Sequence

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, spread_evenly

_SAMPLED_ROWS = 256
_RANGE = (0.005, 0.995)  # quantiles, which leave out dead and hot pixels
_SIDE_SHARE = 16  # the outer sixteenth of the columns is a side
_NOISE_BELOW_ZERO = 0.05  # of the top; dark-corrected intensities dip no further
_COUNT_FLOOR = 0.02  # of the top; line integrals stored as whole numbers would start at 0
_LEVEL_SIDES = 0.05  # of the range; an object that overfills the view leaves its sides this near the middle
_AIR_FLOOR = 0.1  # of the top; line integrals in air stay under this
_THICKEST = 20  # no photon survives a larger line integral
_UNIT_TRANSMISSION = (0.9, 1.15)  # air after a flat field, with drift and noise
_EMPTY_SIDE = 0.15  # of the range
_ASK = "Say which with --input intensity or --input attenuation."


def guess_input(views: Sequence[Array]) -> tuple[str, str]:
    """The kind of input, and why."""
    sample = np.stack([view[spread_evenly(len(view), _SAMPLED_ROWS)] for view in views]).astype(np.float32)
    sample[~np.isfinite(sample)] = np.nan
    if np.isnan(sample).all():
        raise LfbpError("The views hold nothing but NaN or infinity.")
    low, high = np.nanquantile(sample, _RANGE)
    whole_numbers = views[0].dtype.kind in "iu"
    if not whole_numbers and low < -_NOISE_BELOW_ZERO * high:
        return "attenuation", "they reach well below zero"
    if high == low:
        raise LfbpError(f"The views are nearly uniform, so they could be intensities or line integrals. {_ASK}")
    side = max(1, sample.shape[2] // _SIDE_SHARE)
    darker_side, brighter_side = sorted(
        (np.nanmedian(part) - low) / (high - low) for part in (sample[..., :side], sample[..., -side:])
    )
    inner = (np.nanmean(sample[..., side:-side] if sample.shape[2] > 2 else sample) - low) / (high - low)
    if whole_numbers:
        if brighter_side > inner or low > _COUNT_FLOOR * high:
            return "intensity", "they are counts"
    elif brighter_side < inner + _LEVEL_SIDES and (low < _AIR_FLOOR * high or high < _THICKEST):
        return "attenuation", "they are lowest at the sides"
    # A plate or a tube that overfills the view is thickest at the sides, so only these levels can pass for air.
    elif darker_side > max(inner, 0.5) and (
        high > _THICKEST or _UNIT_TRANSMISSION[0] < high < _UNIT_TRANSMISSION[1]
    ):
        return "intensity", "they are brightest at the sides"
    elif darker_side < _EMPTY_SIDE and abs(low) < _NOISE_BELOW_ZERO * high and high < _THICKEST:
        return "attenuation", "they fall to zero at one side"
    raise LfbpError(f"It is not clear whether the views hold intensities or line integrals. {_ASK}")
