"""Weights for each voxel and view, as a helical scan needs: a table of ray directions by slices."""

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Array, Float32, Float64

from ._jit import inline
from ._layout import index_to_world
from ._simd import LANES, Vector, clamp, lane_numbers, truncate
from ._tiles import Triple, coordinate

# The table, each row's first and stop slice with any weight, each view's `_fans` and its row, and rows per radian.
Weights = tuple[Float32, Array, Float64, Float64, float]


def _fans(geometry: Geometry) -> Float64:
    """`(views, 2, 4)`: two linear functions of a voxel's index, whose ratio is the tangent of its fan angle."""
    x, y, zeros = geometry.vectors[:, 0], geometry.vectors[:, 1], np.zeros(geometry.views)
    if geometry.beam == "parallel":
        return np.tile([[0.0, 0, 0, 0], [0, 0, 0, 1]], (geometry.views, 1, 1))
    forms = np.array([[y, -x, zeros, zeros], [-x, -y, zeros, x * x + y * y]]) / (x * x + y * y)
    return np.ascontiguousarray(forms.transpose(2, 0, 1) @ index_to_world(geometry))


def laid_out(given: tuple[Float32, Float64, float], geometry: Geometry) -> Weights:
    """`given` is as `WeighingEngine` states it."""
    table, places, per_radian = given
    depth = geometry.volume.shape[0]
    if table.ndim != 2 or table.shape[1] != depth or not len(table) or places.shape != (geometry.views,):
        raise ValueError("The weights do not fit the geometry.")  # the kernels check no bounds
    padded, counted = np.zeros((len(table), depth + LANES), dtype=np.float32), table != 0
    padded[:, :depth] = table
    spans = np.stack([counted.argmax(axis=1), (depth - counted[:, ::-1].argmax(axis=1)) * counted.any(axis=1)], 1)
    return padded, spans, _fans(geometry), np.array(places, dtype=np.float64), float(per_radian)


def of_views(weights: Weights | None, views: slice) -> Weights | None:
    return weights and (*weights[:2], weights[2][views], weights[3][views], weights[4])


@inline
def table_rows(weights: Weights, view: int, voxel: Triple) -> Vector:
    """The rows of the table for `LANES` voxels along x, from that one on."""
    (table, _, fans, places, per_radian), lanes = weights, lane_numbers()
    aside = lanes * fans[view, 0, 0] + coordinate(fans, view, 0, voxel)
    slope = aside / (lanes * fans[view, 1, 0] + coordinate(fans, view, 1, voxel))
    square = slope * slope
    angle = slope * (square * 4 + 15) / (square * 9 + 15)  # a Pade arctangent, within 0.02 degrees up to 30
    return truncate(clamp(angle * per_radian + (places[view] + 0.5), len(table) - 1))
