"""How far a scan's geometry is from the one that a model was trained on."""

from dataclasses import dataclass

import numpy as np

from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.geometry.vectors import Geometry, central_rays, pitch_at_origin, split_vectors
from lfbp_core.support.arrays import Float32, Float64, dot, unit

_NOTICEABLE = 1e-4  # of a limit


@dataclass(frozen=True)
class Difference:
    what: str
    amount: float
    limit: float
    unit: str

    def __str__(self) -> str:
        return f"{self.what} by {self.amount:.3g}{self.unit} (limit {self.limit:.3g}{self.unit})"


@dataclass(frozen=True)
class Drift:
    """`correction` is (views, 1, 1 or columns). It turns the model's classical weights into the scan's."""

    differences: tuple[Difference, ...] = ()
    correction: Float32 | None = None

    @property
    def excesses(self) -> list[Difference]:
        return [found for found in self.differences if found.amount > found.limit * (1 + 1e-6)]


def _degrees_between(first: Float64, second: Float64) -> Float64:
    return np.rad2deg(np.arccos(np.clip(dot(unit(first), unit(second)), -1, 1)))


def _percent(ratios: Float64) -> float:
    return float(100 * np.expm1(np.abs(np.log(ratios)).max()))


def _scales(geometry: Geometry) -> Float32:
    weights = classical_weights(geometry)
    if weights.scales.shape[2] == 1:
        return weights.scales
    return weights.scales[:, :, weights.margins[0] :][:, :, : geometry.detector_shape[1]]


def _overhang(trained: Geometry, actual: Geometry) -> float:
    """How far the volume reaches past the trained one, in percent of that one's size."""
    old, new = (np.multiply(g.volume.shape, g.volume.voxel_size) for g in (trained, actual))
    beyond = np.abs(np.subtract(actual.volume.center, trained.volume.center)) + (new - old) / 2
    return float(100 * (beyond / old)[0 if trained.detector_shape[0] > 1 else 1 :].max())


def measure_drift(trained: Geometry, actual: Geometry) -> Drift:
    check_scan_shape(actual.projection_shape, trained.projection_shape, "the model")
    same_views = np.allclose(trained.vectors, actual.vectors, rtol=0, atol=1e-9 * np.abs(trained.vectors).max())
    if same_views and trained.beam == actual.beam and trained.volume == actual.volume:
        return Drift()
    old, new = _scales(trained), _scales(actual)
    # Where the model's own weight has faded to nothing, no factor can bring a ray back.
    correction = np.minimum(new / np.maximum(old, 1e-12 * old.max()), 10 * new.mean() / old.mean())
    lost = float(np.abs(old * correction - new).max() / new.max())

    rays = _degrees_between(central_rays(trained), central_rays(actual))
    roll = _degrees_between(split_vectors(trained)[2], split_vectors(actual)[2]) - rays
    shift = np.abs(actual.matrices[:, 0, 3] - trained.matrices[:, 0, 3]).max() / trained.detector_shape[1]
    axes = slice(0 if trained.detector_shape[0] > 1 else 1, None)
    pitches = (pitch_at_origin(actual) / pitch_at_origin(trained))[:, axes]
    voxels = np.divide(actual.volume.voxel_size, trained.volume.voxel_size)[axes]
    differences = (
        Difference("the view angles differ", float(rays.max()), 10, " degrees"),
        Difference("the detector is rolled", float(roll.max()), 5, " degrees"),
        Difference("the cone angle differs", abs(_cone_angle(actual) - _cone_angle(trained)), 5, " degrees"),
        Difference("the pixel size at the object differs", _percent(pitches), 25, "%"),
        Difference("the axis has moved across the detector", float(100 * shift), 5, "%"),
        Difference("the redundancy weights differ", 100 * lost, 5, "%"),
        Difference("the voxel size differs", _percent(voxels), 100, "%"),
        Difference("the volume reaches past the trained one", _overhang(trained, actual), 50, "%"),
    )
    noticeable = tuple(found for found in differences if found.amount > _NOTICEABLE * found.limit)
    return Drift(noticeable, correction.astype(np.float32))


def _cone_angle(geometry: Geometry) -> float:
    """Half the angle that the detector's width spans at the source, in degrees."""
    if geometry.beam == "parallel":
        return 0.0
    half_width = pitch_at_origin(geometry)[:, 1] * geometry.detector_shape[1] / 2
    return float(np.rad2deg(np.arctan(half_width / np.linalg.norm(geometry.vectors[:, :3], axis=1))).mean())
