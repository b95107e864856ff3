"""The detector's defects: pixels that are dead, stuck or hot in views from all over the scan.

The object's shadow moves as it turns. Only matter on the axis stays on its pixels, so what is found there is kept.
In laminography and tomosynthesis a whole plane may stay, so only what no object could cause counts.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy.pipeline.corrections.air import air_level
from lfbp_deploy.pipeline.corrections.bright_spots import bright_spots
from lfbp_deploy.pipeline.corrections.dropouts import LIT
from lfbp_deploy.pipeline.corrections.filling import Runs

_MOSTLY, _SELDOM = 0.75, 0.25  # of the views
_WIDEST, _WIDEST_SHARE = 8, 0.05  # pixels, or of the width: a gap between two modules
_THICKEST = 3  # rows; without a flat, a thicker band could be a disc that stops the beam
_LEAST_SIGHTINGS = 3  # a point of the object crosses a pixel twice in a turn
_LOPSIDED = 4  # a tube's wall has air on one side, and its own shadow on the other
_CLIPPED_AIR = 0.01  # of the detector
_BELOW_THE_LIMIT = 0.8
_SPARE_BITS = 15  # a 12-bit detector may store its counts in the top of 16 bits


class Axis(NamedTuple):
    """Where the axis projects.

    Columns within `margin` of `column` may show matter that does not move. NaN means not yet known.
    """

    column: float
    margin: float = 1.5


def _isolated(runs: Runs, share: Array, level: Float32) -> Array:
    """(runs,): whether the pixels on both sides work, and see about the same."""
    borders = runs.beside(level)
    shaded = (runs.beside(share) > _SELDOM) | (borders < LIT) | (borders > _LOPSIDED * borders[::-1])
    return np.asarray(~shaded.any(axis=0))


def _narrow(runs: Runs, columns: int) -> Array:
    return np.asarray(runs.length <= max(_WIDEST, _WIDEST_SHARE * columns))


def dead_pixels(share: Array, level: Float32, axis: Axis) -> Array:
    """Flags for dead pixels.

    `share` is the share of the views in which each counts nothing, and `level` its mean count.
    """
    static = share >= _MOSTLY
    along = Runs(static)
    across = Runs(static.T)
    on_axis = along.reach(*axis) & (along.length > 1) & (along.length < share.shape[1])
    found = along.flags(_narrow(along, share.shape[1]) & _isolated(along, share, level))
    if len(share) > _THICKEST:
        found |= across.flags((across.length <= _THICKEST) & _isolated(across, share.T, level.T)).T
    return np.asarray(found & ~along.flags(on_axis))


def saturation_limit(frames: Sequence[Array]) -> float:
    """The count at which the detector saturates, if the brightest pixel is at one such as 4095. Else infinity."""
    top = round(max((float(np.nan_to_num(frame, posinf=0).max()) for frame in frames), default=0))
    rounded = top | (_SPARE_BITS if top >= 2**14 else 0)
    return top - 0.5 if 255 <= top < 2**30 and rounded & (rounded + 1) == 0 else np.inf


def stuck_pixels(share: Array, axis: Axis) -> Array:
    """Flags for stuck pixels.

    `share` is the share of the views in which each is saturated. If air saturates too, none are flagged.
    """
    runs = Runs(share >= _MOSTLY)
    enclosed = (runs.beside(share) <= _SELDOM).all(axis=0)
    found = runs.flags(_narrow(runs, share.shape[1]) & enclosed & ~runs.reach(*axis))
    return np.asarray(found & (share[~found].sum() < _CLIPPED_AIR * share.size))


def stuck_in_flat(flat: Float32, limit: float) -> Array:
    """Saturated pixels beside much darker ones. An overexposed flat rises to its limit gradually."""
    found = np.zeros(flat.shape, dtype=bool)
    for lines, flags in ((flat, found), (flat.T, found.T)):
        runs = Runs(lines >= limit)
        flags |= runs.flags(np.fmax(*runs.beside(lines)) < _BELOW_THE_LIMIT * limit)
    return found


def hot_pixels(views: Sequence[Float32], axis: Axis, air: float | None) -> Array:
    """Spots that are bright in the same place in several of these finite intensities.

    A pore on the axis is too, so there a spot must be brighter than air. `air` is its level, if that is stated.
    """
    seen = np.zeros(views[0].shape, dtype=np.uint8)
    for view in views:
        row, column, above_air = bright_spots(view, partial(float, air) if air else partial(air_level, view))
        on_axis = np.abs(column - axis.column) <= axis.margin + 1
        seen[row, column] += ~on_axis | (above_air & bool(air or axis.margin < np.inf))
    return np.asarray(seen >= _LEAST_SIGHTINGS)
