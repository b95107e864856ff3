"""Whether the object reaches past the volume, from the rays that miss the volume or only graze it."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.selecting import spread_views, views_needed
from lfbp_core.geometry.travel import AxialTravel
from lfbp_core.geometry.vectors import (
    Geometry,
    VolumeGrid,
    axial_travel_of,
    central_rays,
    pitch_at_origin,
    rows_seen,
    split_vectors,
)
from lfbp_core.support.arrays import Array, Float64, Indices, dot, grey_of, length, unit
from lfbp_core.truncation.silhouette import AIR, ReadViews, Silhouette

_VIEWS, _ROWS, _COLUMNS = 8, 64, 256  # enough rays for a mean
_PIXEL_REACH = 1.5  # voxels; a pixel whose central ray passes this near still sees the volume
_STEEP_ENOUGH = 1.5  # volume widths; if rays travel further sideways than this, few stay inside a plate
_LEAST_CLIMB = np.sin(np.deg2rad(8))  # a slighter tilt is ordinary CT, however few its slices
_LEVEL_ENOUGH = 0.7  # the sine of the steepest ray that still counts as running across the axis
_NOISE_REACH = 4  # median differences between neighbours, which are about one deviation each
_SPILT = 0.003  # of all attenuation; if less lies outside the volume, it causes no visible artefact
_SHADOWED = 0.4  # of the usual attenuation; an object that just fills the volume leaves up to 0.3 at its edge
_SHORT = 0.4  # of the longest path through the volume; a shorter ray meets little of an object that fits
_HARMLESS = 0.85  # of a ray's path through the object; if more lies inside the volume, the rest does no harm
_PLATE_SHADOW = 0.75  # of the usual attenuation; a wide plate is about as thick everywhere
_SIDE_SHARE, _STEEP = 16, 0.015  # the outer sixteenth is a side, across which air rises by less of the grey
_SHALLOW = 0.2  # of the half width; a deeper ray says nothing of the volume's side


@dataclass(frozen=True)
class Truncation:
    lateral: bool = False  # in x or y
    axial: bool = False  # in z

    def __bool__(self) -> bool:
        return self.lateral or self.axial


def half_sizes(grid: VolumeGrid) -> Float64:
    """As (x, y, z)."""
    return np.asarray(np.multiply(grid.shape, grid.voxel_size)[::-1] / 2)


def sideways_travel(geometry: Geometry) -> float:
    """How far the central rays move in x and y while they cross the volume's depth."""
    rays = central_rays(geometry)
    slopes = np.hypot(rays[:, 0], rays[:, 1]) / np.maximum(np.abs(rays[:, 2]), 1e-12)
    return float(slopes.max() * 2 * half_sizes(geometry.volume)[2])


def is_plate(geometry: Geometry) -> bool:
    """Whether rays cross the volume from its bottom to its top, as in laminography and tomosynthesis."""
    steep = np.abs(central_rays(geometry)[:, 2]).min() > _LEAST_CLIMB
    return bool(steep) and sideways_travel(geometry) <= _STEEP_ENOUGH * 2 * half_sizes(geometry.volume)[:2].min()


def is_level(geometry: Geometry) -> bool:
    """Whether rays run across the z axis, as in ordinary CT."""
    return bool(np.abs(central_rays(geometry)[:, 2]).max() < _LEVEL_ENOUGH)


def is_wider_than_view(geometry: Geometry, read: ReadViews) -> bool:
    """In ordinary CT, whether the part goes on past a side of the detector that no opposite view makes up for.

    The level there cannot tell alone, since that of air may be wrong. But air is flat, and the same in all views.
    """
    if not trace_orbit(geometry).ordinary or geometry.detector_shape[1] < 2 * _SIDE_SHARE:
        return False
    lines = np.concatenate([read(view[None]).mean(axis=1) for view in Silhouette.views_read(geometry.views)])
    lines = lines / max(grey_of(lines, lines > 0), 1e-30)
    count = lines.shape[1] // (2 * _SIDE_SHARE)
    noise = _NOISE_REACH * np.median(np.abs(np.diff(lines))) / np.sqrt(count * len(lines))
    for side, margin in zip((lines, lines[:, ::-1]), widening(geometry), strict=True):
        levels = side[:, :count].mean(axis=1)
        rise = np.median(side[:, count : 2 * count].mean(axis=1) - levels)
        is_steep = rise > _STEEP + noise and np.median(side[:, count] - side[:, 0]) > rise / 2
        changes = np.quantile(levels, 0.75) - levels.min() > _SHADOWED / 2 + noise
        if not margin and (is_steep or changes or levels.min() > _PLATE_SHADOW):
            return True
    return False


