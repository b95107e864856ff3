"""Ellipsoids, cylinders and boxes: their exact line integrals, and their voxels.

Neither uses a backend, so that training cannot flatter itself by inverting its own operator.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numba
import numpy as np
from numpy.typing import ArrayLike

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.support.arrays import Float32, Float64, Indices, binned
from lfbp_core.support.threads import parallel_map, shares

Form = Literal["ellipsoid", "cylinder", "box"]
_ROUND_AXES = {"ellipsoid": (1.0, 1.0, 1.0), "cylinder": (1.0, 1.0, 0.0), "box": (0.0, 0.0, 0.0)}
_CORNERS = np.array(list(product((-1.0, 1.0), repeat=3)))
_COARSE_PIXELS = 256 * 256
_Triple = tuple[float, float, float]
_compiled = numba.njit(nogil=True, error_model="numpy", fastmath=True)


@dataclass(frozen=True)
class Shape:
    """The unit form, mapped by `center + axes @ point` in (x, y, z). Where shapes overlap, values add."""

    form: Form
    center: Float64
    axes: Float64
    value: float

    def corners(self) -> Float64:
        return np.asarray(self.center + _CORNERS @ self.axes.T)

    def contains(self, points: Float64) -> bool:
        local = np.linalg.solve(self.axes, (points - self.center).T).T
        return bool(np.abs(local).max() <= 1 and (local**2 @ _ROUND_AXES[self.form]).max() <= 1)


def upright(form: Form, center: ArrayLike, half_sizes: ArrayLike, value: float, turn: float = 0) -> Shape:
    """A shape turned about z by `turn` radians."""
    cos, sin = np.cos(turn), np.sin(turn)
    rotation = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
    return Shape(form, np.array(center, dtype=np.float64), rotation * np.array(half_sizes), value)


@numba.njit(error_model="numpy", fastmath=True, inline="always")  # type: ignore[untyped-decorator]
def _crossing(start: _Triple, step: _Triple, curved: _Triple) -> tuple[float, float]:
    """The values of t between which `start + t * step` is inside the unit form."""
    enter, leave, a, b, c = -1e30, 1e30, 1e-40, 0.0, -1.0
    for position, pace, bend in (
        (start[0], step[0], curved[0]),
        (start[1], step[1], curved[1]),
        (start[2], step[2], curved[2]),
    ):
        inverse = 1 / (pace if abs(pace) > 1e-20 else 1e-20)
        enter = max(enter, -position * inverse - abs(inverse))
        leave = min(leave, -position * inverse + abs(inverse))
        a, b, c = a + bend * pace * pace, b + bend * position * pace, c + bend * position * position
    half = np.sqrt(max(b * b - a * c, 0.0))
    return max(enter, (-b - half) / a), min(leave, (-b + half) / a)


@_compiled  # type: ignore[untyped-decorator]
def _add_chords(view: Float64, rays: Float64, boxes: Indices, curves: Float64, values: Float64) -> None:
    """`rays` is (shapes, 2, 3, 3): start and step in each shape's frame, as (first, per row, per column)."""
    for shape in range(len(values)):
        curved, value = (curves[shape, 0], curves[shape, 1], curves[shape, 2]), values[shape]
        s, d = rays[shape, 0], rays[shape, 1]
        sx, sy, sz, dx, dy, dz = s[2, 0], s[2, 1], s[2, 2], d[2, 0], d[2, 1], d[2, 2]
        left = boxes[shape, 2]
        for row in range(boxes[shape, 0], boxes[shape, 1]):
            x, y, z = s[0, 0] + row * s[1, 0], s[0, 1] + row * s[1, 1], s[0, 2] + row * s[1, 2]
            u, v, w = d[0, 0] + row * d[1, 0], d[0, 1] + row * d[1, 1], d[0, 2] + row * d[1, 2]
            line = view[row, left : boxes[shape, 3]]
            for at in range(len(line)):
                n = float(left + at)
                start, step = (x + n * sx, y + n * sy, z + n * sz), (u + n * dx, v + n * dy, w + n * dz)
                enter, leave = _crossing(start, step, curved)
                line[at] += value * max(leave - enter, 0.0)


def _pixel_boxes(corners: Float64, matrix: Float64, shape: tuple[int, int]) -> Indices:
    """`(shapes, 4)`: the rows, then the columns, between which each shape's shadow lies."""
    shadows = corners @ matrix[:, :3].T + matrix[:, 3]
    ahead = (shadows[:, :, 2].min(axis=1) > 1e-6)[:, None]
    pixels = shadows[:, :, 1::-1] / np.maximum(shadows[:, :, 2:], 1e-6)
    low = np.where(ahead, np.clip(np.floor(pixels.min(axis=1)), 0, shape), 0)
    high = np.where(ahead, np.clip(np.ceil(pixels.max(axis=1)) + 1, 0, shape), shape)
    return np.stack([low[:, 0], high[:, 0], low[:, 1], high[:, 1]], axis=1).astype(np.int64)


