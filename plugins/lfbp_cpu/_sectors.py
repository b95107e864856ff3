"""The geometry of two-stage back-projection, for a circular orbit about z.

The turn is cut into sectors of at most 15 degrees. Each has a plane through the axis that faces its middle source.

1. Each view is resampled on to its sector's plane (`_rectify`).
2. The sector's views are back-projected on to a few planes that are parallel to that one (`_planes`). From so
   narrow a range of angles, the image changes slowly with depth, so these planes can be five voxels apart. Each
   view only has to be shifted sideways and added.
3. Each voxel is interpolated between the two nearest planes.

This is factorised back-projection (Yegulalp, 1999), on rectified views. Take a point at s across the plane, t
behind it and z above the source. The middle source sees it on the plane at (U, V) = m (s, z). Here
m = 1 / (1 + c t), and c is one over the source's distance. The planes are evenly spaced in T = m t. A source that
is seen at a slope d, and whose c is larger by e, sees the point at (U - d T, V) / (1 + e T). The change in V is
ignored, which is what limits a sector's width in a wide cone.

Sectors and grids are fixed in space, so the result does not depend on how views or slices are grouped.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float64, Indices, ceil_div, length

from ._layout import index_to_world

OVERSAMPLING = 1.5  # columns of a plane in a pixel
PLANE_SHIFT = 0.62  # pixels by which a sector's outermost view moves from one plane to the next
BORDER = 9  # columns of zeros on each side of a rectified view: as many as one shift-and-add reads
_LEAST_SECTORS, _MOST_SECTORS = 24, 3600  # only an orbit that is unsuited anyway would need more
_MOST_BLUR = 0.35  # pixels along z, at the top corners of the field of view
_MOST_ROLL = np.deg2rad(2)
_NEAREST = 0.5  # of the source's distance from the axis, so m is from 2 / 3 to 2
_TALLEST_ROW = 1.25  # voxels; at any such m, a vector of rows then lies within two vectors of voxels


def _pixel_sizes(geometry: Geometry) -> Float64:
    """`(views, 2)`: the height and the width of a pixel at the axis."""
    steps = geometry.vectors[:, 6:].reshape(-1, 2, 3)[:, ::-1]
    return np.asarray(length(steps) / np.reshape(geometry.magnification, (-1, 1)))


def _on_plane(homographies: Float64, points: Float64) -> Float64:
    """`(views, 2, points)`: the images of `points` `(3, points)`."""
    images = homographies @ points
    return np.asarray(images[:, :2] / images[:, 2:])


class Division:
    """How a scan is divided into sectors. Lengths are in the geometry's unit.

    count: of sectors in a turn, by default as many as the cone needs.
    numbers: each view's sector. axes: `(views, 2, 2)`, the directions of s and t there.
    slopes, excesses: each view's d and e. convergence: c.
    """

    @np.errstate(all="ignore")  # for a geometry that is unsuited
    def __init__(self, geometry: Geometry, count: int | None = None) -> None:
        self.geometry = geometry
        sources = geometry.vectors[:, :3]
        is_cone = geometry.beam == "cone"
        self.row, self.column = np.median(_pixel_sizes(geometry), axis=0).tolist()
        self.level = float(np.median(sources[:, 2])) if is_cone else 0.0
        radius = np.median(length(sources[:, :2])) if is_cone else np.inf
        axis = _on_plane(geometry.matrices, np.array([[0], [0], [self.level], [1.0]]))[..., 0]
        self.axis_column, self.axis_row = np.median(axis, axis=0).tolist()
        rows, columns = geometry.detector_shape
        half_width = max(self.axis_column, columns - 1 - self.axis_column) * self.column
        self.half_width = half_width
        self._reach = half_width * max(half_width / self.column, abs(self.axis_row), abs(rows - self.axis_row))
        needed = 2 * np.ceil(np.pi * np.sqrt(self._reach / (12 * _MOST_BLUR * radius)))
        count = count or max(_LEAST_SECTORS, int(np.fmin(needed, _MOST_SECTORS)))
        self.count = count
        self.span = 2 * np.pi / count
        ahead = -sources[:, :2] if is_cone else sources[:, :2]
        # The small turn keeps round angles off the borders. Opposite parallel views share a sector.
        turns = np.floor((np.arctan2(ahead[:, 1], ahead[:, 0]) + 1e-3) / self.span).astype(np.int64)
        self.numbers: Indices = turns % (count if is_cone else count // 2)
        cos, sin = (part((self.numbers + 0.5) * self.span) for part in (np.cos, np.sin))
        self.axes = np.array([[-sin, cos], [cos, sin]]).transpose(2, 0, 1)
        aside, behind = (self.axes @ sources[:, :2, None])[..., 0].T
        self.convergence = (1 + self.span**2 / 24) / radius
        self.slopes, self.excesses = aside / behind, -is_cone / behind - self.convergence

    @property
    def pitches(self) -> tuple[float, float, float]:
        """Of the planes' grid, along U, T and V."""
        height = min(self.row, _TALLEST_ROW * self.geometry.volume.voxel_size[0])
        return self.column / OVERSAMPLING, self.column * PLANE_SHIFT / np.tan(self.span / 2), height

    def has_pixels_of(self, other: "Division") -> bool:
        return bool(np.allclose((self.row, self.column), (other.row, other.column), rtol=0.02, atol=0))

    @np.errstate(all="ignore")
    def why_unsuited(self) -> str | None:
        """Why two stages would not be accurate, as the end of a sentence."""
        geometry = self.geometry
        _, y, x = self.geometry.volume.coordinates()
        sources, _, across, down = np.split(geometry.vectors, 4, axis=1)
        furthest = float(np.hypot(np.abs(y).max(), np.abs(x).max()))
        rises = sources[:, 2] - self.level if geometry.beam == "cone" else sources[:, 2] / length(sources)
        climb = np.abs(rises).max() * furthest * (self.convergence or 1)
        uneven = np.ptp(_pixel_sizes(geometry), axis=0).max() > 0.02 * min(self.row, self.column)
        is_circle = climb < 0.05 * self.row and np.abs(self.excesses).max() * self._reach < 2 * _MOST_BLUR
        if not is_circle or uneven:
            return "the scan is not ordinary CT on one circle about z"
        leaning = np.hypot(down[:, 0], down[:, 1]) / length(down), np.abs(across[:, 2]) / length(across)
        facing = np.abs(np.sum(across * sources, axis=1)) / length(across) / length(sources)
        if np.max(leaning) > np.sin(_MOST_ROLL) + 1e-9 or facing.max() > 0.2:
            return f"the detector is turned, or it or the axis leans by over {np.rad2deg(_MOST_ROLL):.0f} degrees"
        if max(furthest, self.half_width) * self.convergence > _NEAREST:
            return "the volume or the fan is too wide for the source's distance"
        return None


