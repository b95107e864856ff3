"""Line integrals and their exact adjoint, built on a backend's back-projection and its transpose."""

from typing import Protocol, runtime_checkable

import numpy as np

from lfbp_core.geometry.vectors import Geometry, detector_normals, pixels_per_length, ray_component, split_vectors
from lfbp_core.support.arrays import Float32, length

_LEAST_STRIPED_SPACING = 1.15  # pixels per voxel; below this, the stripes do less harm than a blur would


class Kernels(Protocol):
    """The part of a `Backend` that a projector uses."""

    def add_backprojection(self, filtered: Float32, geometry: Geometry, volumes: Float32) -> None: ...

    def compute_transpose(self, volumes: Float32, geometry: Geometry) -> Float32: ...


@runtime_checkable
class FanEngine(Protocol):
    def with_fan_weights(self, geometry: Geometry) -> Kernels | None:
        """An engine that weighs this 2D geometry by L0 / L, not by its square, if there is one."""


def ray_density(geometry: Geometry, *, in_2d: bool = False) -> Float32:
    """The factor that turns the transpose of back-projection into line integrals, in length units.

    It is broadcastable to (views, rows, columns).

    The transpose deposits each voxel's value on the detector. The line integral is that value times the voxel's
    volume, divided by the cross-section of the pixel's beam at the voxel. In 2D, rays have no height.
    """
    _, _, across, down = split_vectors(geometry)
    if in_2d:
        scales = np.prod(geometry.volume.voxel_size[1:]) * geometry.magnification / length(across)
    else:
        area = length(np.cross(across, down))
        scales = np.prod(geometry.volume.voxel_size) * geometry.magnification**2 / area
    normals = detector_normals(geometry)
    first = (scales[0] / ray_component(geometry, 0, normals[0])).astype(np.float32)
    if _all_views_alike(geometry):
        return first[None]
    densities = np.empty((geometry.views, *first.shape), dtype=np.float32)
    for view, normal in enumerate(normals):
        densities[view] = scales[view] / ray_component(geometry, view, normal)
    return densities


def _all_views_alike(geometry: Geometry) -> bool:
    source, middle, across, down = split_vectors(geometry)
    frames = np.stack([source if geometry.beam == "parallel" else middle - source, across, down], axis=1)
    sizes = np.maximum(length(frames).max(axis=0), 1e-150)
    products = frames @ frames.transpose(0, 2, 1) / np.outer(sizes, sizes)
    return bool(max(np.ptp(products, axis=0).max(), np.ptp(np.log(geometry.magnification))) < 1e-9)


def _spreading_taps(geometry: Geometry, axis: int) -> Float32:
    """A symmetric blur along a detector axis. Voxels wider than pixels would otherwise leave stripes."""
    spacing = float(np.abs(pixels_per_length(geometry)[:, axis] * geometry.volume.voxel_size[::-1]).max())
    if spacing < _LEAST_STRIPED_SPACING or geometry.detector_shape[axis] == 1:
        return np.ones(1, dtype=np.float32)
    # A triangle as wide as the spacing has no response at the stripes' frequency. Sampling it keeps that
    # only for wide ones, so narrow ones get the three taps that have a zero at the aliased frequency.
    if spacing <= 2:
        side = min(0.25, 0.5 / (1 - np.cos(2 * np.pi / max(spacing, 1.5))), (spacing - 1) / 2)
        return np.array([side, 1 - 2 * side, side], dtype=np.float32)
    reach = int(spacing)
    taps = np.maximum(0, 1 - np.abs(np.arange(-reach, reach + 1)) / spacing)
    return np.asarray(taps / taps.sum(), dtype=np.float32)


class Projector:
    """`forward` and `adjoint` work on batches: (batch, z, y, x) and (batch, views, rows, columns)."""

    def __init__(self, backend: Kernels, geometry: Geometry, *, part_of: Geometry | None = None) -> None:
        """`part_of` is a larger geometry that contains this one's views and voxels.

        The results then match its projector's exactly.
        """
        self._backend = backend
        self._geometry = geometry
        self._density = ray_density(geometry, in_2d=geometry.is_2d)
        # A fan's rays thin out as 1 / L, not as the backend's 1 / L^2. L is linear in x and y, so three
        # weighted transposes make up the difference exactly, where the backend cannot do so itself.
        self._depth_terms: list[tuple[Float32, Float32]] = []
        is_fan = geometry.is_2d and geometry.beam == "cone"
        if is_fan and isinstance(backend, FanEngine) and (engine := backend.with_fan_weights(geometry)):
            self._backend = engine
        elif is_fan:
            z, y, x = geometry.volume.coordinates()
            depth = geometry.matrices[:, 2].T[:, :, None, None]
            terms = [(x, depth[0]), (y[:, None], depth[1]), (np.ones(1), depth[2] * z + depth[3])]
            self._depth_terms = [(a.astype(np.float32), b.astype(np.float32)) for a, b in terms]
        self._taps = [_spreading_taps(part_of or geometry, axis) for axis in (0, 1)]

    def _spread(self, views: Float32) -> Float32:
        for axis, taps in zip((-2, -1), self._taps, strict=True):
            if len(taps) > 1:
                reach = len(taps) // 2
                lines = np.moveaxis(views, axis, -1)
                spread = lines * taps[reach]
                for shift in range(1, min(reach + 1, lines.shape[-1])):
                    spread[..., shift:] += taps[reach + shift] * lines[..., :-shift]
                    spread[..., :-shift] += taps[reach + shift] * lines[..., shift:]
                views = np.moveaxis(spread, -1, axis)
        return np.ascontiguousarray(views)

    def forward(self, volumes: Float32) -> Float32:
        if self._depth_terms:
            weighted = np.concatenate([volumes * by_voxel for by_voxel, _ in self._depth_terms])
            parts = np.split(self._backend.compute_transpose(weighted, self._geometry), 3)
            views = np.sum([part * term[1] for part, term in zip(parts, self._depth_terms, strict=True)], axis=0)
        else:
            views = self._backend.compute_transpose(volumes, self._geometry)
        return self.line_integrals(views)

    def line_integrals(self, transposed: Float32) -> Float32:
        """Turn the backend's 3D transpose into line integrals, overwriting it.

        The transpose may have been summed over slabs.
        """
        views = self._spread(transposed)
        views *= self._density
        return views

    def before_backprojection(self, views: Float32) -> Float32:
        """The first half of `adjoint`, which works on each view alone."""
        return self._spread(views * self._density)

    def add_backprojection(self, prepared: Float32, volumes: Float32) -> None:
        """The second half of `adjoint`. In 3D it is the backend's own, which can go slab by slab."""
        if not self._depth_terms:
            self._backend.add_backprojection(prepared, self._geometry, volumes)
        for by_voxel, by_view in self._depth_terms:
            term = np.zeros_like(volumes)
            self._backend.add_backprojection(prepared * by_view, self._geometry, term)
            volumes += term * by_voxel

    def adjoint(self, views: Float32) -> Float32:
        volumes = np.zeros((len(views), *self._geometry.volume.shape), dtype=np.float32)
        self.add_backprojection(self.before_backprojection(views), volumes)
        return volumes