def _tables(shapes: Sequence[Shape]) -> tuple[Float64, Float64, Float64, Float64, Float64]:
    """Centres, inverse axes, corners, round axes and values."""
    return (
        np.array([shape.center for shape in shapes]),
        np.linalg.inv([shape.axes for shape in shapes]),
        np.array([shape.corners() for shape in shapes]),
        np.array([_ROUND_AXES[shape.form] for shape in shapes]),
        np.array([shape.value for shape in shapes], dtype=np.float64),
    )


def line_integrals(shapes: Sequence[Shape], geometry: Geometry) -> Float32:
    """`(views, rows, columns)`. A pixel averages several rays, unless it is tiny beside the objects."""
    height, width = geometry.detector_shape
    fine = (1, 3) if height == 1 else (2, 2) if height * width <= _COARSE_PIXELS else (1, 1)
    rows, columns = height * fine[0], width * fine[1]
    vectors = geometry.vectors / np.repeat([1, 1, fine[1], fine[0]], 3)
    sampled = Geometry(geometry.beam, vectors, (rows, columns), geometry.volume)
    centers, inverses, corners, curves, values = _tables(shapes)
    result = np.empty(geometry.projection_shape, dtype=np.float32)
    row, column = np.arange(rows)[:, None], np.arange(columns)

    def fill(views: slice) -> None:
        for view in range(views.start, views.stop):
            source, middle, across, down = vectors[view].reshape(4, 3)
            pixels = np.stack([middle - down * (rows - 1) / 2 - across * (columns - 1) / 2, down, across])
            fixed = np.outer((1, 0, 0), source)
            start, step = (pixels, fixed) if geometry.beam == "parallel" else (fixed, pixels - fixed)
            rays = np.stack([start, step])[None] @ inverses.transpose(0, 2, 1)[:, None]
            rays[:, 0, 0] -= (inverses @ centers[:, :, None])[:, :, 0]
            chords = np.zeros((rows, columns))
            _add_chords(
                chords, rays, _pixel_boxes(corners, sampled.matrices[view], (rows, columns)), curves, values
            )
            gram = step @ step.T
            by_row = gram[0, 0] + row * (2 * gram[0, 1] + row * gram[1, 1])
            chords *= np.sqrt(by_row + column * (2 * (gram[0, 2] + row * gram[1, 2]) + column * gram[2, 2]))
            result[view] = binned(chords, *fine)

    parallel_map(fill, shares(geometry.views, 1))
    return result


@_compiled  # type: ignore[untyped-decorator]
def _add_coverage(volume: Float32, frame: Float64, box: Indices, curved: _Triple, value: float, fine: int) -> None:
    """Cover voxels exactly along x, on `fine` lines each way in y and z. `frame` takes (x, y, z, 1) to the form."""
    layers = fine if len(volume) > 1 else 1
    step, share = (frame[0, 0], frame[1, 0], frame[2, 0]), value / (fine * layers)
    for layer in range(box[0] * layers, box[1] * layers):
        for line in range(box[2] * fine, box[3] * fine):
            y, z = (line + 0.5) / fine, (layer + 0.5) / layers
            start = (
                frame[0, 1] * y + frame[0, 2] * z + frame[0, 3],
                frame[1, 1] * y + frame[1, 2] * z + frame[1, 3],
                frame[2, 1] * y + frame[2, 2] * z + frame[2, 3],
            )
            enter, leave = _crossing(start, step, curved)
            enter, leave = max(enter, 0.0), min(leave, volume.shape[2])
            if leave > enter:
                first = int(enter)
                voxels = volume[layer // layers, line // fine, first : int(np.ceil(leave))]
                for x in range(len(voxels)):
                    voxels[x] += share * (min(leave, first + x + 1.0) - max(enter, first + x))


def voxelise(shapes: Sequence[Shape], grid: VolumeGrid) -> Float32:
    """`(z, y, x)`: the mean value within each voxel."""
    volume = np.zeros(grid.shape, dtype=np.float32)
    size = np.array(grid.voxel_size[::-1])
    origin = np.array(grid.center[::-1]) - size * grid.shape[::-1] / 2
    for center, inverse, corners, curved, value in zip(*_tables(shapes), strict=True):
        frame = np.column_stack([inverse * size, inverse @ (origin - center)])
        places = ((corners - origin) / size)[:, :0:-1]
        low, high = (np.clip(end, 0, grid.shape[:2]) for end in (np.floor(places.min(0)), np.ceil(places.max(0))))
        box = np.array([low[0], high[0], low[1], high[1]], dtype=np.int64)
        _add_coverage(volume, frame, box, tuple(curved), value, 8 if grid.shape[0] == 1 else 3)
    return volume