@dataclass(frozen=True)
class Sectors:
    """What the kernels need, in steps of the planes' grid. The first four have an entry for each view.

    frames: `(views, 3, 3)`, from a voxel's index (x, y, 1) to (U, T, 1) / m. U counts the rectified view's columns.
    slants: `(views, 3)`. A view sees U at column `(U + first - d T) / (1 + e T) - first`. These are d, e and first.
    homographies: `(views, 3, 3)`, from a rectified view's (column, row, 1) to the detector's, times w.
    heights: a voxel in slice z lies at row `m * (heights[0] + z * heights[1]) - heights[2]`.
    convergence: m is `1 - convergence * T`.
    shape: the rows and the columns of a rectified view.
    """

    numbers: Indices
    frames: Float64
    slants: Float64
    homographies: Float64
    heights: tuple[float, float, float]
    convergence: float
    shape: tuple[int, int]

    def runs(self, most: int, parts: int = 1) -> list[Indices]:
        """The views, sorted by sector, in a multiple of `parts` runs of at most `most`. Few sectors are cut."""
        order = np.argsort(self.numbers, kind="stable")
        count = min(len(order), parts * ceil_div(len(order), parts * most))
        cuts = np.arange(1, count) * len(order) // count
        borders = np.flatnonzero(np.diff(self.numbers[order])) + 1
        if len(borders) >= 2 * count > 2:
            moved = borders[np.abs(borders - cuts[:, None]).argmin(axis=1)]
            cuts = moved if np.diff(np.r_[0, moved, len(order)]).max() <= most else cuts
        return [run for run in np.split(order, cuts) if len(run)]

    def firsts(self, views: Indices) -> Indices:
        """Where each sector starts in one of the `runs`, and where the last one stops."""
        return np.r_[0, np.flatnonzero(np.diff(self.numbers[views])) + 1, len(views)].astype(np.int64)


