"""Checks for plugin authors. Each raises `AssertionError`, saying what is wrong, so any test runner will do."""

from typing import Any

import numpy as np

from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.vectors import Geometry
from lfbp_core.loading import GeometrySource, load_geometry
from lfbp_core.operators import reference
from lfbp_core.operators.backend import Backend, get_backend
from lfbp_core.support.arrays import Array, Float32, Float64
from lfbp_core.support.yaml_files import dump_yaml, parse_yaml

__all__ = ["check_backend", "check_geometry"]

_LINE = {"shape": 61, "pixel_size": 1.3, "center": 31.4}
_SLICE = {"shape": [30, 35], "voxel_size": 0.7, "center": [0.6, -0.9]}
_PANEL = {"shape": [40, 47], "pixel_size": [1.2, 1.3], "center": [20.3, 22.1], "roll": 2}
_BLOCK = {"shape": [18, 22, 25], "voxel_size": [0.8, 0.7, 0.7], "center": [0.4, 0.6, -0.9]}
_ORBIT = {"source_origin": 50, "source_detector": 90, "angles": {"count": 9, "start": 7}}
_IN_METRES = {
    "source_origin": 0.05,
    "source_detector": 0.09,
    "detector": {"shape": 61, "pixel_size": 0.0013},
    "volume": {"shape": [32, 32], "voxel_size": 0.0007},
}
_CASES: dict[str, dict[str, Any]] = {
    "2D parallel": {
        "kind": "parallel",
        "angles": [0, 31, 77, 90, 145],
        "detector": {**_LINE, "pixel_size": 0.8},
        "volume": _SLICE,
    },
    "fan": {"kind": "fan", **_ORBIT, "detector": _LINE, "volume": _SLICE},
    "fan in metres": {"kind": "fan", **_ORBIT, **_IN_METRES},
    "ellipse": {
        **_ORBIT,
        "kind": "elliptical",
        "source_origin": [45, 80],
        "source_detector": [90, 130],
        "detector": _LINE,
        "volume": {**_SLICE, "voxel_size": [0.6, 0.7]},
    },
    "parallel stack": {
        "kind": "parallel",
        "angles": _ORBIT["angles"],
        "detector": {**_PANEL, "pixel_size": 0.75},
        "volume": _BLOCK,
    },
    "cone": {"kind": "cone", **_ORBIT, "detector": _PANEL, "volume": _BLOCK},
    "laminography": {"kind": "laminography", "tilt": 30, **_ORBIT, "detector": _PANEL, "volume": _BLOCK},
    "flat detector": {
        "kind": "laminography",
        "tilt": 60,
        **_ORBIT,
        "detector": {**_PANEL, "orientation": "flat"},
        "volume": _BLOCK,
    },
}
_PROJECTION_TOLERANCE = 0.08  # voxels only approximate the blob


def _expect(condition: Any, fault: str) -> None:
    if not condition:
        raise AssertionError(fault)


def _expect_close(found: Array, expected: Array, tolerance: float, what: str) -> None:
    _expect(found.shape == expected.shape, f"{what} has the shape {found.shape}, not {expected.shape}.")
    _expect(found.dtype == np.float32, f"{what} is {found.dtype}, not float32.")
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    _expect(error <= tolerance, f"{what} is off by {error:.3g} of its RMS value; {tolerance:g} is allowed.")


def _smooth(shape: tuple[int, ...], axes: int, rng: np.random.Generator) -> Float32:
    """Read-only, lopsided and different in each view: it shows a flip or a shift, but suits any interpolation."""
    values = np.ones(shape)
    for axis in range(len(shape) - axes, len(shape)):
        places = (np.arange(shape[axis]) + 0.5).reshape(-1, *[1] * (len(shape) - 1 - axis)) / shape[axis]
        phases = rng.uniform(0, 2 * np.pi, (*shape[:-axes], *[1] * axes))
        values *= np.sin(np.pi * places) * (1.2 + np.sin(9 * places + phases))
    result = values.astype(np.float32)
    result.flags.writeable = False
    return result