def _paths(geometry: Geometry, view: int, rows: Indices, columns: Indices) -> tuple[Array, Float64]:
    """For some pixels of a view: whether the ray stays between the volume's sides, and its length inside."""
    source, middle, across, down = geometry.vectors[view].reshape(4, 3)
    height, width = geometry.detector_shape
    pixels = (
        middle + (rows - (height - 1) / 2)[:, None, None] * down + (columns - (width - 1) / 2)[:, None] * across
    )
    directions = pixels - source if geometry.beam == "cone" else np.broadcast_to(source, pixels.shape)
    directions = np.where(np.abs(directions) < 1e-30, 1e-30, directions)

    # Along each ray: where it is between the volume's sides, and where between its bottom and top.
    grid = geometry.volume
    reach = half_sizes(grid) + _PIXEL_REACH * np.array(grid.voxel_size[::-1])
    middles = (np.array(grid.center[::-1]) - pixels) / directions
    spans = reach / np.abs(directions)
    enter, leave = (middles - spans)[..., :2].max(axis=-1), (middles + spans)[..., :2].min(axis=-1)
    low, high = (middles - spans)[..., 2], (middles + spans)[..., 2]
    return enter < leave, np.maximum(np.minimum(leave, high) - np.maximum(enter, low), 0) * length(directions)


class _Rays:
    """Some rays of some views, in the rows that show the object. Each array is (views, rows, columns)."""

    def __init__(self, geometry: Geometry, views: Indices, read: ReadViews) -> None:
        height, width = geometry.detector_shape
        first, last = Silhouette.of_scan(read, geometry.views).rows[[0, -1]] if height > _ROWS else (0, height - 1)
        self.span = slice(first, last + 1)
        rows = np.unique(np.r_[0, np.linspace(first, last, _ROWS).round(), height - 1].astype(int))
        columns = np.unique(np.linspace(0, width - 1, _COLUMNS).round().astype(int))
        self.values = np.concatenate([read(view[None])[:, rows[:, None], columns] for view in views]).astype(float)
        paths = [_paths(geometry, view, rows, columns) for view in views]  # one by one, to keep a small budget
        self.between_sides, self.chords = (np.stack(part) for part in zip(*paths, strict=True))
        self.crossing = self.chords > 0
        self.rows = rows
        self.columns = columns
        self.usual = float(self.values[self.crossing].mean()) if self.crossing.any() else 0.0

    def show_matter(self, missing: Array) -> bool:
        """Whether rays that miss the volume are attenuated, by more than noise and a poor flat field explain."""
        values = self.values[missing]
        if not values.size:
            return False
        noise = _NOISE_REACH * float(np.median(np.abs(np.diff(values))) if values.size > 1 else 0)
        if values.mean() > AIR * self.usual + noise / np.sqrt(values.size):
            return True
        spilt = float(values[values > AIR * self.usual + noise].sum())
        return spilt > _SPILT * self.usual * int(self.crossing.sum())

    def shadowed(self, values: Array, share: float = _SHADOWED) -> bool:
        return bool(values.size and values.mean() > share * self.usual)


def _informative_views(geometry: Geometry) -> Indices:
    """The views to test: an even spread, and those whose rays run along a side of the volume."""
    views = list(spread_views(geometry, _VIEWS))
    for axis, way in product((0, 1), (-1, 1)):
        side = geometry.volume.center[2 - axis] + way * half_sizes(geometry.volume)[axis]
        views.append(np.abs(geometry.vectors[:, axis] - (side if geometry.beam == "cone" else 0)).argmin())
    return np.unique(views)


def _grazing_rays(geometry: Geometry) -> list[tuple[int, int]]:
    """For each side of the volume, the view and the outermost column whose rays run most nearly along it."""
    source, middle, across, _ = (part[:, :2] for part in split_vectors(geometry))
    halves = half_sizes(geometry.volume)[:2]
    columns = geometry.detector_shape[1]
    best: dict[tuple[int, bool], tuple[float, int, int]] = {}
    for column in (0, columns - 1):
        pixels = middle + (column - (columns - 1) / 2) * across
        normals = unit((pixels - source if geometry.beam == "cone" else source) @ np.array([[0, 1], [-1, 0]]))
        offsets = dot(pixels - geometry.volume.center[:0:-1], normals)
        depths = 1 - np.abs(offsets) / np.maximum(np.abs(normals) @ halves, 1e-300)
        for axis, positive in product((0, 1), (False, True)):
            facing = np.flatnonzero(
                (np.abs(normals[:, axis]) > 0.9) & ((normals[:, axis] * offsets > 0) == positive)
            )
            if facing.size:
                view = int(facing[depths[facing].argmin()])
                best[axis, positive] = min(best.get((axis, positive), (np.inf, 0, 0)), (depths[view], view, column))
    return [(view, column) for depth, view, column in best.values() if depth < _SHALLOW]