def lay_out(division: Division, lanes: int) -> Sectors:
    """A rectified view holds only what both the detector and the volume cover. `lanes` are the rows in a vector."""
    geometry, (du, dt, dv) = division.geometry, division.pitches
    depth, height, width = geometry.volume.shape
    rows, columns = geometry.detector_shape
    to_world = index_to_world(geometry)
    views = geometry.views
    across, behind = (division.axes @ to_world[:2][:, [0, 1, 3]]).transpose(1, 0, 2)
    frames = np.stack([across / du, behind / dt, behind * division.convergence + (0, 0, 1)], axis=1)
    # The grid's rows meet the detector's in the source's plane, so a slice there is not blurred along z.
    upwards = np.sign(np.median(geometry.vectors[:, 11]))
    base = division.level + upwards * division.row * (-round(division.axis_row, 6) % 1)
    on_plane = np.zeros((views, 4, 3))
    on_plane[:, :2, 0] = division.axes[:, 0] * du
    on_plane[:, 2] = (0, dv, base)
    on_plane[:, 3, 2] = 1
    homographies = geometry.matrices @ on_plane
    slopes = division.slopes * dt / du
    excesses = division.excesses * dt

    corners = np.array([(x, y, 1.0) for x, y in product((0, width - 1), (0, height - 1))]).T
    us, ts = _on_plane(frames, corners).transpose(1, 0, 2)
    outline = np.array([(c, r, 1.0) for c, r in product((-1, columns), (-1, rows))]).T
    seen = _on_plane(np.linalg.inv(homographies), outline)
    margin = (np.abs(ts).max() + 1) * (np.abs(slopes).max() + np.abs(excesses * us.T).max()) + 3
    firsts, stops = np.full((2, division.numbers.max() + 1), [[np.inf], [-np.inf]])
    np.minimum.at(firsts, division.numbers, np.maximum(us.min(axis=1) - margin, seen[:, 0].min(axis=1)))
    np.maximum.at(stops, division.numbers, np.minimum(us.max(axis=1) + margin, seen[:, 0].max(axis=1)))
    first = np.floor(firsts[division.numbers]) - BORDER
    count = max(0, int((stops[division.numbers] - first).max()) - BORDER) + 2 + 2 * BORDER

    bottom = (to_world[2, 3] - division.level) / dv
    step = to_world[2, 2] / dv
    offset = (base - division.level) / dv
    levels = np.outer([bottom, bottom + step * (depth - 1)], 1 - division.convergence * dt * ts) - offset
    low = int(np.floor(max(levels.min() - 0.01, seen[:, 1].min())))
    low -= low % lanes  # the rows in a vector share a filter, so vectors must lie alike in any box
    high = max(low, int(np.floor(min(levels.max() + 0.01, seen[:, 1].max())))) + 2

    frames[:, 0] -= first[:, None] * frames[:, 2]
    homographies[:, :, 2] += homographies[:, :, 0] * first[:, None] + homographies[:, :, 1] * low
    return Sectors(
        division.numbers,
        frames,
        np.stack([slopes, excesses, first], axis=1),
        homographies,
        (float(bottom), float(step), float(offset + low)),
        float(division.convergence * dt),
        (high - low, count),
    )
