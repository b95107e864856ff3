"""Zingers: bright spots where a stray photon hit the sensor in one view.

A hole seen end-on is a bright spot too. But the sum of the line integrals does not change as the object turns, so
the views beside it hold the same hole, moved or smeared. A zinger adds light that they lack.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from lfbp_core.support.arrays import Array, Indices
from lfbp_core.support.threads import chunks
from lfbp_deploy.pipeline.correction import Needs, ViewCorrection
from lfbp_deploy.pipeline.corrections.bright_spots import NOISE_ROWS, RING_RADIUS, bright_spots
from lfbp_deploy.pipeline.corrections.filling import fill_in
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

ZINGERS = "zingers"
_TRACE = 0.25  # of the spot's contrast, as a line integral
_LARGEST_WINDOW = 2048  # pixels; the sum of more is too noisy to tell
_PIXELS_AT_ONCE = 2**17


def _windows(image: Array, row: Indices, column: Indices, halves: tuple[int, int]) -> Array:
    """(spots, pixels): those around each spot. At the detector's edge the window moves inwards."""
    sides = [min(2 * half + 1, side) for half, side in zip(halves, image.shape, strict=True)]
    corners = (
        np.clip(at - half, 0, whole - side)
        for at, half, whole, side in zip((row, column), halves, image.shape, sides, strict=True)
    )
    return np.asarray(np.lib.stride_tricks.sliding_window_view(image, sides)[tuple(corners)].reshape(len(row), -1))


def _verdicts(near: list[Array], wide: list[Array], air: float | None) -> tuple[Array, Array]:
    """Two flags for each spot: it is surely a zinger, and it is surely a feature of the object.

    A zinger adds light that the neighbouring views lack, and a feature only moves its light.
    near, wide: `_windows` of the view, of the view with its spots filled in, and of each neighbour.
    """
    own, repaired, *others = near
    gain, around = (np.log(each[0]) - np.mean(np.log(each[2:]), axis=0) for each in (near, wide))
    flicker = np.median(around, axis=1, keepdims=True)
    light = np.log(own / repaired).sum(axis=1)
    new = (gain - flicker).sum(axis=1)
    noise = 1.5 * np.median(np.abs(around - flicker), axis=1) * np.sqrt(gain.shape[1])
    moves = (np.abs(new) < light / 3) & (light > 3 * noise)
    if air is not None:  # only refraction outshines air, and it does so in the next views too
        peaks = np.min([other.max(axis=1) for other in others], axis=0)
        moves &= (peaks - air > (own.max(axis=1) - air) / 2) & (len(others) > 1)
    # A hole as thin as a pixel is sampled too coarsely for its sum to hold, but leaves a peak in both neighbours.
    own_peak, *traces = ((each / repaired).max(axis=1) for each in (own, *others))
    is_alone = np.min(traces, axis=0) < own_peak**_TRACE
    return (new > np.maximum(light / 2, 2 * noise)) & is_alone, moves


@dataclass(frozen=True)
class Zingers(ViewCorrection):
    """Where the neighbouring views leave it open, only a spot that is brighter than air is a zinger."""

    name = "zingers"
    air_is_stated: bool

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        if not holds_intensities(scan) or scan.options.keep_zingers:
            return None
        return cls(bool(scan.reference_frames.flats or scan.reference_frames.air))

    @property
    def needs(self) -> Needs:
        return Needs(halo=RING_RADIUS + 1, neighbours=True)

    def correct(self, view: View, upstream: Upstream) -> None:
        values = view.values
        for_noise = upstream.spread_rows(view, (upstream.kept[0], view.region[1]), NOISE_ROWS)
        row, column, above_air = bright_spots(values, partial(float, view.air), for_noise)
        if not len(row):
            return
        flags = np.zeros(values.shape, dtype=bool)
        flags[row, column] = True
        rows, columns = upstream.reach(view)
        columns += RING_RADIUS
        area = min(2 * rows + 1, len(values)) * (4 * columns + 1)
        others = upstream.neighbours(view) if area <= _LARGEST_WINDOW else []
        is_zinger = above_air.copy()
        if others:
            repaired = values.copy()
            fill_in(repaired, flags)
            images = [values, repaired, *(other.values for other in others)]
            for part in chunks(len(row), _PIXELS_AT_ONCE // area):
                near = [_windows(image, row[part], column[part], (rows, columns)) for image in images]
                wide = [_windows(image, row[part], column[part], (rows, 2 * columns)) for image in images]
                is_new, moves = _verdicts(near, wide, view.air if self.air_is_stated else None)
                is_zinger[part] = np.where(above_air[part], ~moves, is_new)
        flags[row, column] = is_zinger
        if is_zinger.any():
            fill_in(values, flags)
            view.repairs[ZINGERS] = int(is_zinger.sum())
