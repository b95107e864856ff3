"""Geometry mismatch: how a model is applied to a scan that differs from its training scan, and the limits of that.

A graph accepts only views of the trained detector, and weights each by its index. So a cropped view is padded to
that detector. Each view is given the index of the most similar trained view, and a factor converts that view's
classical weight to its own.
"""

import math
from dataclasses import dataclass

import numpy as np

from lfbp_core.fbp.weights import ClassicalWeights, classical_weights
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.geometry.building import mirrored_like
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.offset import axis_columns, widening
from lfbp_core.geometry.selecting import views_per_turn
from lfbp_core.geometry.vectors import (
    Geometry,
    axial_travel_of,
    central_rays,
    origin_pixels,
    pitch_at_origin,
    reframe,
    split_vectors,
    view_origins,
)
from lfbp_core.model.legacy import UnweightedTilt, as_in_format_1
from lfbp_core.support.arrays import Float32, Float64, Indices, dot, fast_length, length, unit
from lfbp_core.support.threads import chunks

_NOTICEABLE = 1e-4  # of a limit
_MOST_TURN = 10  # degrees
# Cycles per ray length, per view: neighbouring views' spectra overlap up to this frequency.
_OVERLAP = 1 / (2 * np.pi)
_MOST_GAIN = 10  # times the usual factor; a ray that the model weights by nearly 0 cannot be restored


@dataclass(frozen=True)
class Difference:
    what: str
    amount: float
    limit: float
    unit: str

    def __str__(self) -> str:
        return f"{self.what} by {self.amount:.3g}{self.unit} (limit {self.limit:.3g}{self.unit})"


@dataclass(frozen=True)
class Adaptation:
    """stand_ins: for each view, the index that the graphs get.
    factors: (views, 1, 1 or the model's columns), for the padded views.
    padding: the pixels (before, after) that a view lacks of the model's rows, and of its columns.
    damping: for a scan with fewer views, gains on the `rfft` grid of its own rows, padded to `damped_length`.
    """

    stand_ins: Indices
    factors: Float32
    padding: tuple[tuple[int, int], tuple[int, int]]
    damping: Float32 | None


@dataclass(frozen=True)
class Drift:
    differences: tuple[Difference, ...] = ()
    adaptation: Adaptation | None = None

    @property
    def excesses(self) -> list[Difference]:
        return [found for found in self.differences if found.amount > found.limit * (1 + 1e-6)]


def check_detector_fits(shape: tuple[int, ...], trained: Geometry) -> None:
    """`shape` is (rows, columns). A cropped detector fits, and a larger one does not."""
    rows, columns = trained.detector_shape
    if shape[0] > rows or shape[1] > columns:
        check_scan_shape((trained.views, *shape), trained.projection_shape, "the model")


def _degrees_between(first: Float64, second: Float64) -> Float64:
    return np.rad2deg(np.arccos(np.clip(dot(unit(first), unit(second)), -1, 1)))


def _percent(ratios: Float64) -> float:
    return float(100 * np.expm1(np.abs(np.log(ratios)).max()))


def _scales(weights: ClassicalWeights) -> Float32:
    before, after = weights.margins
    return weights.scales if weights.scales.shape[2] == 1 else weights.scales[:, :, before : -after or None]


def _reach_past(trained: Geometry, actual: Geometry) -> float:
    """How far the volume reaches past the trained one, in percent of that one's size."""
    old, new = (np.multiply(g.volume.shape, g.volume.voxel_size) for g in (trained, actual))
    beyond = np.abs(np.subtract(actual.volume.center, trained.volume.center)) + (new - old) / 2
    return float(
        100 * (beyond / old)[0 if trained.detector_shape[0] > 1 and not axial_travel_of(actual) else 1 :].max()
    )


