"""The one form that every geometry reduces to."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any, Literal

import numpy as np

from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.travel import AxialTravel, find_travel
from lfbp_core.support.arrays import Float64, Indices, dot, length, unit
from lfbp_core.support.errors import LfbpError, dimensions
from lfbp_core.support.limits import MAX_SIDE, check_scan_size

Beam = Literal["parallel", "cone"]


@dataclass(frozen=True)
class VolumeGrid:
    """Where the voxels are. Each field is in array order, (z, y, x); lengths are in the geometry's unit."""

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    center: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        for name, kind in (("shape", int), ("voxel_size", float), ("center", float)):
            values = tuple(kind(value) for value in getattr(self, name))
            if len(values) != 3 or not np.isfinite(values).all():
                raise LfbpError(f"A volume's {name} needs three finite numbers, (z, y, x).")
            object.__setattr__(self, name, values)
        if min(self.shape) < 1 or max(self.shape) > MAX_SIDE:
            raise LfbpError(f"The volume is {dimensions(self.shape)} voxels. A side must be 1 to {MAX_SIDE}.")
        if min(self.voxel_size) <= 0:
            raise LfbpError(f"Voxel sizes must be positive, but they are {self.voxel_size}.")

    def coordinates(self) -> tuple[Float64, Float64, Float64]:
        """The z, y and x coordinates of the voxel centres, as three 1D arrays."""
        z, y, x = (
            middle + (np.arange(count) - (count - 1) / 2) * size
            for count, size, middle in zip(self.shape, self.voxel_size, self.center, strict=True)
        )
        return z, y, x

    def first_voxel_in(self, whole: "VolumeGrid") -> tuple[int, int, int]:
        """The index that this grid's first voxel has in a grid with the same voxels."""
        pairs = zip(self.coordinates(), whole.coordinates(), whole.voxel_size, strict=True)
        z, y, x = (round((ours[0] - theirs[0]) / size) for ours, theirs, size in pairs)
        return z, y, x

    def box(self, region: tuple[slice, ...]) -> "VolumeGrid":
        """The grid of `volume[region]`, for three slices."""
        z, y, x = (places[run] for places, run in zip(self.coordinates(), region, strict=True))
        return VolumeGrid((len(z), len(y), len(x)), self.voxel_size, (z.mean(), y.mean(), x.mean()))

    def slab(self, slices: slice) -> "VolumeGrid":
        """The grid of `volume[slices]`."""
        heights = self.coordinates()[0][slices]
        center = (float(heights[0] + heights[-1]) / 2, *self.center[1:])
        return VolumeGrid((len(heights), *self.shape[1:]), self.voxel_size, center)