def _blob(geometry: Geometry) -> tuple[Float64, Float64]:
    """The voxels of an off-centre blob of density (1 - r^2)^2, and its exact line integrals."""
    grid = geometry.volume
    extents = np.multiply(grid.shape, grid.voxel_size)[::-1] * (1, 1, grid.shape[0] > 1)
    center = grid.center[::-1] + extents * (0.07, -0.05, 0.02)
    radius = 0.46 * extents[extents > 0].min()
    distances = (
        np.linalg.norm(reference.voxel_centers(geometry) - center, axis=-1),
        reference.ray_distances(geometry, center),
    )
    voxels, rays = (np.maximum(1 - (distance / radius) ** 2, 0) for distance in distances)
    return voxels**2, 16 / 15 * radius * rays**2.5


def _check_case(backend: Backend, geometry: Geometry, tolerance: float, case: str) -> None:
    rng = np.random.default_rng(0)
    views = _smooth((2, *geometry.projection_shape), 2, rng)
    expected = np.stack([reference.backproject(scan, geometry) for scan in views])
    _expect_close(backend.backproject(views[0], geometry), expected[0], tolerance, f"{case}: the back-projection")
    volumes = expected[::-1].astype(np.float32, order="C")
    backend.add_backprojection(views, geometry, volumes)
    _expect_close(
        volumes, expected + expected[::-1], tolerance, f"{case}: a batch added to volumes that were not empty"
    )
    if not backend.can_project:
        return
    probes = _smooth((2, *geometry.volume.shape), 3, rng)
    transposed = backend.compute_transpose(probes, geometry)
    _expect(transposed.shape == views.shape, f"{case}: the transpose has the shape {transposed.shape}.")
    products = (transposed * views).sum(axis=(1, 2, 3))
    _expect_close(
        products, (expected * probes).sum(axis=(1, 2, 3)), tolerance, f"{case}: the transpose's dot product"
    )
    blob, exact = _blob(geometry)
    _expect_close(
        backend.project(blob, geometry), exact, _PROJECTION_TOLERANCE, f"{case}: the projection of a blob"
    )


def check_backend(backend: Backend | str, *, tolerance: float = 1e-3) -> list[str]:
    """Compare a backend with the definition of back-projection, and return the cases that it supports.

    `tolerance` is a share of the RMS value. Ray-driven code needs about 0.03.
    """
    backend = get_backend(backend) if isinstance(backend, str) else backend
    _expect(backend.why_unavailable() is None, f"The backend is unavailable: {backend.why_unavailable()}.")
    geometries = {case: load_geometry(keys) for case, keys in _CASES.items()}
    supported = [case for case, geometry in geometries.items() if backend.why_unsupported(geometry) is None]
    _expect(supported, "The backend supports none of the test geometries.")
    for case in supported:
        _check_case(backend, geometries[case], tolerance, case)
    return supported


def check_geometry(keys: GeometrySource) -> Geometry:
    """Check an installed geometry kind, given the keys of a small example, and return that geometry."""
    geometry = load_geometry(keys)
    again = load_geometry(parse_yaml(dump_yaml(describe(geometry)), "The stored geometry"))
    same = np.array_equal(again.vectors, geometry.vectors) and again.volume == geometry.volume
    _expect(same, "The geometry changes when it is stored and loaded again. Its vectors must follow from its keys.")
    _expect(geometry.corner_shadows[:, 2].min() > 0, "Part of the volume lies behind a source.")
    middle = geometry.matrices @ (*geometry.volume.center[::-1], 1)
    pixels = middle[:, 1::-1] / middle[:, 2:]
    missed = ((pixels < -0.5) | (pixels > np.subtract(geometry.detector_shape, 0.5))).any(axis=1)
    _expect(not missed.any(), f"In view {missed.argmax()}, the middle of the volume misses the detector.")
    _expect(geometry.views == 1 or np.ptp(geometry.vectors, axis=0).any(), "All views are the same.")
    scales = classical_weights(geometry).scales
    _expect(
        np.isfinite(scales).all() and scales.max() > 0,
        "The source's path gives no classical weights to start from.",
    )
    _check_case(get_backend("cpu"), geometry, 1e-3, describe(geometry)["kind"])
    return geometry
