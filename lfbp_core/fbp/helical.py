"""The weights of helical FBP: which rays count for a slice, and how much.

A voxel of a helical scan is seen for a limited range of angles, which need not be whole turns. Each slice therefore
gets a smooth window over the direction of the rays, and the window's values for all rays along one line add up to
the same for every line (Kudo, Rodet, Noo and Defrise, 2004). The window holds only those directions from which the
detector sees the whole slice.
"""

import numpy as np

from lfbp_core.geometry.offset import half_fan, widening
from lfbp_core.geometry.orbit import TURN
from lfbp_core.geometry.travel import LEAST_TAPER, AxialTravel, rays_across
from lfbp_core.geometry.vectors import Geometry
from lfbp_core.support.arrays import Float32, Float64

_STEP = np.deg2rad(2)  # between the directions that are tried


def _rising(places: Float32) -> tuple[Float32, Float32]:
    """A smooth step from 0 to 1 as `places` do, and its slope. It is nearly straight, which keeps noise low."""
    centred = np.clip(2 * places - 1, -1, 1)
    fourth = np.square(np.square(centred))
    return 0.5 + centred * (5 - fourth) / 8, 1.25 * (1 - fourth)


class _OneWayWindow:
    """Directions are the azimuths from which rays come, in radians that do not wrap round, as in `AxialTravel`.

    period: the angle after which a line is measured again. An offset detector takes a full turn for that.
    """

    def __init__(self, geometry: Geometry, travel: AxialTravel) -> None:
        self.period = TURN if any(widening(geometry)) else np.pi
        self._travel = travel
        self._fans, self._depths = rays_across(half_fan(geometry))
        self._rises = bool(travel.middles[travel.angles.argmax()] > travel.middles[travel.angles.argmin()])
        self._directions, self._floors, self._ceilings = self._slices_in_view()

    def _slices_in_view(self) -> tuple[Float64, Float64, Float64]:
        """Directions in the order in which the views rise, and between which heights each sees whole slices."""
        travel = self._travel
        widest = self._fans[-1]
        depths = self._depths[..., None]
        order = np.argsort(travel.angles)
        first, last = travel.angles[order[[0, -1]]] + (widest, -widest)
        directions = np.linspace(first, max(first, last), 2 + int(max(0, last - first) / _STEP))
        levels, bottoms, tops = (
            np.interp(directions - self._fans[:, None], travel.angles[order], heights[order])
            for heights in (travel.levels, travel.bottoms, travel.tops)
        )
        way = 1 if self._rises else -1
        floors = (levels + (bottoms - levels) * depths).max(axis=(0, 1))[::way]
        ceilings = (levels + (tops - levels) * depths).min(axis=(0, 1))[::way]
        return directions[::way], np.maximum.accumulate(floors), np.minimum.accumulate(ceilings[::-1])[::-1]

    def _ends(self, heights: Float64) -> tuple[Float64, Float64]:
        """The smallest and the largest direction of each slice's window."""
        enters, leaves = (np.interp(heights, each, self._directions) for each in (self._ceilings, self._floors))
        return (enters, leaves) if self._rises else (leaves, enters)

    def __call__(self, directions: Float64, heights: Float64) -> tuple[Float32, Float32]:
        """The weights `(directions, heights)`, and their change per radian. They add up to 1 over whole turns."""
        starts, stops = (np.asarray(each - directions[0], np.float32) for each in self._ends(heights))
        tapers = np.maximum(stops - starts - np.float32(self.period), np.float32(LEAST_TAPER))
        angles = (directions - directions[0]).astype(np.float32)[:, None]
        (up, up_slope), (down, down_slope) = (_rising((angles - at) / tapers) for at in (starts, stops - tapers))
        gains = np.where(stops - starts > tapers, np.float32(TURN / self.period), np.float32(0))
        return (up - down) * gains, (up_slope - down_slope) * (gains / tapers)

    def _spare_heights(self) -> tuple[Float64, Float64]:
        """For each window of the least width that fits in the scan: the lowest and highest slice that it serves."""
        turned = np.abs(self._directions - self._directions[0])
        fits = turned + self.period + LEAST_TAPER <= turned[-1]
        return np.interp(turned[fits] + self.period + LEAST_TAPER, turned, self._floors), self._ceilings[fits]

    @property
    def complete(self) -> tuple[float, float] | None:
        """The heights between which slices get all their lines. None if there is a gap, or no such slice."""
        lows, highs = self._spare_heights()
        return (float(lows[0]), float(highs[-1])) if len(lows) and (lows <= highs).all() else None

    @property
    def least_turns(self) -> float:
        """That give one complete slice."""
        return float(self.period + LEAST_TAPER + 2 * self._fans[-1]) / TURN


class HelicalWindow:
    """The same for a helix that may turn back. A slice is shared between the passes that measure all of it."""

    def __init__(self, geometry: Geometry, travel: AxialTravel) -> None:
        self._passes = [_OneWayWindow(geometry, each) for each in travel.one_way()]
        self.period = self._passes[0].period
        self.least_turns = self._passes[0].least_turns
        self._ranges = np.array([each.complete or (np.inf, -np.inf) for each in self._passes])

    def __call__(self, directions: Float64, heights: Float64) -> tuple[Float32, Float32]:
        """The weights `(directions, heights)`, and their change per radian."""
        if not self._passes[1:]:
            return self._passes[0](directions, heights)
        beyond = np.maximum(np.maximum(self._ranges[:, :1] - heights, heights - self._ranges[:, 1:]), 0)
        counts = beyond == beyond.min(axis=0)
        shares = (counts / counts.sum(axis=0)).astype(np.float32)
        weights, slopes = np.einsum("ph,pwdh->wdh", shares, [each(directions, heights) for each in self._passes])
        return np.ascontiguousarray(weights), np.ascontiguousarray(slopes)

    @property
    def complete(self) -> tuple[float, float] | None:
        """The heights between which slices get all their lines, or None if no pass has any."""
        low, high = self._ranges[:, 0].min(), self._ranges[:, 1].max()
        return (float(low), float(high)) if low <= high else None
