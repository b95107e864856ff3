"""Whether an image explains its scan. A prior can make a clean image of a wrong geometry, but not one that fits."""

from typing import Any, NamedTuple

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.operators.projector import Projector
from lfbp_core.overhang.frame import Frame
from lfbp_core.overhang.silhouette import shadow_of
from lfbp_core.support.arrays import Float32, Float64, Indices, spread_evenly
from lfbp_deploy.iterative.noise import Noise, convolved, gain_of

_VIEWS = 8
_DENSE = 2.0  # a line integral; a part that lets more through hardens the beam little
# A sound image leaves the noise, and what no voxel grid explains: up to 2% on the scans that were tried.
_NOISE_ALLOWED, _SIGNAL_ALLOWED = 2.0, 0.03


class Fit(NamedTuple):
    """The first three are each an RMS of slightly smoothed line integrals, behind the object.

    negative: the same, of what lies below zero by more than the noise, anywhere.
    dense: how many times as large the residual is behind the densest parts as elsewhere.
    """

    residual: float
    noise: float
    signal: float
    negative: float = 0.0
    dense: float = 0.0

    @property
    def explains(self) -> bool:
        return bool(self.residual <= np.hypot(_NOISE_ALLOWED * self.noise, _SIGNAL_ALLOWED * self.signal))

    def provenance(self) -> dict[str, Any]:
        return {
            "trust": {
                **{key: float(f"{getattr(self, key):.4g}") for key in ("residual", "noise", "signal")},
                "explains_scan": self.explains,
            }
        }

    def __str__(self) -> str:
        ratios = [f"{self.residual / self.noise:.2g} times the noise"] if self.noise else []
        ratios += [f"{self.residual / self.signal:.1%} of the signal"] if self.signal else []
        return f"{self.residual:.3g}" + (f", which is {' and '.join(ratios)}" if ratios else "")


def checked_views(views: int) -> Indices:
    return np.arange(views)[spread_evenly(views, _VIEWS)]


def _smoothings(geometry: Geometry) -> dict[int, Float64]:
    """By the detector's axis, a Gaussian of a pixel or a voxel. No grid explains a scan's finest detail."""
    spans = np.array(geometry.volume.voxel_size[::2]) / np.median(pitch_at_origin(geometry), axis=0)
    found = {}
    for axis, width in enumerate(np.maximum(spans, 1)):
        if (reach := min(round(2 * width), geometry.detector_shape[axis] // 4)) > 0:
            taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
            found[axis] = taps / taps.sum()
    return found


def fit_sums(frame: Frame, noise: Noise, inside: Float32, residual: Float32, indices: Indices) -> Float64:
    """What `fit_from` needs of some views (n, rows, columns). Those of several groups add up."""
    smoothings = _smoothings(frame.geometry).items()
    left_of_noise = np.prod([gain_of(taps, noise.blur[axis]) ** 2 for axis, taps in smoothings])
    sums = np.zeros(7)
    for view, left, index in zip(inside, residual, indices, strict=True):
        weights = np.broadcast_to(frame.mask.weights(index) if frame.mask else 1.0, view.shape)
        for axis, taps in smoothings:
            view, left, weights = (convolved(each, taps, axis) for each in (view, left, weights))
        counted = shadow_of(view) & (weights > 0.99)
        dense = counted & (view > max(_DENSE, view.max() / 2))
        parts = (
            np.square(left[counted]),
            left_of_noise * noise.variance(view[counted]),
            np.square(view[counted]),
            np.square(np.minimum(view[weights > 0.99] + 3 * noise.sigma * np.sqrt(left_of_noise), 0)),
            counted,
            np.square(left[dense]),
            dense,
        )
        sums += [part.sum(dtype=np.float64) for part in parts]
    return sums


def fit_from(sums: Float64) -> Fit:
    count, on_dense, dense_count = sums[4:]
    elsewhere = (sums[0] - on_dense) / max(count - dense_count, 1)
    dense = float(np.sqrt(on_dense / max(dense_count, 1) / max(elsewhere, 1e-30)))
    residual, noise, signal, negative = np.sqrt(sums[:4] / max(count, 1)).tolist()
    return Fit(residual, noise, signal, negative, dense)


def measure_fit(frame: Frame, backend: Backend, noise: Noise, inside: Float32, image: Float32) -> Fit:
    """`image` is on the working grid, and `inside` is the scan less what lies beside that."""
    views = checked_views(len(inside))
    projected = Projector(backend, frame.geometry.select_views(views), part_of=frame.geometry).forward(image[None])[
        0
    ]
    return fit_from(fit_sums(frame, noise, inside[views], inside[views] - projected, views))
