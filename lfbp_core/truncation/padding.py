"""The grid that a method works on: the volume that was asked for, and the padding that its scan needs."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lfbp_core.geometry.vectors import (
    Geometry,
    VolumeGrid,
    axial_travel_of,
    central_rays,
    pitch_at_origin,
    reframe,
    split_vectors,
)
from lfbp_core.support.arrays import Indices, dot, fast_length, length, unit
from lfbp_core.support.messages import warn
from lfbp_core.truncation.detection import (
    Truncation,
    find_truncation,
    half_sizes,
    is_level,
    is_plate,
    sideways_travel,
)
from lfbp_core.truncation.mask import FADE, RayMask, detector_borders, shadow_of_edge
from lfbp_core.truncation.silhouette import ReadViews

_WIDEST_PADDING = 0.5  # of the volume's width; the rays through its middle need no more
_SIDE_PADDING = 0.08  # of the width; it takes up the errors of the exterior estimate
_LEAST_SIDE_PADDING = 8  # voxels
_MOST_SPARE = 0.02  # of the width; more voxels would cost more than a slow FFT
_PLAIN_PADDING = 0.25  # of each side
_Triple = tuple[int, int, int]


@dataclass(frozen=True)
class PaddedGrid:
    """`geometry` has the padded grid, of which `crop` is the output. With no `mask`, every ray counts.

    has_exterior: rays cross matter beside the padded grid, which has to be estimated and subtracted.
    rows: those of the scan's detector that `geometry` has, if not all.
    """

    geometry: Geometry
    crop: tuple[slice, slice, slice] = (slice(None),) * 3
    mask: RayMask | None = None
    has_exterior: bool = False
    rows: slice | None = None

    def select_rows(self, rows: slice) -> "PaddedGrid":
        geometry = reframe(self.geometry, rows)
        mask = self.mask
        if mask:
            mask = RayMask(mask.lines + mask.lines[..., 1:2] * (0, 0, rows.start), geometry.detector_shape)
        return replace(self, geometry=geometry, mask=mask, rows=rows)

    def select_views(self, views: Indices) -> "PaddedGrid":
        mask = self.mask and replace(self.mask, lines=self.mask.lines[views])
        return replace(self, geometry=self.geometry.select_views(views), mask=mask)


def _grown(grid: VolumeGrid, before: _Triple, after: _Triple) -> tuple[VolumeGrid, tuple[slice, slice, slice]]:
    shift = np.subtract(after, before) / 2 * grid.voxel_size
    z, y, x = (slice(start, start + count) for start, count in zip(before, grid.shape, strict=True))
    shape = np.add(grid.shape, np.add(before, after))
    return VolumeGrid(tuple(shape), grid.voxel_size, tuple(grid.center + shift)), (z, y, x)


def _voxels(length: float, size: float) -> int:
    return max(0, math.ceil(length / size - 1e-6))


def _quick_padding(side: int, padding: int) -> int:
    """`padding`, or a little more if that gives the edge step's FFTs a length with only small factors."""
    spare = (fast_length(side + 2 * padding) - side) // 2 - padding
    return padding + spare if padding and side % 2 == 0 and spare <= _MOST_SPARE * side else padding


def _fade_length(geometry: Geometry) -> float:
    return float(FADE * pitch_at_origin(geometry).max())


def _extra_depth(grid: VolumeGrid, extent: VolumeGrid) -> tuple[int, int]:
    """The slices below and above `grid` that it takes to hold the depth of `extent`."""
    shift = extent.center[0] - grid.center[0]
    spare = half_sizes(extent)[2] - half_sizes(grid)[2]
    below, above = (
        _voxels(length - grid.voxel_size[0] / 2, grid.voxel_size[0]) for length in (spare - shift, spare + shift)
    )
    return below, above


