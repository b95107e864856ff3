"""The air around the object, which shows what the open beam is."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Float32, Indices, binned
from lfbp_core.truncation.silhouette import Silhouette

_BLOCKS = 32  # along each side
_LEAST_BLOCK_SIDE = 4  # pixels; averages out noise that would raise the brightest block
_BRIGHTEST = 0.98  # a quantile, so that a few hot blocks do not count
_WITHIN = 0.96  # of the brightest blocks; the beam's own profile varies by about this much
_SIDE_SHARE = 16  # the outer sixteenth of the columns is a side
_LEVEL = 0.005  # the most that air's line integrals rise across a side, from scatter
_LEVEL_SHARE = 0.003  # of the line integral; an object up to five times as wide as the view rises by more
_NOTICEABLE = 0.03  # a line integral; a steady source flickers by less


def air_level(view: Float32) -> float:
    """The level of the brightest regions. Blocks and a median keep noise and hot pixels from raising it."""
    blocks = binned(view, *(max(min(side, _LEAST_BLOCK_SIDE), side // _BLOCKS) for side in view.shape))
    top = np.quantile(blocks, _BRIGHTEST, method="lower")
    return float(np.median(blocks[blocks >= min(top, _WITHIN * top)]))


class Mismatch(NamedTuple):
    """Air that does not match the flat field.

    level: its transmission, which should be 1. certain: it is surely air, and not a wide object.
    """

    level: float
    certain: bool


def _sides(view: Float32, object_rows: Indices) -> tuple[float, float, float, float]:
    """As line integrals: the level at the detector's sides, its rise inwards, the noise in that rise, and the
    object's level.
    """
    half = max(1, view.shape[1] // (2 * _SIDE_SHARE))
    lines = -np.log(view)
    outer, inner = (np.hstack([lines[:, at : at + half], lines[:, ::-1][:, at : at + half]]) for at in (0, half))
    rises, height = inner - outer, float(np.median(outer))
    noise = 1.5 * np.median(np.abs(rises - np.median(rises))) / np.sqrt(rises.size)
    profile = lines[object_rows].mean(axis=0)
    return height, float(np.median(rises)), float(noise), float(np.quantile(profile, 0.9)) - height


def air_mismatch(views: Sequence[Float32]) -> Mismatch | None:
    """The `Mismatch` in views that are already divided by the flat field, or None if their air transmits all."""
    levels = -np.log([air_level(view) for view in views])
    worst = float(levels[np.abs(levels).argmax()])
    if abs(worst) < _NOTICEABLE or views[0].shape[1] < _SIDE_SHARE:
        return None
    rows = Silhouette(-np.log(view) - level for view, level in zip(views, levels, strict=True)).rows
    heights, rises, noises, objects = np.array([_sides(view, rows) for view in views]).T
    rise = abs(rises.mean()) - 3 * noises.mean() / np.sqrt(len(views))
    looks_like_air = (
        rise < _LEVEL and (np.abs(heights - levels) < _NOTICEABLE).all() and (objects > _NOTICEABLE).all()
    )
    if not looks_like_air:
        return Mismatch(float(np.exp(-levels.min())), False) if np.median(levels) < -_NOTICEABLE else None
    return Mismatch(float(np.exp(-worst)), worst < 0 or rise < _LEVEL_SHARE * worst)