@dataclass(frozen=True, eq=False)
class Geometry:
    """An immutable scan geometry. Make one with `load_geometry`.

    `vectors` is float64 `(views, 12)`: the source (or, for a parallel beam, the ray direction), the
    detector's middle, the step between columns and the step between rows, each as (x, y, z).
    `description` holds the keys that it was loaded from, and is empty for a derived geometry. `origins`
    says where each key came from, as in `{"detector.center": "measured"}`.
    """

    beam: Beam
    vectors: Float64 = field(repr=False)
    detector_shape: tuple[int, int]
    volume: VolumeGrid
    description: Mapping[str, Any] = field(default_factory=dict, repr=False)
    origins: Mapping[str, Origin] = field(default_factory=dict, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        vectors = np.array(self.vectors, dtype=np.float64, order="C")
        if vectors.ndim != 2 or vectors.shape[1] != 12 or not np.isfinite(vectors).all():
            raise LfbpError(f"A geometry needs 12 finite numbers per view, not an array of {vectors.shape}.")
        if self.beam not in ("parallel", "cone"):
            raise LfbpError(f"A geometry's beam is 'parallel' or 'cone', not {self.beam!r}.")
        vectors.flags.writeable = False
        object.__setattr__(self, "vectors", vectors)
        object.__setattr__(self, "detector_shape", tuple(int(side) for side in self.detector_shape))
        check_scan_size(*self.projection_shape, source="The geometry")
        self._check_views()

    def _check_views(self) -> None:
        source, middle, across, down = split_vectors(self)
        normal = np.cross(unit(across), unit(down))
        facing = dot(normal, unit(source if self.beam == "parallel" else middle - source))
        faults = {
            "its row and column steps are zero or parallel": length(normal) < 1e-6,
            "its rays do not cross the detector": np.abs(facing) < 1e-6,
        }
        if self.beam == "cone":
            faults["the origin is not in front of its source"] = dot(normal, -unit(source)) * facing < 1e-12
        for cause, broken in faults.items():
            if broken.any():
                raise LfbpError(f"View {int(broken.argmax())} of the geometry is impossible: {cause}.")

    @property
    def views(self) -> int:
        return len(self.vectors)

    @property
    def projection_shape(self) -> tuple[int, int, int]:
        """(views, rows, columns)."""
        return (self.views, *self.detector_shape)

    @cached_property
    def matrices(self) -> Float64:
        """`(views, 3, 4)`, taking a point (x, y, z, 1) to (column * w, row * w, w), where w is L / L0."""
        source, middle, across, down = split_vectors(self)
        parallel = self.beam == "parallel"
        inverse = np.linalg.inv(np.stack([across, down, source if parallel else middle - source], axis=2))
        anchor = middle if parallel else source
        matrices = np.concatenate([inverse, -inverse @ anchor[:, :, None]], axis=2)
        if parallel:
            matrices[:, 2] = (0, 0, 0, 1)
        matrices /= matrices[:, 2:, 3:]
        matrices[:, 0] += matrices[:, 2] * (self.detector_shape[1] - 1) / 2
        matrices[:, 1] += matrices[:, 2] * (self.detector_shape[0] - 1) / 2
        matrices.flags.writeable = False
        return matrices

    @cached_property
    def _travel(self) -> AxialTravel | None:
        return find_travel(self.beam, self.vectors, self.detector_shape)

    @property
    def is_2d(self) -> bool:
        """Whether there is one detector row and one slice."""
        return self.detector_shape[0] == 1 and self.volume.shape[0] == 1

    @property
    def magnification(self) -> Float64:
        """`(views,)`: the magnification at the origin."""
        if self.beam == "parallel":
            return np.ones(self.views)
        source, middle, _, _ = split_vectors(self)
        normal = detector_normals(self)
        return dot(middle - source, normal) / dot(-source, normal)

    @property
    def corner_shadows(self) -> Float64:
        """`(views, 3, 8)`: `matrices` applied to the centres of the volume's corner voxels."""
        z, y, x = (axis[[0, -1]] for axis in self.volume.coordinates())
        return self.matrices @ np.array([(*corner[::-1], 1.0) for corner in product(z, y, x)]).T

    def select_views(self, views: slice | Indices) -> "Geometry":
        """The geometry of `projections[views]`."""
        return replace(self, vectors=self.vectors[views], description={})

    def with_volume(self, volume: VolumeGrid) -> "Geometry":
        """The same scan, reconstructed on another grid."""
        described = {**self.description, "volume": describe_volume(volume)} if self.description else {}
        return replace(self, volume=volume, description=described)


def split_vectors(geometry: Geometry) -> tuple[Float64, Float64, Float64, Float64]:
    """Source or ray, detector middle, column step and row step, each `(views, 3)`."""
    vectors = geometry.vectors
    return vectors[:, 0:3], vectors[:, 3:6], vectors[:, 6:9], vectors[:, 9:12]


def describe_volume(volume: VolumeGrid) -> dict[str, Any]:
    return {"shape": [*volume.shape], "voxel_size": [*volume.voxel_size], "center": [*volume.center]}


def axial_travel_of(geometry: Geometry) -> AxialTravel | None:
    """How the views of a helical or a stacked scan move along the z axis. None for any other scan."""
    return geometry._travel  # noqa: SLF001


def view_origins(geometry: Geometry) -> Float64:
    """`(views, 3)`: the point that each view faces. It is the origin, raised to a travelling view's level."""
    travel = axial_travel_of(geometry)
    return np.outer(travel.levels if travel else np.zeros(geometry.views), (0, 0, 1))


def origin_pixels(geometry: Geometry) -> Float64:
    """`(views, 2)`: the row and the column onto which each view's origin projects."""
    shadows = geometry.matrices[:, :, 3] + geometry.matrices[:, :, 2] * view_origins(geometry)[:, 2:]
    return np.asarray(shadows[:, 1::-1] / shadows[:, 2:])


def pixels_per_length(geometry: Geometry) -> Float64:
    """`(views, 2, 3)`: how the row and the column change with x, y and z, at each view's origin."""
    matrices = geometry.matrices
    return np.asarray(matrices[:, 1::-1, :3] - origin_pixels(geometry)[:, :, None] * matrices[:, 2:, :3])


def central_rays(geometry: Geometry) -> Float64:
    """Unit directions `(views, 3)` of the rays through each view's origin."""
    first = geometry.vectors[:, :3]
    return unit(first if geometry.beam == "parallel" else view_origins(geometry) - first)


def detector_normals(geometry: Geometry) -> Float64:
    """Unit normals `(views, 3)`, pointing away from the source."""
    _, _, across, down = split_vectors(geometry)
    normal = unit(np.cross(across, down))
    ahead = geometry.vectors[:, :3] * (1 if geometry.beam == "parallel" else -1)
    return np.asarray(normal * np.sign(dot(normal, ahead))[:, None])


def pitch_at_origin(geometry: Geometry) -> Float64:
    """`(views, 2)`: the row and column pitch over the magnification."""
    _, _, across, down = split_vectors(geometry)
    return np.stack([length(down), length(across)], axis=1) / geometry.magnification[:, None]


def ray_component(geometry: Geometry, view: int, direction: Float64) -> Float64:
    """The component along `direction` of each pixel's unit ray, broadcastable to `(rows, columns)`."""
    source, middle, across, down = geometry.vectors[view].reshape(4, 3)
    if geometry.beam == "parallel":
        return np.full((1, 1), unit(source) @ direction)
    rows, columns = (np.arange(side) - (side - 1) / 2 for side in geometry.detector_shape)
    starts = middle - source + rows[:, None] * down
    squared = dot(starts, starts)[:, None] + columns * (
        2 * (starts @ across)[:, None] + columns * (across @ across)
    )
    return np.asarray(((starts @ direction)[:, None] + columns * (across @ direction)) / np.sqrt(squared))


def height_of_row(geometry: Geometry, row: float) -> float:
    """In ordinary CT, the z of the point on the axis that projects onto that row."""
    matrices = geometry.matrices
    return float(np.median((row - matrices[:, 1, 3]) / (matrices[:, 1, 2] - row * matrices[:, 2, 2])))


def heights_seen(geometry: Geometry, grid: VolumeGrid) -> Float64:
    """`(views, 2)`: the lowest and the highest z that each view of an upright detector sees over that grid."""
    _, y, x = (axis[[0, -1]] for axis in grid.coordinates())
    corners = np.array([(*corner, 0.0, 1.0) for corner in product(x, y)]).T
    matrices = geometry.matrices
    heights = []
    for row in (-1, geometry.detector_shape[0]):
        plane = matrices[:, 1] - row * matrices[:, 2]  # of the points that project onto that row
        heights.append(-(plane @ corners) / plane[:, 2:3])
    return np.stack([np.min(heights, axis=(0, 2)), np.max(heights, axis=(0, 2))], axis=1)


def rows_seen(geometry: Geometry) -> slice:
    """The detector rows that back-projection into the volume can touch. Never empty."""
    rows = geometry.detector_shape[0]
    shadows = geometry.corner_shadows
    if shadows[:, 2].min() <= 0:
        return slice(0, rows)
    heights = shadows[:, 1] / shadows[:, 2]
    first = int(np.clip(np.floor(heights.min()), 0, rows - 1))
    return slice(first, int(np.clip(np.floor(heights.max()) + 2, first + 1, rows)))


def rows_reached(geometry: Geometry) -> slice:
    """The rows that a projection can touch. A ray-driven one reaches a voxel past the outer voxels' centres."""
    z, y, x = (min(side + 2, MAX_SIDE) for side in geometry.volume.shape)
    return rows_seen(geometry.with_volume(replace(geometry.volume, shape=(z, y, x))))


def reframe(geometry: Geometry, rows: slice | None = None, columns: slice | None = None) -> Geometry:
    """The geometry of a part of the detector. The bounds may lie outside it, which widens it."""
    vectors = geometry.vectors.copy()
    shape = list(geometry.detector_shape)
    for axis, (part, step) in enumerate([(rows, vectors[:, 9:12]), (columns, vectors[:, 6:9])]):
        if part is not None:
            vectors[:, 3:6] += step * (part.start + part.stop - shape[axis]) / 2
            shape[axis] = part.stop - part.start
    return type(geometry)(geometry.beam, vectors, (shape[0], shape[1]), geometry.volume)


def is_in_pixels(geometry: Geometry) -> bool:
    """Whether nothing has stated a pixel size, so that lengths are in detector pixels."""
    is_unstated = geometry.beam == "parallel" and geometry.origins.get("detector.pixel_size") is Origin.DEFAULT
    return is_unstated or geometry.description.get("detector", {}).get("unit") == "pixel"


def height_columns(geometry: Geometry) -> list[int]:
    """The columns of `vectors` that move with z: the detector's height, and the source's if there is one."""
    return [2, 5] if geometry.beam == "cone" else [5]
