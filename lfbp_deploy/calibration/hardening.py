"""Beam hardening in a part of one material, by empirical cupping correction (Kachelriess et al., 2006).

The image of y + a y^2 is that of y plus a times that of y^2. So the strength a that makes the material most even
follows from two images, by least squares.
"""

from collections.abc import Callable

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import height_of_row, pitch_at_origin, reframe, rows_seen
from lfbp_core.support.arrays import Array, Float32, binned_place, ceil_div
from lfbp_core.support.threads import parallel_map
from lfbp_core.truncation.silhouette import Silhouette, shaded_sides
from lfbp_deploy.calibration.sample import coarsened, reduced, sampled_views
from lfbp_deploy.listening import progress
from lfbp_deploy.methods.classical import windowed_fbp

_SIDE, _SLICES = 160, 5
_RIM = 3  # voxels at each surface, which the filter blurs
_LEAST_VOXELS = 100
_UNEVEN = 0.08  # of the material's value; what a second material leaves, beyond the noise
_STATE_IT = "Give its strength instead, as in --beam-hardening 0.05."


def _eroded(flags: Array, voxels: int) -> Array:
    for _ in range(voxels):
        padded = np.pad(flags, [(0, 0), (1, 1), (1, 1)])
        flags = flags & padded[:, 2:, 1:-1] & padded[:, :-2, 1:-1] & padded[:, 1:-1, 2:] & padded[:, 1:-1, :-2]
    return flags


def _slices_through(geometry: Geometry, silhouette: Silhouette, binning: int) -> VolumeGrid:
    """The slices to fit on.

    In a cone beam they lie near the middle plane, since others have a cupping of their own.
    """
    (rows, columns), size = geometry.detector_shape, float(np.median(pitch_at_origin(geometry)[:, 1]))
    low, middle, high = (binned_place(float(row), binning) for row in silhouette.typical_rows(3))
    wanted = middle if geometry.beam == "parallel" else np.clip(np.median(geometry.matrices[:, 1, 3]), low, high)
    level = height_of_row(geometry, float(wanted)) if rows > 1 else geometry.volume.center[0]
    side = columns + sum(classical_weights(geometry).margins)
    return VolumeGrid((min(rows, _SLICES), side, side), (size,) * 3, (level, 0, 0))


def _images(read: Callable[[int], Float32], geometry: Geometry) -> tuple[Float32, Float32]:
    """The images of y and of y^2, from a coarse copy of the few rows that see the slices."""
    silhouette = Silhouette.of_scan(lambda views: read(int(views[0]))[None], geometry.views)
    chosen, binning = sampled_views(geometry), ceil_div(geometry.detector_shape[1], _SIDE)
    geometry = coarsened(geometry.select_views(chosen), binning)
    geometry = geometry.with_volume(_slices_through(geometry, silhouette, binning))
    rows, margins = rows_seen(geometry), classical_weights(geometry).margins
    with progress("Sampling", len(chosen)) as advance:

        def band(index: int) -> Float32:
            advance(1)
            return reduced(read(index)[None], binning)[0, rows].copy()

        views = np.stack(parallel_map(band, chosen.tolist()))
    if any(shaded and not margin for shaded, margin in zip(shaded_sides(views), margins, strict=True)):
        raise LfbpError(f"The part is wider than the view, which looks just like beam hardening. {_STATE_IT}")
    geometry = reframe(geometry, rows=rows)
    method = windowed_fbp(geometry, classical_weights(geometry), "hann", cutoff=1.0, backend="cpu")
    return method.run(views), method.run(views * np.abs(views))


def find_hardening(read: Callable[[int], Float32], geometry: Geometry) -> float:
    """The strength a, per unit of line integral."""
    orbit = trace_orbit(geometry)
    if not orbit.ordinary or orbit.misses_wedge or helix_of(geometry):
        raise LfbpError(f"Beam hardening can be measured only on half a turn or more of ordinary CT. {_STATE_IT}")
    plain, squared = _images(read, geometry)
    y, x = np.ogrid[-1 : 1 : 1j * plain.shape[1], -1 : 1 : 1j * plain.shape[2]]
    seen = np.broadcast_to(np.hypot(y, x) < 0.95, plain.shape)
    level = float(plain[seen].mean())
    for _ in range(8):  # the threshold settles halfway between air and the material
        level = float(np.median(plain[seen & (plain >= level / 2)]))
    matter = _eroded(seen & (plain > level / 2), _RIM)
    if matter.sum() < _LEAST_VOXELS:
        raise LfbpError(f"The part is too thin or too porous to show its beam hardening. {_STATE_IT}")
    values, terms = plain[matter], np.stack([np.ones(matter.sum()), -squared[matter]], axis=1)
    # Both images hold the same noise and pores, which would bias the fit towards a negative strength. The squared
    # image less its share of the first has neither, so it serves as an instrumental variable.
    fine = [np.diff(image, 2, axis=2)[matter[..., 1:-1]] for image in (plain, squared)]
    shared = float(fine[0] @ fine[1] / (fine[0] @ fine[0] + 1e-30))
    instruments = np.stack([terms[:, 0], squared[matter] - shared * values], axis=1)
    value, strength = np.linalg.lstsq(instruments.T @ terms, instruments.T @ values, rcond=None)[0]
    if np.std(values + strength * squared[matter]) > np.hypot(_UNEVEN * value, 2 * fine[0].std()):
        raise LfbpError(
            f"The part does not seem to be of one material, so its beam hardening is unknown. {_STATE_IT}"
        )
    return max(0.0, float(f"{strength:.3g}"))
