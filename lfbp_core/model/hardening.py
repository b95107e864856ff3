"""A correction of beam hardening and scatter, as a model or a calibration stores it.

With y a line integral less `air`, T = exp(-y), and G_w a Gaussian blur whose deviation is w times the view's width:

    corrected = curve(y) + (sum of s G_w(1 - T) over `scatter` + sum of g (G_w(T) - T) over `glare`) / T

To first order, the sums subtract the part's scatter and the detector's veiling glare from T. Past the curve's last
point they stop growing, so that a starved ray stays finite.
"""

from functools import lru_cache
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from lfbp_core.support.arrays import Float32, binned, ceil_div, enlarged
from lfbp_core.support.schema import Number, Schema

_BLOCKS = 48  # across a view; blurs are worked out on so coarse a copy
_FAR = 1e4  # line integrals, to which the curve's ends are continued
_BRIGHTEST = 1.0  # a ray that is brighter than air by more than this, as a line integral, is a fault
_Terms = tuple[tuple[Annotated[Number, Field(ge=0.01)], Annotated[Number, Field(ge=0)]], ...]  # (width, weight)


def transmission_of(lines: Float32) -> Float32:
    return np.exp(-np.maximum(lines, np.float32(-_BRIGHTEST)))


@lru_cache(32)
def _gaussian(count: int, width: float) -> Float32:
    """`(count, count)`: a Gaussian mean over the places that exist."""
    weights = np.exp(-0.5 * (np.subtract.outer(range(count), range(count)) / width) ** 2)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True), dtype=np.float32)


def blurred(view: Float32, terms: _Terms) -> Float32:
    """The sum of `weight * G_width(view)` over the terms, for a view (rows, columns)."""
    block = ceil_div(view.shape[1], _BLOCKS)
    coarse = binned(view, *(min(side, block) for side in view.shape))
    total = np.zeros_like(coarse)
    for width, weight in terms:
        down, across = (_gaussian(count, width * view.shape[1] / block) for count in coarse.shape)
        total += np.float32(weight) * down @ coarse @ across.T
    return enlarged(total, view.shape, block)


class Hardening(Schema):
    """curve: points (measured, corrected), joined by straight lines."""

    air: Number = 0.0
    curve: Annotated[tuple[tuple[Number, Number], ...], Field(min_length=2)]
    scatter: _Terms = ()
    glare: _Terms = ()

    @model_validator(mode="after")
    def _rises(self) -> Self:
        if not (np.diff(self.curve, axis=0) > 0).all() or not 0 < self.curve[-1][0] < 50:
            raise ValueError("each point of the curve must be above the one before, up to a line integral below 50")
        return self

    def along_curve(self, lines: Float32) -> Float32:
        points = np.array(self.curve)
        first, last = (points[at + 1] - points[at] for at in (0, -2))
        points = np.vstack([points[0] - _FAR * first / first[0], points, points[-1] + _FAR * last / last[0]])
        return np.interp(lines, *points.T).astype(np.float32)

    def corrected(self, view: Float32) -> Float32:
        """From the line integrals of one view (rows, columns)."""
        lines = view - np.float32(self.air)
        result = self.along_curve(lines)
        if self.scatter or self.glare:
            passed = transmission_of(lines)
            stray = blurred(passed, (*self.glare, *((width, -weight) for width, weight in self.scatter)))
            stray += np.float32(sum(weight for _, weight in self.scatter))
            stray -= np.float32(sum(weight for _, weight in self.glare)) * passed
            result += stray / np.maximum(passed, np.float32(np.exp(-self.curve[-1][0])))
        return result
