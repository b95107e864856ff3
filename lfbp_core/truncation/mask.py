"""The mask of rays that stay inside the padded grid.

On each view these rays fill a polygon, whose sides are the projections of the grid's edges.
"""

from dataclasses import dataclass

import numpy as np

from lfbp_core.geometry.vectors import Geometry
from lfbp_core.support.arrays import Float32, Float64, Indices, dot
from lfbp_core.support.threads import parallel_map, shares

FADE = 4.0  # pixels; a sharp border would ring through the filters


@dataclass(frozen=True)
class RayMask:
    """`lines` is (views, n, 3). Times (column, row, 1), each gives a pixel's distance inside one border."""

    lines: Float64
    detector_shape: tuple[int, int]

    def weights(self, view: int) -> Float32:
        """From 0 to 1, broadcastable to (rows, columns)."""
        rows, columns = (np.arange(side, dtype=np.float32) for side in self.detector_shape)
        corners = np.array([(column, row, 1) for column in columns[[0, -1]] for row in rows[[0, -1]]])
        result = np.ones((1, 1), dtype=np.float32)
        for line in self.lines[view][(self.lines[view] @ corners.T).min(axis=1) < FADE]:
            across, down, offset = (line / FADE).astype(np.float32)
            inside = (down * rows + offset if abs(down) > 1e-7 else offset[None])[:, None]
            result = np.minimum(result, inside + across * columns if abs(across) > 1e-7 else inside)
        return np.maximum(result, 0, out=result)

    def apply(self, views: Float32, indices: Indices) -> None:
        """Multiply `views` (n, rows, columns) by their weights, in place."""

        def weigh(run: slice) -> None:
            for view, index in zip(views[run], indices[run], strict=True):
                view *= self.weights(index)

        parallel_map(weigh, shares(len(views), 1))

    def stacked(self) -> Float32:
        """The weights of all views, (views, rows, columns)."""
        return np.stack(
            [np.broadcast_to(self.weights(view), self.detector_shape) for view in range(len(self.lines))]
        )


def shadow_of_edge(geometry: Geometry, start: Float64, end: Float64, inside: Float64) -> Float64:
    """`(views, 3)`: the detector line through the projections of two points. It is positive on the side of a third.

    Each point is (x, y, z), for all views or for each.
    """

    def shadow(point: Float64) -> Float64:
        return np.asarray(
            np.einsum("vij,vj->vi", geometry.matrices[..., :3], np.broadcast_to(point, (geometry.views, 3)))
            + geometry.matrices[..., 3]
        )

    lines = np.cross(shadow(start), shadow(end))
    scales = np.sign(dot(lines, shadow(inside))) / np.maximum(np.hypot(lines[:, 0], lines[:, 1]), 1e-300)
    return np.asarray(lines * scales[:, None])


def detector_borders(geometry: Geometry, *, rows: bool, columns: bool) -> list[Float64]:
    """Lines along the detector's own borders, beyond which the residual is unknown."""
    height, width = geometry.detector_shape
    lines = [(1, 0, 1), (-1, 0, width)] if columns else []
    if rows:
        lines += [(0, 1, 1), (0, -1, height)]
    return [np.tile(np.array(line, dtype=np.float64), (geometry.views, 1)) for line in lines]