def _at_the_sides(geometry: Geometry, read: ReadViews, span: slice) -> Array:
    """The attenuation along the two sides of the volume that have most.

    Two are used, since a small part may touch one.
    """
    seen = rows_seen(geometry)
    both = slice(max(seen.start, span.start), min(seen.stop, span.stop))
    rows = both if both.start < both.stop else seen
    edges = [read(np.array([view]))[0, rows, column].mean() for view, column in _grazing_rays(geometry)]
    return np.sort(edges)[-2:]


def _goes_on_past(end: int, geometry: Geometry, rays: _Rays) -> bool:
    """Whether the object continues past the volume's bottom (`end` 0) or top (-1).

    In a cone, the rays of the outermost row leave the volume part of the way through the object. If the object
    ended there too, that row would show less attenuation than the nearest row whose rays stay inside.
    """
    if not rays.shadowed(rays.values[:, end]):
        return False
    grid = geometry.volume
    profile = rays.values.mean(axis=(0, 2))
    shaded = rays.values[:, end] > AIR * rays.values[:, end].max()
    offsets = np.abs(rays.columns - np.median(geometry.matrices[:, 0, 3])) * np.median(
        pitch_at_origin(geometry)[:, 1]
    )
    radius = float((shaded * offsets).max(axis=1).mean())

    source, middle, _, down = geometry.vectors[0].reshape(4, 3)
    pixels = middle + (rays.rows - (geometry.detector_shape[0] - 1) / 2)[:, None] * down
    directions = unit(pixels - source if geometry.beam == "cone" else np.broadcast_to(source, pixels.shape))
    along = np.linspace(-radius, radius, _COLUMNS) - dot(pixels, directions)[:, None]
    heights = pixels[:, 2:] + along * directions[:, 2:]
    shares = (np.abs(heights - grid.center[0]) <= half_sizes(grid)[2]).mean(axis=1)
    if not 0 < shares[end] <= _HARMLESS:
        return False
    nearest_inside = np.flatnonzero(shares == shares.max())[end]
    return bool(profile[end] > (1 + shares[end]) / 2 * profile[nearest_inside])


def _fills_a_face(end: int, geometry: Geometry, travel: AxialTravel, read: ReadViews, rays: _Rays) -> bool:
    """The same for a helical or a stacked scan, from the view that sees that face most squarely."""
    height = geometry.volume.coordinates()[0][end]
    view = int(np.abs(travel.middles - height).argmin())
    _, row, depth = geometry.matrices[view] @ (0, 0, height, 1)
    line = read(np.array([view]))[0, int(np.clip(round(row / depth), 0, geometry.detector_shape[0] - 1))]
    return rays.shadowed(line, AIR)


def find_truncation(geometry: Geometry, read: ReadViews, *, plate: bool) -> Truncation:
    """A `plate` is taken to lie within the volume's depth, since no ray could show otherwise."""
    if len(near := views_needed(geometry)) < geometry.views:
        return _find_truncation(geometry.select_views(near), lambda views: read(near[views]), plate=plate)
    return _find_truncation(geometry, read, plate=plate)


def _find_truncation(geometry: Geometry, read: ReadViews, *, plate: bool) -> Truncation:
    rays = _Rays(geometry, _informative_views(geometry), read)
    if not rays.usual > 0:  # an empty volume, in a scan that may show something beside it
        return Truncation(lateral=bool(rays.values.mean() > 0), axial=not plate and not geometry.is_2d)
    if plate or not is_level(geometry):
        short = rays.crossing & (rays.chords < _SHORT * rays.chords.max())
        shadowed = any(
            rays.shadowed(each, _PLATE_SHADOW)
            for each in (rays.values[short], _at_the_sides(geometry, read, rays.span))
        )
        return Truncation(lateral=shadowed or rays.show_matter(~rays.crossing))
    beside = ~rays.between_sides & rays.crossing.any(axis=2, keepdims=True)
    lateral = rays.show_matter(beside) or rays.shadowed(_at_the_sides(geometry, read, rays.span))
    if geometry.detector_shape[0] == 1:
        return Truncation(lateral)
    travel = axial_travel_of(geometry)
    goes_on = any(
        _fills_a_face(end, geometry, travel, read, rays) if travel else _goes_on_past(end, geometry, rays)
        for end in (0, -1)
    )
    return Truncation(lateral, goes_on or rays.show_matter(rays.between_sides & ~rays.crossing))
