"""Picks phantoms with as much fine and coarse detail as a real object has."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter1d

from lfbp_core import Geometry
from lfbp_core.support.arrays import spread_evenly
from lfbp_train.data.measuring import band_powers, peak_of
from lfbp_train.data.shapes import Shape, line_integrals
from lfbp_train.recipes.schema import Specimen

_CANDIDATES, _VIEWS, _ROWS = 12, 8, 12


def most_alike(
    draw: Callable[[], list[Shape]], specimen: Specimen, geometry: Geometry, blur: float | None = None
) -> list[Shape]:
    """Of some phantoms from `draw`, the one whose blurred views have the spectrum nearest the specimen's."""
    if not specimen.spectrum:
        return draw()
    few = geometry.select_views(spread_evenly(geometry.views, _VIEWS))
    rows = geometry.detector_shape[0]
    if rows > 4 * _ROWS:
        vectors = few.vectors.copy()
        vectors[:, 9:12] *= rows / _ROWS
        few = Geometry(few.beam, vectors, (_ROWS, few.detector_shape[1]), few.volume)

    def distance(shapes: list[Shape]) -> float:
        views = line_integrals(shapes, few)
        views = gaussian_filter1d(views, blur, mode="nearest") if blur else views
        if not (peak := peak_of(views)) > 0:  # a thin phantom can lie between the rays
            return np.inf
        spectrum = np.log(band_powers(views) / peak**2 + 1e-30)
        return float(
            sum((ours - theirs) ** 2 for ours, theirs in zip(spectrum, specimen.spectrum or (), strict=False))
        )

    return min((draw() for _ in range(_CANDIDATES)), key=distance)
