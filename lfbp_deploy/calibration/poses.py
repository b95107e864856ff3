"""Where one of several stacked scans lies."""

from typing import NamedTuple

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float64


class Pose(NamedTuple):
    """Takes a scan's own coordinates to the stack's: a turn about z in degrees, and then a move."""

    turn: float = 0.0
    x: float = 0.0
    y: float = 0.0
    z: float = 0.0

    def _turned(self, points: Float64) -> Float64:
        cos, sin = np.cos(np.deg2rad(self.turn)), np.sin(np.deg2rad(self.turn))
        return np.asarray(points @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]))

    def vectors_of(self, geometry: Geometry) -> Float64:
        vectors = self._turned(geometry.vectors.reshape(-1, 4, 3))
        vectors[:, 0 if geometry.beam == "cone" else 1 : 2] += self[1:]
        return vectors.reshape(-1, 12)

    def after(self, inner: "Pose") -> "Pose":
        x, y, z = (self._turned(np.array(inner[1:])) + self[1:]).tolist()
        return Pose(self.turn + inner.turn, x, y, z)
