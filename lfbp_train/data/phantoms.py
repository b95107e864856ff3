"""Families of random objects."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

from lfbp_core import Geometry
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of, pitch_at_origin, view_origins
from lfbp_core.support.arrays import Float64
from lfbp_core.truncation.detection import is_plate
from lfbp_train.data.shapes import Form, Shape, upright
from lfbp_train.recipes.schema import DISC_PHANTOMS, Circles, Data, Filter

_FORMS: tuple[Form, ...] = ("ellipsoid", "cylinder", "box")
_TRIES = 60


@dataclass(frozen=True)
class Region:
    """Where objects go. Lengths are (x, y, z)."""

    center: Float64
    half_sizes: Float64
    voxel: float
    extruded: bool  # objects run straight through the slices
    bounded: bool  # objects must stay inside
    plate: bool = False  # rays cross it from bottom to top
    span: float = 0.0  # the half width of a body that runs on past the region, and past the view


def is_stack(geometry: Geometry, options: Filter) -> bool:
    """Whether each detector row is a scan of its own slice, and is filtered alone."""
    upright_rows = np.abs(geometry.vectors[:, [2, 8, 9, 10]]).max() == 0
    return (
        geometry.beam == "parallel"
        and bool(upright_rows)
        and not axial_travel_of(geometry)
        and options.dimensions != 2
    )


def region_of(geometry: Geometry, data: Data, options: Filter) -> Region:
    grid = geometry.volume
    center = np.array(grid.center[::-1])
    half_sizes = np.multiply(grid.shape, grid.voxel_size)[::-1] / 2
    # In ordinary CT an object may fill the view, however small the volume; weights trained on less would
    # suppress the rest of the detector. Passes learn truncated objects apart from those that fit.
    bounded = bool(options.unrolled) or data.phantom in DISC_PHANTOMS or not trace_orbit(geometry).ordinary
    if not bounded:
        axis = axis_columns(geometry)
        reach = np.maximum(axis, geometry.detector_shape[1] - 1 - axis) * pitch_at_origin(geometry)[:, 1]
        if geometry.beam == "cone":
            reach /= np.hypot(1, reach / np.linalg.norm(geometry.vectors[:, :3] - view_origins(geometry), axis=1))
        center[:2] = 0
        half_sizes[:2] = reach.min()
    if data.specimen.radius:
        radius = data.specimen.radius
        half_sizes[:2] = np.minimum(half_sizes[:2], radius) if bounded else radius
    # A stack trains on a few rows. Objects kept inside those would be thinner than its rays can measure.
    extruded = geometry.detector_shape[0] == 1 or (bounded and is_stack(geometry, options))
    return Region(center, half_sizes, grid.voxel_size[2], extruded, bounded, is_plate(geometry))


def log_uniform(rng: Generator, least: float, most: float) -> float:
    return float(np.exp(rng.uniform(np.log(min(least, most)), np.log(most))))


class _Occupied:
    """Upright bounding cylinders of the shapes so far."""

    def __init__(self) -> None:
        self._taken = np.empty((0, 5))

    def claim(self, center: Float64, radius: float, half_height: float) -> bool:
        beside = np.hypot(*(self._taken[:, :2] - center[:2]).T) >= self._taken[:, 3] + radius
        above = np.abs(self._taken[:, 2] - center[2]) >= (self._taken[:, 4] + half_height) * (1 - 1e-9)
        if free := bool((beside | above).all()):
            self._taken = np.vstack([self._taken, [*center, radius, half_height]])
        return free


def circles(region: Region, options: Circles, layered: bool, rng: Generator) -> list[Shape]:
    """Discs of value 1 that do not overlap. In 3D they lie in three layers, or as many lie at random depths."""
    shapes, occupied = [], _Occupied()
    half_height = region.half_sizes[2] * (1 if region.extruded else options.thickness)
    for layer in (0,) if region.extruded else (-2 / 3, 0, 2 / 3):
        for _ in range(rng.integers(options.count[0], options.count[1] + 1)):
            radius = min(rng.uniform(*options.radius) * 2, 1) * region.half_sizes[:2].min()
            for _ in range(_TRIES):
                offset = rng.uniform(-1, 1, 3) * (region.half_sizes - (radius, radius, half_height))
                offset[2] = layer * region.half_sizes[2]
                height = half_height
                if not (layered or region.extruded):
                    offset[2], height = _depths(region, half_height, rng)
                if occupied.claim(offset, radius, height):
                    shapes.append(upright("cylinder", region.center + offset, (radius, radius, height), 1.0))
                    break
    return shapes


def _depths(region: Region, half_height: float, rng: Generator) -> tuple[float, float]:
    """The z offset and half height of a shape. Every depth is as likely to be filled, or passes learn which are."""
    limit = region.half_sizes[2]
    if region.extruded:
        return 0.0, 4 * region.half_sizes.max()
    middle = rng.uniform(-1, 1) * (limit + half_height * (0.7 if region.bounded else 0))
    low, high = middle - half_height, middle + half_height
    if region.bounded:
        low = max(low, -limit)
        high = min(high, limit)
    return (low + high) / 2, (high - low) / 2


def draw_body(region: Region, rng: Generator) -> Shape:
    """An outer shape of value 1, most often one that nearly fills the region."""
    form: Form = "box" if rng.random() < 0.3 else "cylinder"
    radius = region.half_sizes[:2].min()
    half_sizes = np.array([1, 1 - 0.5 * rng.random() ** 3, 0]) * radius * (1 - 0.7 * rng.random() ** 2)
    reach = half_sizes[0]
    if form == "box":
        half_sizes *= reach / np.linalg.norm(half_sizes)
    offset = rng.uniform(-1, 1, 3) * (radius - reach) / np.sqrt(2)
    height = (
        region.half_sizes[2] * rng.uniform(0.2, 1.5)
        if region.bounded
        else region.half_sizes.max() * rng.uniform(0.3, 3)
    )
    offset[2], half_sizes[2] = _depths(region, height, rng)
    return upright(form, region.center + offset, half_sizes, 1.0, rng.uniform(0, np.pi))


def _cavity(body: Shape, region: Region, rng: Generator) -> Shape:
    """The shape that hollows `body` out to a wall, with or without a floor and a lid."""
    inner = 1 - log_uniform(rng, 0.03, 0.3)
    floor, lid = rng.uniform(0.05, 0.25, 2) * (rng.random(2) < 0.5) * (not region.extruded)
    center = body.center + body.axes[:, 2] * (floor - lid)
    return replace(body, center=center, axes=body.axes * (inner, inner, 1 - floor - lid), value=-1.0)


def _feature(region: Region, largest: float, rng: Generator) -> Shape:
    """A shape of value 1 somewhere in the region: a blob, or as thin as a wall or a crack."""
    form = _FORMS[rng.integers(3)]
    half_sizes = log_uniform(rng, max(region.voxel, largest / 8), largest) * rng.uniform(0.6, 1, 3)
    if rng.random() < 0.25:
        half_sizes[0] *= 2
        half_sizes[1] = log_uniform(rng, region.voxel / 2, half_sizes[0] / 5)
    offset = rng.uniform(-1, 1, 3) * region.half_sizes
    if region.bounded:
        half_sizes[2] = min(half_sizes[2], region.half_sizes[2] * rng.uniform(0.1, 0.7))
    offset[2], half_sizes[2] = _depths(region, half_sizes[2], rng)
    shape = upright(
        form, region.center + offset, half_sizes / (1, 1, 2 if region.extruded else 1), 1.0, rng.uniform(0, np.pi)
    )
    if not region.extruded and region.half_sizes[2] > 3 * half_sizes.max():
        return replace(shape, axes=Rotation.from_quat(rng.normal(size=4)).as_matrix() @ shape.axes)
    return shape


def mixed(region: Region, rng: Generator) -> list[Shape]:
    """A solid body with voids and inclusions, a hollow one with parts inside, or loose parts. Never negative."""
    body = draw_body(region, rng)
    style = rng.choice(["solid", "hollow", "loose"], p=[0.4, 0.25, 0.35])
    shapes = {"solid": [body], "hollow": [body, _cavity(body, region, rng)], "loose": []}[style]
    if style == "loose":
        bounds = region.half_sizes * (1, 1, 1.001 if region.bounded and not region.extruded else 1e6)
        body = upright("box" if region.bounded and not region.extruded else "cylinder", region.center, bounds, 1.0)
    radius = region.half_sizes[:2].min()
    largest = radius * log_uniform(rng, 0.08, 0.45)
    layers = 1 if region.extruded else float(np.clip(region.half_sizes[2] / largest, 2, 12))
    count = rng.uniform(0.5, 2) * layers * (radius / largest) ** 1.5 * (3 if style == "loose" else 1)
    occupied = _Occupied()
    for _ in range(int(np.clip(count, 3, 400))):
        for _ in range(_TRIES // 4):
            feature = _feature(region, largest, rng)
            reach = feature.corners() - feature.center
            if not body.contains(feature.corners()):
                continue
            if occupied.claim(feature.center, np.hypot(*reach.T[:2]).max(), reach[:, 2].max()):
                inside = -1.0 if rng.random() < 0.6 else rng.uniform(-1, 1.5)
                shapes.append(replace(feature, value=inside if style == "solid" else rng.uniform(0.3, 1.5)))
                break
    return shapes or [draw_body(region, rng)]
