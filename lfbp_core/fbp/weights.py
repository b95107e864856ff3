"""The classical weights of FBP and FDK, for any orbit.

A ray stands for the lines that it sweeps while the source moves on. So its weight is the source's velocity
across the ray, times the view's angular step: w = |ds/dt x ray| dt. On a circle that is the cosine weight of
Feldkamp, Davis and Kress (1984).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lfbp_core.fbp.redundancy import Redundancy, StackedRedundancy
from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.orbit import TURN, Orbit, trace_orbit
from lfbp_core.geometry.vectors import (
    Geometry,
    axial_travel_of,
    central_rays,
    detector_normals,
    ray_component,
    reframe,
    split_vectors,
)
from lfbp_core.support.arrays import Float32, Float64, Indices, dot, length, unit

_NEARLY_ALONG_COLUMNS = np.cos(np.deg2rad(10))
_TABLE_VALUES = 2**18


@dataclass(frozen=True)
class ClassicalWeights:
    """A view is widened by `margins` and multiplied by `profile * gains * redundancy`, then ramp filtered."""

    geometry: Geometry  # with the widened detector
    margins: tuple[int, int]
    orbit: Orbit
    gains: Float64  # (views,), in 1 / length
    redundancy: Redundancy | StackedRedundancy
    ramp_directions: Float64 | None  # (views, 2) as (row, column); None when the ramp runs along each row
    _sweeps: Float64  # (views, 3): a ray's weight profile is its component along this vector

    @cached_property
    def uniform(self) -> bool:
        """Whether all views have the same profile, as on any circle."""
        source, middle, across, down = split_vectors(self.geometry)
        ray = unit(source) if self.geometry.beam == "parallel" else middle - source
        # A view's dot products describe its shape, however the view is rotated.
        frame = np.stack([unit(ray), unit(across), unit(down), self._sweeps], axis=1)
        products = (frame @ frame.transpose(0, 2, 1)).reshape(len(frame), -1)
        sizes = np.log(np.stack([length(across), length(down)], axis=1) / length(ray)[:, None])
        return bool(np.ptp(np.concatenate([products, sizes], axis=1), axis=0).max() < 1e-6)

    @property
    def views_alike(self) -> bool:
        """Whether one filter and one profile serve all views, which then differ only in their scales."""
        return self.ramp_directions is None and self.uniform

    def _profile_of(self, view: int) -> Float32:
        return np.abs(ray_component(self.geometry, view, self._sweeps[view])).astype(np.float32)

    @cached_property
    def _first_profile(self) -> Float32:
        return self._profile_of(0)[None]

    def profile(self, views: Indices) -> Float32:
        """Cosine-like weights near 1, broadcastable to `(len(views), rows, columns)`."""
        return self._first_profile if self.uniform else np.stack([self._profile_of(view) for view in views])

    @cached_property
    def scales(self) -> Float32:
        """`gains * redundancy`, `(views, 1, 1 or columns)`."""
        return self._scales_of(np.arange(self.geometry.views))

    def _scales_of(self, views: Indices) -> Float32:
        return (self.gains[views, None] * self.redundancy(views))[:, None].astype(np.float32)

    def scales_at(self, views: Indices) -> Float32:
        """`scales[views]`, without the whole table where that is large."""
        small = self.geometry.views * self.redundancy.columns <= _TABLE_VALUES
        return self.scales[views] if small else self._scales_of(views)


def _bridged(orbit: Orbit) -> Orbit:
    """With no holes. No opposite ray makes up for one that an offset detector misses, so the nearest views do."""
    steps = orbit.steps.copy()
    for start, width in orbit.holes:
        for distances in ((start - orbit.azimuths) % TURN, (orbit.azimuths - start) % TURN):
            steps[distances.argmin()] += width / 2
    return replace(orbit, steps=steps, holes=np.empty((0, 2)))


def _redundancy_weights(geometry: Geometry, orbit: Orbit) -> tuple[Float64, Redundancy | StackedRedundancy]:
    """The angle that each view stands for, and the weights that count each line once.

    Each turn of a helix and each stacked circle counts in full. Back-projection shares a voxel out between them.
    """
    if (travel := axial_travel_of(geometry)) is None:
        if any(widening(geometry)) and getattr(geometry, "fades_across_overlap", True):
            orbit = _bridged(orbit)
        return orbit.steps, Redundancy(geometry, orbit)
    if not travel.parts:
        angles, station, repeats = np.unique(travel.angles.round(9), return_inverse=True, return_counts=True)
        whole_turn = replace(orbit, steps=orbit.steps * TURN / orbit.coverage, holes=np.empty((0, 2)))
        steps = (np.gradient(angles) / repeats)[station]
        for views in travel.passes:
            steps[views] = np.abs(np.gradient(travel.angles[views]))
        return steps, Redundancy(geometry, whole_turn)
    steps = np.empty(geometry.views)
    for part in travel.parts:
        steps[part] = trace_orbit(geometry.select_views(part)).steps
    return steps, StackedRedundancy(geometry, travel.parts)


def classical_weights(geometry: Geometry) -> ClassicalWeights:
    orbit = trace_orbit(geometry)
    steps, redundancy = _redundancy_weights(geometry, orbit)
    _, _, across, down = split_vectors(geometry)
    normal, ray = detector_normals(geometry), central_rays(geometry)

    # The ramp runs along the source's velocity, as projected onto the detector.
    motion = unit(orbit.velocities - ray * (dot(orbit.velocities, normal) / dot(ray, normal))[:, None])
    along, directions = unit(across), None
    if geometry.detector_shape[0] > 1 and np.abs(dot(motion, along)).min() < _NEARLY_ALONG_COLUMNS:
        along = motion
        in_pixels = (np.linalg.pinv(np.stack([down, across], axis=2)) @ motion[:, :, None])[:, :, 0]
        directions = in_pixels * length(across)[:, None]

    sweeps = np.cross(np.cross(normal, along), orbit.velocities)
    central = np.maximum(np.abs(dot(sweeps, ray)), 1e-12 * length(orbit.sources))
    depth = dot(ray, normal) * length(orbit.sources)
    gains = steps * central * geometry.magnification / (depth * length(across))

    before, after = widening(geometry)
    widened = reframe(geometry, columns=slice(-before, geometry.detector_shape[1] + after))
    return ClassicalWeights(
        geometry=widened if before or after else geometry,
        margins=(before, after),
        orbit=orbit,
        gains=gains,
        redundancy=redundancy,
        ramp_directions=directions,
        _sweeps=sweeps / central[:, None],
    )


def widen(views: Float32, margins: tuple[int, int]) -> Float32:
    """`(..., columns)` with zeros added on each side."""
    return np.pad(views, [(0, 0)] * (views.ndim - 1) + [margins]) if any(margins) else views