def _for_a_plate(geometry: Geometry, truncation: Truncation, extent: VolumeGrid) -> PaddedGrid:
    """A ray crosses a plate's whole depth, but moves only a little sideways. The grid is padded by that much."""
    grid = geometry.volume
    below, above = _extra_depth(geometry.volume, extent)
    padding = 0.0
    if truncation.lateral:
        widest = _WIDEST_PADDING * 2 * max(half_sizes(extent)[:2].min(), half_sizes(grid)[:2].min())
        deep = geometry.with_volume(_grown(grid, (below, 0, 0), (above, 0, 0))[0])
        padding = min(sideways_travel(deep), widest) + _fade_length(geometry)
    sides = (
        _quick_padding(grid.shape[1], _voxels(padding, grid.voxel_size[1])),
        _quick_padding(grid.shape[2], _voxels(padding, grid.voxel_size[2])),
    )
    working, crop = _grown(grid, (below, *sides), (above, *sides))
    if not truncation.lateral:
        return PaddedGrid(geometry.with_volume(working) if below or above else geometry, crop)
    center = np.array(working.center[::-1])
    halves = half_sizes(working)
    ring = np.array([(-1, -1, 0), (1, -1, 0), (1, 1, 0), (-1, 1, 0)]) * halves
    lines = detector_borders(geometry, rows=True, columns=True)
    for face in (center - halves * (0, 0, 1), center + halves * (0, 0, 1)):
        lines += [shadow_of_edge(geometry, face + ring[at - 1], face + ring[at], face) for at in range(4)]
    return PaddedGrid(
        geometry.with_volume(working), crop, RayMask(np.stack(lines, axis=1), geometry.detector_shape)
    )


def heights_crossed(geometry: Geometry, radius: float) -> tuple[float, float]:
    """The lowest and highest z of the rays through the volume, within `radius` of its middle along their way."""
    grid = geometry.volume
    sources = geometry.vectors[:, :3]
    center = np.array(grid.center[::-1])
    halves = half_sizes(grid)
    rays = central_rays(geometry)
    own = min(float(halves[:2].max()), radius)
    faces = center[2] + halves[2] * np.array([-1, 1])[:, None, None]
    if geometry.beam == "parallel":
        climb = (radius + own) * float(np.abs(rays[:, 2] / np.hypot(rays[:, 0], rays[:, 1])).max())
        return float(faces.min() - climb), float(faces.max() + climb)
    distance = length((center - sources)[:, :2])
    if travel := axial_travel_of(
        geometry
    ):  # a distant source has no ray through the volume, so the detector sets the slope
        edges = np.array([travel.bottoms, travel.tops])
        climb = (radius + own) * float((np.abs(edges - travel.levels) / length(sources[:, :2])).max())
        return float(faces.min() - climb), float(faces.max() + climb)
    near = np.maximum(distance - own, 0.2 * distance)
    far = distance + own
    stretches = np.stack([(distance + radius) / near, np.maximum(distance - radius, 0) / far])
    heights = sources[:, 2] + (faces - sources[:, 2]) * stretches
    return float(min(heights.min(), faces.min())), float(max(heights.max(), faces.max()))


def _padding_for_all_rays(geometry: Geometry, radius: float) -> tuple[int, int]:
    """The slices below and above the volume that it takes to hold every ray, within `radius` of its middle."""
    grid = geometry.volume
    sources, middles, across, down = split_vectors(geometry)
    rows, columns = geometry.detector_shape
    center = np.array(grid.center[::-1])
    heights = []
    for row, column in product((-rows / 2, rows / 2), (-columns / 2, 0, columns / 2)):
        pixels = middles + row * down + column * across
        rays = pixels - sources if geometry.beam == "cone" else sources
        rays = rays / length(rays[:, :2])[:, None]
        nearest = dot((center - pixels)[:, :2], rays[:, :2])
        heights += [pixels[:, 2] + (nearest + way * radius) * rays[:, 2] for way in (-1, 1)]
    spare = np.array([center[2] - np.min(heights), np.max(heights) - center[2]]) - half_sizes(grid)[2]
    return _voxels(spare[0], grid.voxel_size[0]), _voxels(spare[1], grid.voxel_size[0])


