"""An estimate of the exterior: the matter beside the padded grid, which in ordinary CT every ray also crosses.

The whole object is reconstructed on a coarse grid, by non-negative least squares. The projection of its part
outside the padded grid is then subtracted from the scan. A scan does not determine matter that only some views
see, so the search starts from the uniform cylinder that fits the scan best, as in water-cylinder extrapolation
(Hsieh et al., 2004).

The coarse image is also where a method starts from. Its residual is small at the detector's edges, so the ramp
filter gives it no bright rim.
"""

import math
from typing import NamedTuple

import numpy as np

from lfbp_core.geometry.coarse import with_pixels
from lfbp_core.geometry.selecting import spread_views
from lfbp_core.geometry.vectors import (
    Geometry,
    VolumeGrid,
    axial_travel_of,
    pitch_at_origin,
    reframe,
    rows_seen,
    split_vectors,
)
from lfbp_core.operators.backend import Backend
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import (
    Float32,
    Float64,
    Indices,
    binned,
    ceil_div,
    dot,
    interpolation,
    length,
    resampled,
    unit,
)
from lfbp_core.truncation.padding import PaddedGrid, heights_crossed
from lfbp_core.truncation.silhouette import AIR, ReadViews
from lfbp_deploy.methods.steps.nesterov import Nesterov
from lfbp_deploy.methods.steps.step import State, run_steps
from lfbp_deploy.methods.workspace.workspace import Workspace

_COLUMNS, _ROWS, _VIEWS = 96, 24, 96  # of the coarse scan; the outside matters through its low frequencies
_ITERATIONS = 30
_WIDEST = 3.0  # widths of the view; a flatter profile does not show how wide the object is
_ROOM = 1.25  # radii, for an object that is not round
_CLEAR_OF_SOURCE = 0.7  # of its distance, so that even the grid's corners do not reach it


class _Cylinder(NamedTuple):
    center: Float64  # (x, y)
    radius: float
    value: float


def _fit_cylinder(geometry: Geometry, sinogram: Float64) -> _Cylinder:
    """The upright cylinder whose chords p fit `sinogram`, or an empty one if the view holds the whole object.

    A ray with the normal n that passes the axis at s has p^2 = 4 mu^2 (R^2 - (s - n.c)^2), which is linear in
    1, s^2, s n and n n.
    """
    source, middle, across, _ = (part[:, None, :2] for part in split_vectors(geometry))
    pixels = middle + (np.arange(sinogram.shape[1]) - (sinogram.shape[1] - 1) / 2)[:, None] * across
    rays = pixels - source if geometry.beam == "cone" else np.broadcast_to(source, pixels.shape)
    normals = unit(rays @ np.array([[0, 1], [-1, 0]]))
    offsets = dot(pixels, normals)
    nx, ny = np.moveaxis(normals, -1, 0)
    seen = float(np.abs(offsets).max())
    profile = sinogram.mean(axis=0)
    outermost = np.abs(offsets).mean(axis=0) > 0.98 * np.abs(offsets).mean(axis=0).max()
    if profile[outermost].max() <= AIR * profile.max():
        return _Cylinder(np.zeros(2), seen, 0.0)
    scaled = offsets / seen
    terms = np.stack(
        [np.ones_like(nx), -(scaled**2), 2 * scaled * nx, 2 * scaled * ny, nx * nx - ny * ny, nx * ny], axis=-1
    )
    top, bend, *tilt = np.linalg.lstsq(terms.reshape(-1, 6), np.maximum(sinogram, 0).ravel() ** 2)[0][:4]
    bend = max(bend, abs(top) / _WIDEST**2, 1e-300)
    center = np.array(tilt) / bend
    radius = float(np.clip(np.sqrt(max(top / bend + center @ center / 2, 0)), 1.05, _WIDEST))
    center *= min(1, radius / 2 / max(float(np.hypot(*center)), 1e-300))
    chords = 2 * seen * np.sqrt(np.maximum(radius**2 - (scaled - normals @ center) ** 2, 0))
    return _Cylinder(center * seen, radius * seen, max(0.0, float((sinogram * chords).sum() / (chords**2).sum())))


