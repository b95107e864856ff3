"""The air around the object, which shows what the open beam is."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32, Indices, binned
from lfbp_core.support.messages import Finding
from lfbp_core.truncation.detection import is_plate
from lfbp_core.truncation.silhouette import Silhouette
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.corrections.bright_spots import bright_spots
from lfbp_deploy.pipeline.corrections.filling import fill_in
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

_ROWS = 128  # that are looked at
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
    rises = inner - outer
    height = float(np.median(outer))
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


def stated_air(scan: Evidence) -> float | None:
    """The open beam's intensity after the dark and the flat field, unless nothing states it."""
    frames = scan.reference_frames
    if frames.flats:
        return 1.0
    if frames.air is None:
        return None
    level = frames.air - (0 if frames.dark is None else float(np.nanmean(frames.dark)))
    if level <= 0:
        raise LfbpError(f"The air level, {frames.air:g}, is no brighter than the dark field.")
    return level


def _is_surely_wrong(scan: Evidence, level: float) -> bool:
    """Whether the air in the views contradicts the stated level, so that theirs is used."""
    mismatch = air_mismatch([np.asarray(view.values / level) for view in scan.sample()])
    if mismatch is None or (mismatch.level < 1 and is_plate(scan.geometry)):  # a plate is meant to fill the view
        return False
    stated = "level of --air" if scan.options.air else "header's air level"
    stated = "flat field" if scan.reference_frames.flats else stated
    found = f"The brightest part of the views is {mismatch.level:.2f} times the {stated}"
    if mismatch.certain and not scan.options.air:
        text = f"{found}, so each view is scaled to its own air. If that is not air, add --trust-flat."
        scan.remarks.append(Finding("air-rescaled", text))
        return True
    text = (
        f"{found}. If that is air, grey values are off: give the right --flat or --air. If not, add --trust-flat."
    )
    scan.remarks.append(Finding("air-mismatch", text))
    return False


@dataclass(frozen=True)
class AirLevel(ViewCorrection):
    """level: of the open beam. With none, each view's own is measured on the whole detector, whatever the crop."""

    name = "air-level"
    level: float | None
    ignores_zingers: bool
    _measured: dict[int, float] = field(default_factory=dict, compare=False)

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        if not holds_intensities(scan):
            return None
        level = stated_air(scan)
        if not scan.reference_frames.flats:
            air = scan.reference_frames.air
            source = f"{air:g}" if air else "the brightest part of each view, unless --air states it"
            scan.remarks.append(f"There is no flat field. Air is {source}.")
        if level and not scan.options.trust_flat and _is_surely_wrong(scan, level):
            level = None
        return cls(level, not scan.options.keep_zingers)

    def _measure(self, view: View, upstream: Upstream) -> float:
        rows = upstream.spread_rows(view, upstream.whole, _ROWS)
        if self.ignores_zingers:
            spots = np.zeros(rows.shape, dtype=bool)
            spots[bright_spots(rows, partial(air_level, rows))[:2]] = True
            if spots.any():
                rows = rows.copy()
                fill_in(rows, spots)
        return air_level(rows)

    def correct(self, view: View, upstream: Upstream) -> None:
        if self.level is None and view.index not in self._measured:
            self._measured[view.index] = self._measure(view, upstream)
        view.air = self.level or self._measured[view.index]
