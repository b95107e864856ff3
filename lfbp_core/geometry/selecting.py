"""Which views count for a voxel. In a helical or a stacked scan, that is only some of them."""

import math

import numpy as np

from lfbp_core.geometry.vectors import Geometry, axial_travel_of, heights_seen, rows_reached
from lfbp_core.support.arrays import Indices


def views_per_turn(geometry: Geometry) -> float:
    """In a turn of a helix, or in one stacked circle. Any other scan counts as one turn."""
    if (travel := axial_travel_of(geometry)) is None:
        return geometry.views
    return geometry.views / len(travel.parts) if travel.parts else round((geometry.views - 1) / travel.turns, 6)


def views_per_voxel(geometry: Geometry) -> float:
    """How many views see a typical voxel, which sets its noise."""
    travel = axial_travel_of(geometry)
    if travel is None or travel.parts:
        return views_per_turn(geometry)
    return geometry.views * min(1.0, travel.view_height / travel.rise)


def spread_views(geometry: Geometry, most: int) -> Indices:
    """Every k-th view, with k just large enough to leave at most `most` in a turn."""
    return np.arange(0, geometry.views, math.ceil(views_per_turn(geometry) / most))


def views_needed(geometry: Geometry) -> Indices:
    """Views that give the volume just as all would: a stretch of a helix, or two or more whole circles."""
    if (travel := axial_travel_of(geometry)) is None:
        return np.arange(geometry.views)
    lowest, highest = heights_seen(geometry, geometry.volume).T
    heights = geometry.volume.coordinates()[0]
    distances = np.maximum(lowest - heights[-1], heights[0] - highest) - geometry.volume.voxel_size[0]
    if not travel.parts:
        return np.flatnonzero(distances < max(0, distances.min() + travel.view_height / 2) + travel.view_height / 8)
    nearest = np.array([distances[part].min() for part in travel.parts])
    kept = np.flatnonzero(nearest <= max(0, np.sort(nearest)[1]))
    return np.sort(np.concatenate([travel.parts[number] for number in kept]))


def rows_needed(geometry: Geometry, spare: int = 0) -> slice:
    """The same for the detector's rows, with some to `spare` on each side."""
    rows = geometry.detector_shape[0]
    reached = slice(0, rows) if axial_travel_of(geometry) else rows_reached(geometry)
    return slice(max(0, reached.start - spare), min(rows, reached.stop + spare))