class ExteriorEstimate:
    """The whole object, at low resolution."""

    def __init__(self, padded: PaddedGrid, backend: Backend, read: ReadViews) -> None:
        geometry = padded.geometry
        rows = rows_seen(padded.geometry)
        rows = slice(0, geometry.detector_shape[0]) if axial_travel_of(geometry) else rows
        height = rows.stop - rows.start
        width = geometry.detector_shape[1]
        across = ceil_div(width, _COLUMNS)
        factors = (min(height, max(across, ceil_div(height, _ROWS))), across)
        shape = (height // factors[0], width // across)
        covered = reframe(
            geometry, slice(rows.start, rows.start + shape[0] * factors[0]), slice(0, shape[1] * across)
        )
        coarse = with_pixels(covered, shape, factors)
        views = spread_views(geometry, _VIEWS)
        scan = np.stack([binned(read(view[None])[0, rows], *factors) for view in views])

        self._backend = backend
        few = coarse.select_views(views)
        self._whole, grid = self._reconstruct(few, scan, in_2d=geometry.detector_shape[0] == 1)
        self._outside = self._whole * (1 - _share_inside(grid, geometry.volume))
        self._working = geometry.volume
        self._coarse = coarse.with_volume(grid)
        self._down = interpolation(
            (np.arange(geometry.detector_shape[0]) - rows.start + 0.5) / factors[0] - 0.5, shape[0]
        )
        self._across = interpolation((np.arange(width) + 0.5) / across - 0.5, shape[1])

    def _reconstruct(self, few: Geometry, scan: Float32, *, in_2d: bool) -> tuple[Float32, VolumeGrid]:
        row_pitch, pitch = np.median(pitch_at_origin(few), axis=0)
        distance = float(length(few.vectors[:, :2]).min()) if few.beam == "cone" else np.inf
        center, radius, value = _fit_cylinder(few, scan.mean(axis=1, dtype=np.float64))
        reach = min(float(np.abs(center).max()) + radius * (_ROOM if value else 1.05), _CLEAR_OF_SOURCE * distance)
        pitch = max(pitch, reach / _COLUMNS)
        side = math.ceil(2 * reach / pitch)
        own = few.volume
        grid = VolumeGrid((1, side, side), (own.voxel_size[0], pitch, pitch), (own.center[0], 0, 0))
        if not in_2d:
            low, high = heights_crossed(few, reach + float(np.hypot(*own.center[1:])))
            most = 3 * _ROWS
            if travel := axial_travel_of(few):  # rays at every height have to be explained
                spare = travel.view_height * reach / distance
                low, high = min(low, travel.bottoms.min() - spare), max(high, travel.tops.max() + spare)
                most = math.ceil(most * (1 + travel.rise / travel.view_height))
            depth = min(math.ceil((high - low) / row_pitch) + 2, most)
            grid = VolumeGrid(
                (depth, side, side),
                (max(row_pitch, (high - low) / (depth - 2)), pitch, pitch),
                ((low + high) / 2, 0, 0),
            )
        _, y, x = grid.coordinates()
        start = np.broadcast_to(
            value * np.clip((radius - np.hypot(y[:, None] - center[1], x - center[0])) / pitch + 0.5, 0, 1),
            (1, *grid.shape),
        )
        space = Workspace(PaddedGrid(few.with_volume(grid)), self._backend)
        state = State(scan, image=np.ascontiguousarray(start[0], dtype=np.float32))
        return run_steps([Nesterov(_ITERATIONS, nonnegative=True, shows_progress=False)], space, state)[:][
            None
        ], grid

    def _views(self, volume: Float32, indices: Indices) -> Float32:
        projector = Projector(self._backend, self._coarse.select_views(indices), part_of=self._coarse)
        return np.asarray(self._down @ projector.forward(volume)[0] @ self._across.T)

    def interior_views(self, indices: Indices) -> Float32:
        """The line integrals (n, rows, columns) through its part in the padded grid."""
        return self._views(self._whole - self._outside, indices)

    def exterior_views(self, indices: Indices) -> Float32:
        """The same, through its part beside the padded grid."""
        return self._views(self._outside, indices)

    def image(self, slices: slice = slice(None)) -> Float32:
        """Its values in some slices of the padded grid."""
        grid = self._coarse.volume
        return resampled(
            self._whole[0], grid.coordinates(), grid.voxel_size, self._working.slab(slices).coordinates()
        )


def _share_inside(coarse: VolumeGrid, working: VolumeGrid) -> Float32:
    """`(y, x)`: how much of each coarse voxel lies between the sides of the padded grid."""
    y, x = (
        np.clip(
            (
                working.shape[axis] * working.voxel_size[axis] / 2
                - np.abs(coarse.coordinates()[axis] - working.center[axis])
            )
            / coarse.voxel_size[axis]
            + 0.5,
            0,
            1,
        )
        for axis in (1, 2)
    )
    return np.outer(y, x).astype(np.float32)


class Start(NamedTuple):
    """What training begins with, as `PrepareViews` gives it to the runtime. With no exterior, there is no image."""

    inside: Float32  # the scan, less what lies beside the padded grid
    unexplained: Float32  # the scan, less all of the coarse object
    image: Float32 | None  # the coarse object on the padded grid


def start_from(padded: PaddedGrid, backend: Backend, measured: Float32) -> Start:
    if not padded.has_exterior:
        return Start(measured, measured, None)
    coarse = ExteriorEstimate(padded, backend, measured.__getitem__)
    views = np.arange(len(measured))
    inside = measured - coarse.exterior_views(views)
    return Start(inside, inside - coarse.interior_views(views), coarse.image())
