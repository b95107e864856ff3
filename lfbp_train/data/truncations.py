"""Which training objects reach past the volume, and how far."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from lfbp_core import Geometry
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import length
from lfbp_core.truncation.detection import Truncation, half_sizes, is_level
from lfbp_core.truncation.padding import padded_grid
from lfbp_train.data.phantoms import Region
from lfbp_train.recipes.schema import Recipe

_FITS = Truncation()
_WIDE = Truncation(lateral=True)
_TALL = Truncation(axial=True)
_BOTH = Truncation(True, True)
_WIDER = (1.2, 2.2)  # times the volume, in ordinary CT
_TALLER = 2.5
_CLEAR_OF_SOURCE = 0.6  # of its distance


def truncations_for(recipe: Recipe, geometry: Geometry, region: Region) -> tuple[Truncation, ...]:
    """The truncations that the training phantoms take in turn."""
    if recipe.data.phantom != "parts":
        return (_FITS,)
    if measured := recipe.data.specimen.overhang:
        truncation = Truncation(measured[0], measured[1] and not region.extruded)
        # An object that is only wider than the volume is in the view, as a filter with no passes always expects.
        return (truncation,) if region.bounded or _is_truncated(recipe, geometry) else (_FITS,)
    if region.plate:
        return _WIDE, _FITS, _WIDE
    # One linear filter would pay for truncated objects with the grey value of all others.
    if not recipe.filter.unrolled or not is_level(geometry):
        return (_FITS,)
    return (_FITS, _FITS, _FITS, _WIDE) if region.extruded else (_FITS, _TALL, _FITS, _TALL, _BOTH)


def _view_radius(geometry: Geometry) -> float:
    return float(np.median(pitch_at_origin(geometry)[:, 1])) * geometry.detector_shape[1] / 2


def _is_truncated(recipe: Recipe, geometry: Geometry) -> bool:
    return (recipe.data.specimen.radius or 0) > 0.95 * _view_radius(geometry)


def region_with(truncation: Truncation, region: Region, geometry: Geometry, rng: Generator) -> Region:
    if not truncation:
        return region
    halves = region.half_sizes.copy()
    if region.plate:
        halves[:2] = half_sizes(padded_grid(geometry, truncation).geometry.volume)[:2]
        return replace(region, half_sizes=halves, span=max(4 * _view_radius(geometry), 2 * halves.max()))
    if truncation.axial:
        halves[2] *= _TALLER
    if truncation.lateral:
        distance = float(length(geometry.vectors[:, :2]).min()) if geometry.beam == "cone" else np.inf
        wider = max(half_sizes(geometry.volume)[:2].min(), halves[:2].min()) * rng.uniform(*_WIDER)
        halves[:2] = min(wider, _CLEAR_OF_SOURCE * distance)
    return replace(region, half_sizes=halves)