def _cone_angle(geometry: Geometry) -> float:
    """Half the angle that the detector's width spans at the source, in degrees."""
    if geometry.beam == "parallel":
        return 0.0
    half_width = pitch_at_origin(geometry)[:, 1] * geometry.detector_shape[1] / 2
    return float(
        np.rad2deg(np.arctan(half_width / length(geometry.vectors[:, :3] - view_origins(geometry)))).mean()
    )


def _rise(geometry: Geometry) -> float:
    """Of a helix, in percent of the detector's height: in a turn or, if that is unknown, in all."""
    if travel := axial_travel_of(geometry):
        return 0.0 if travel.parts else 100 * travel.pitch
    height = geometry.detector_shape[0] * float(np.median(pitch_at_origin(geometry)[:, 0]))
    return 100 * helix.rise / height if (helix := helix_of(geometry)) else 0.0


def _padding(trained: Geometry, actual: Geometry) -> tuple[tuple[int, int], tuple[int, int]]:
    """The padding that turns a cropped detector into the model's, with the origin projected onto the same pixel."""
    spare = np.subtract(trained.detector_shape, actual.detector_shape)
    old, new = (np.median(origin_pixels(each), axis=0) for each in (trained, actual))
    top, left = np.clip(np.round(old - new), 0, spare).astype(int).tolist()
    return (top, int(spare[0]) - top), (left, int(spare[1]) - left)