def _for_ordinary_ct(geometry: Geometry, truncation: Truncation, tight: bool) -> PaddedGrid:
    """A ray crosses the whole slice, but rises or falls only a little. The grid is padded in z by that much."""
    grid = geometry.volume
    rays = central_rays(geometry)
    side = max(_LEAST_SIDE_PADDING, round(_SIDE_PADDING * max(grid.shape[1:]))) if truncation.lateral else 0
    radius = float((half_sizes(grid)[:2] + side * np.array(grid.voxel_size[:0:-1])).max())
    below = above = 0
    open_ends = [-1, 1] if truncation.axial else []
    if truncation.axial:
        low, high = heights_crossed(geometry, radius)
        spare = (grid.center[0] - half_sizes(grid)[2] - low, high - grid.center[0] - half_sizes(grid)[2])
        # The padding is at most as thick as the slices are wide, since steeper rays tell little about them.
        below, above = (_voxels(min(each, radius) + _fade_length(geometry), grid.voxel_size[0]) for each in spare)
        if tight:  # where the detector ends first, no ray leaves the grid, so none needs a mask
            lower, upper = _padding_for_all_rays(geometry, radius)
            open_ends = [end for end, is_open in ((-1, lower > below), (1, upper > above)) if is_open]
            below, above = min(below, lower), min(above, upper)
    working, crop = _grown(grid, (below, side, side), (above, side, side))

    center = np.array(working.center[::-1])
    halves = half_sizes(working)
    up = np.array([0, 0, 1.0])
    ahead = unit((center - geometry.vectors[:, :3] if geometry.beam == "cone" else rays) * (1, 1, 0))
    aside = np.cross(ahead, up) * radius
    # The ramp filter runs along the rows, so only the rows' ends need to fade.
    lines = detector_borders(geometry, rows=False, columns=truncation.lateral)
    for end, way in product(open_ends, (-1, 1)):
        edge = center + end * halves[2] * up + way * radius * ahead
        lines.append(shadow_of_edge(geometry, edge - aside, edge + aside, edge - end * halves[2] * up))
    if truncation.lateral:
        across = np.cross(ahead, up)
        reach = across * (np.abs(across) @ (halves - side / 2 * np.array(grid.voxel_size[::-1])))[:, None]
        lines += [
            shadow_of_edge(geometry, center + way * reach, center + way * reach + halves * up, center)
            for way in (-1, 1)
        ]
    mask = RayMask(np.stack(lines, axis=1), geometry.detector_shape) if lines else None
    return PaddedGrid(geometry.with_volume(working), crop, mask, has_exterior=truncation.lateral)


def _for_another_axis(geometry: Geometry) -> PaddedGrid:
    """For an orbit about x or y, which has neither a mask nor an exterior estimate."""
    warn(
        "truncated-about-other-axis",
        "The object reaches past the volume. With an axis other than z, lfbp can only add a margin, so grey values "
        "may be wrong. Enlarge the volume, or state the geometry with its axis along z.",
    )
    z, y, x = (math.ceil(_PLAIN_PADDING * side) for side in geometry.volume.shape)
    working, crop = _grown(geometry.volume, (z, y, x), (z, y, x))
    return PaddedGrid(geometry.with_volume(working), crop)


def _deepened(geometry: Geometry, extent: VolumeGrid) -> Geometry:
    below, above = _extra_depth(geometry.volume, extent)
    return geometry.with_volume(_grown(geometry.volume, (below, 0, 0), (above, 0, 0))[0])


def padded_grid(
    geometry: Geometry,
    truncation: Truncation,
    extent: VolumeGrid | None = None,
    plate: bool | None = None,
    *,
    tight: bool = False,
) -> PaddedGrid:
    """The padded grid and the mask for an object with this truncation.

    extent: the whole volume, of which this geometry's may be a box. A plate is taken to be that thick.
    plate: whether the object is a plate, or None to decide from the geometry.
    tight: add no slice that the rays do not reach. Models were trained with those slices, and so keep them.
    """
    extent = extent or geometry.volume
    if is_plate(geometry.with_volume(extent)) if plate is None else plate:
        return _for_a_plate(geometry, truncation, extent)
    if not truncation:
        return PaddedGrid(geometry)
    return _for_ordinary_ct(geometry, truncation, tight) if is_level(geometry) else _for_another_axis(geometry)


def truncation_of(
    geometry: Geometry, read: ReadViews, extent: VolumeGrid | None = None, plate: bool | None = None
) -> Truncation:
    plate = is_plate(geometry.with_volume(extent or geometry.volume)) if plate is None else plate
    return find_truncation(_deepened(geometry, extent) if plate and extent else geometry, read, plate=plate)
