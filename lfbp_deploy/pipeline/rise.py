"""Checks that a helix rises in the direction that its geometry states. The wrong one smears every slice."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.vectors import axial_travel_of
from lfbp_core.support.messages import Finding
from lfbp_core.truncation.silhouette import ReadViews

_PAIRS, _APART = 12, 0.2  # views are compared with those that lie this many detector heights further on
_CLEARLY = 3.0  # times the squared difference


def why_inverted(geometry: Geometry, read: ReadViews) -> Finding | None:
    """A finding, if the shadows move the other way. The sum along a row hardly changes as the part turns."""
    travel = axial_travel_of(geometry)
    if travel is None or travel.parts:
        return None
    rows = geometry.detector_shape[0]
    middles = travel.middles
    up = int(np.sign(geometry.vectors[0, 11]))
    stated = 0.0
    opposite = 0.0
    for height in np.linspace(middles.min(), middles.max() - _APART * travel.view_height, _PAIRS):
        pair = np.array([np.abs(middles - height - way * _APART * travel.view_height).argmin() for way in (0, 1)])
        shift = round(np.ptp(middles[pair]) / travel.view_height * rows)
        if 0 < shift < rows - 1:
            lower, upper = read(pair).mean(axis=2, dtype=np.float64)[:, ::up]
            stated += float(np.var(lower[shift:] - upper[:-shift]))
            opposite += float(np.var(lower[:-shift] - upper[shift:]))
    if stated <= _CLEARLY * opposite:
        return None
    feed = geometry.description.get("feed")
    remedy = f"Give --set feed={-feed:g}." if feed else "Negate the heights in its vectors."
    text = f"The part moves along the axis the other way than the geometry states, which smears it. {remedy}"
    return Finding("reversed-feed", text)