def _stand_ins(trained: Geometry, actual: Geometry, scales: Float32, *, alike: bool) -> Indices:
    if alike:  # any view could stand in, but those at the ends of a short arc have reduced weights
        return np.full(actual.views, scales.min(axis=(1, 2)).argmax())
    old, new = central_rays(trained), central_rays(actual)
    if len(old) == len(new) and _degrees_between(old, new).max() <= _MOST_TURN:
        return np.arange(len(new))
    return np.concatenate([(new[run] @ old.T).argmax(axis=1) for run in chunks(len(new), 2**22 // len(old))])


def _damping(trained: Geometry, actual: Geometry) -> Float32 | None:
    """A low-pass filter for a scan with fewer views than the model was trained on.

    Above some frequency, neighbouring views no longer overlap in the spectrum, and the angular step overweights
    them. The model has learned that frequency for its own views. With fewer views it is lower, and without this
    filter the passes would diverge.
    """
    counts = views_per_turn(trained), views_per_turn(actual)
    if counts[1] >= counts[0]:
        return None
    rays = central_rays(trained)
    halves = np.multiply(trained.volume.shape, trained.volume.voxel_size) / 2
    climb = float(np.abs(rays[:, 2]).min())
    path = min(2 * halves[1:].max(), 2 * halves[0] * math.sqrt(1 - climb**2) / max(climb, 1e-12))
    per_view = _OVERLAP * float(np.median(pitch_at_origin(actual)[:, 1])) / max(path, 1e-300)
    frequencies = np.fft.rfftfreq(damped_length(actual.detector_shape[1]))
    before, now = (np.hypot(1, frequencies / (per_view * count)) for count in counts)
    return np.asarray(before / now, dtype=np.float32)


def damped_length(columns: int) -> int:
    return fast_length(1.25 * columns + 16)


def _useful_arc(weights: ClassicalWeights) -> float:
    """The arc in degrees.

    In ordinary CT it stops at half a turn plus the fan angle, since the rest measures the same lines again.
    """
    enough = 180 + 2 * _cone_angle(weights.geometry) if weights.orbit.in_plane and not any(weights.margins) else 360
    return min(float(np.rad2deg(weights.orbit.coverage)), enough)


def _turns(
    trained: ClassicalWeights, actual: ClassicalWeights, stand_ins: Indices, *, alike: bool
) -> list[Difference]:
    old, new = ((central_rays(each.geometry), split_vectors(each.geometry)[2]) for each in (trained, actual))
    if alike:  # a turn about the axis changes nothing
        rays, columns = (
            np.abs(
                _degrees_between(ours[stand_ins], trained.orbit.axis) - _degrees_between(theirs, trained.orbit.axis)
            )
            for ours, theirs in zip(old, new, strict=True)
        )
    else:
        rays, columns = (_degrees_between(ours[stand_ins], theirs) for ours, theirs in zip(old, new, strict=True))
        columns = columns - rays
    return [
        Difference(
            "the tilt differs" if alike else "the view angles differ", float(rays.max()), _MOST_TURN, " degrees"
        ),
        Difference(
            "the view angles differ in their span", abs(_useful_arc(actual) - _useful_arc(trained)), 20, " degrees"
        ),
        Difference("the detector is rolled", float(columns.max()), 5, " degrees"),
    ]


def measure_drift(trained: Geometry, actual: Geometry, *, shared: bool) -> Drift:
    """Compare a scan's geometry with the trained one. `shared` says that the model has one filter for all views."""
    check_detector_fits(actual.detector_shape, trained)
    actual = mirrored_like(trained, actual)  # a mirror changes only how the volume is laid out
    actual = as_in_format_1(actual) if isinstance(trained, UnweightedTilt) else actual
    if (
        trained.projection_shape == actual.projection_shape
        and (trained.beam, trained.volume) == (actual.beam, actual.volume)
        and np.allclose(trained.vectors, actual.vectors, rtol=0, atol=1e-9 * np.abs(trained.vectors).max())
    ):
        return Drift()
    padding = _padding(trained, actual)
    padded = reframe(
        actual,
        *(
            slice(-before, side + after)
            for side, (before, after) in zip(actual.detector_shape, padding, strict=True)
        ),
    )
    ours, theirs = classical_weights(trained), classical_weights(padded)
    alike = shared and ours.views_alike
    stand_ins = _stand_ins(trained, actual, _scales(ours), alike=alike)
    old = _scales(ours)[stand_ins]
    new = _scales(theirs)
    factors = np.minimum(new / np.maximum(old, 1e-12 * old.max()), _MOST_GAIN * new.mean() / old.mean())
    lost = float(np.abs(old * factors - new).max() / new.max())
    if any(padding[1]) and any(widening(actual)) != any(ours.margins):  # the crop has made it an offset scan
        lost = 1.0

    shift = np.abs(axis_columns(padded) - axis_columns(trained)[stand_ins]).mean() / trained.detector_shape[1]
    axes = slice(0 if trained.detector_shape[0] > 1 else 1, None)
    pitches = (pitch_at_origin(actual) / pitch_at_origin(trained)[stand_ins])[:, axes]
    voxels = np.divide(actual.volume.voxel_size, trained.volume.voxel_size)[axes]
    share = views_per_turn(actual) / views_per_turn(trained)
    kept = actual.detector_shape[1] / trained.detector_shape[1]
    differences = (
        *_turns(ours, theirs, stand_ins, alike=alike),
        Difference("there are fewer views", 100 * (1 - share), 50, "%"),
        Difference("there are more views", 100 * (share - 1), 100, "%"),
        Difference("the detector is narrower", 100 * (1 - kept), 50, "%"),
        Difference("the cone angle differs", abs(_cone_angle(padded) - _cone_angle(trained)), 5, " degrees"),
        Difference("the pixel size at the object differs", _percent(pitches), 25, "%"),
        Difference("the axis has moved across the detector", float(100 * shift), 5, "%"),
        Difference("the redundancy weights differ", 100 * lost, 5, "%"),
        Difference("the scan is helical, and its rise differs", abs(_rise(actual) - _rise(trained)), 10, "%"),
        Difference("the voxel size differs", _percent(voxels), 100, "%"),
        Difference("the volume reaches past the trained one", _reach_past(trained, actual), 50, "%"),
    )
    noticeable = tuple(found for found in differences if found.amount > _NOTICEABLE * found.limit)
    return Drift(noticeable, Adaptation(stand_ins, factors.astype(np.float32), padding, _damping(trained, actual)))
