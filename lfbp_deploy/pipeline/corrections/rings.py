"""Ring removal after Vo, Atwood and Drakopoulos (2018), by Algotom: dead, wide and then narrow stripes."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.vectors import origin_pixels, pixels_per_length
from lfbp_core.support.arrays import Array, Float32, dilated
from lfbp_deploy.pipeline.correction import SinogramCorrection
from lfbp_deploy.pipeline.corrections.filling import fill_in
from lfbp_deploy.pipeline.evidence import Evidence

_DEVIATIONS, _SMOOTHED_VIEWS = 3.0, 10  # Algotom's defaults
_TWIN_WINDOW, _TWIN_STANDS_OUT = 7, 2.0  # the columns that are compared, and their RMS over the usual one


def _flicker(sinogram: Float32, width: int) -> Float32:
    """How much each column varies from view to view, relative to its neighbours. A dead column hardly varies."""
    from scipy import ndimage

    changes = np.abs(sinogram - ndimage.uniform_filter1d(sinogram, _SMOOTHED_VIEWS, axis=0)).sum(axis=0)
    usual = ndimage.median_filter(changes, width)
    return np.asarray(changes / np.where(usual > 0, usual, max(usual.mean(), 1e-30)))


def _axis_column(geometry: Geometry, row: int) -> float:
    """Where the rotation axis crosses a row of the detector, which may be rolled."""
    own_row, column = origin_pixels(geometry)[0]
    down, across = pixels_per_length(geometry)[0, :, 2]
    return float(column + (row - own_row) * across / down if abs(down) > abs(across) else column)


def _has_twin(stripes: Float32, axis: float) -> Array:
    """Which columns' `stripes` appear again at the same distance on the other side of the axis.

    A round wall about the axis leaves such a pair, and a faulty pixel does not.
    """
    columns = np.arange(len(stripes))
    window = np.ones(_TWIN_WINDOW)
    own = np.convolve(np.pad(stripes, 1), (0.25, 0.5, 0.25), "valid")
    other = np.interp(2 * axis - columns, columns, own, 0, 0)
    shared, energy = (
        np.convolve(np.pad(each, _TWIN_WINDOW // 2), window, "valid")
        for each in (own * other, (own**2 + other**2) / 2)
    )
    stands_out = shared > _TWIN_STANDS_OUT**2 * np.median(energy)
    return np.asarray(stands_out & (shared > energy / 2) & (np.abs(columns - axis) > _TWIN_WINDOW))


@dataclass(frozen=True)
class Rings(SinogramCorrection):
    """`strength` widens the filters, and lowers the threshold for a stripe."""

    name = "rings"
    strength: float

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        return cls(scan.options.rings) if scan.options.rings else None

    def _width(self, usual: int, least: int, columns: int) -> int:
        """Of a filter, from Algotom's `usual` one, which suits about 2000 columns."""
        wanted = int(self.strength * max(least, round(usual * columns / 2000)))
        return min(wanted, max(least, columns // 2)) | 1

    def _without_wide_stripes(self, sinogram: Float32) -> Float32:
        from algotom.prep.removal import remove_large_stripe
        from algotom.util.utility import detect_stripe

        columns = sinogram.shape[1]
        width = self._width(51, 21, columns)
        deviations = max(1.5, _DEVIATIONS / self.strength)
        # Algotom's own step for dead stripes fits a spline, whose cost grows as the square of the views.
        dead = dilated(detect_stripe(_flicker(sinogram, width), deviations) > 0, 1)
        dead[:2] = dead[-2:] = False
        repaired = sinogram.copy()
        if dead.sum() < columns // 3:
            fill_in(repaired, np.broadcast_to(dead, sinogram.shape))
        return np.asarray(remove_large_stripe(repaired, deviations, width))

    def correct(self, sinogram: Float32, row: int, geometry: Geometry) -> Float32:
        from algotom.prep.removal import remove_stripe_based_sorting

        # Algotom divides by local means, so it needs transmissions. Scaled, they cannot underflow in any unit.
        scale = max(1.0, float(sinogram.max()) / 5)
        cleaned = np.exp(-sinogram / scale)
        with suppress(ValueError):  # the search for wide stripes needs noise, which a blank or clipped row lacks
            cleaned = self._without_wide_stripes(cleaned)
        cleaned = remove_stripe_based_sorting(cleaned, self._width(21, 7, sinogram.shape[1]))
        usable = np.isfinite(cleaned) & (cleaned > 0)
        stripes = np.zeros_like(sinogram)
        stripes[usable] = sinogram[usable] + scale * np.log(cleaned[usable])
        stripes[:, _has_twin(stripes.mean(axis=0), _axis_column(geometry, row))] = 0
        return sinogram - stripes
