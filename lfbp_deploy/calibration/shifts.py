"""Shifts of single views, by projection matching: each is aligned with what the other views say it should show."""

from dataclasses import replace

import numpy as np

from lfbp_core import Geometry, VolumeGrid, get_backend
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Float32, Float64, Indices, ceil_div
from lfbp_core.support.listening import progress
from lfbp_core.truncation.detection import is_plate
from lfbp_core.truncation.silhouette import AIR
from lfbp_deploy.calibration.bands import detail, fading
from lfbp_deploy.calibration.coarse import coarsened, reduced
from lfbp_deploy.methods.filtering import FilterStage, Ramp

_MOST_WORK = 2e9  # voxels times views
_COARSEST_SIDE, _MOST_BINNING = 16, 16  # the coarsest pixels set how large a shift is found
# Iterations on a small and on a large scan; how many earlier ones Anderson acceleration uses.
_ITERATIONS, _HISTORY = (24, 8), 6
# Widths in pixels. Coarse detail shows a slow wander best, but in a plate it is mixed up with that of other layers.
_BAND, _BAND_OF_A_PLATE = (0.6, 4.0), (0.6, 1.5)
_SLOW_WAVES, _DEVIATIONS = 48, 2.5
_SETTLED = 0.003  # binned pixels


def _volume(geometry: Geometry) -> VolumeGrid:
    """The volume to reconstruct for matching: all that the views show. Only a plate keeps its stated depth."""
    (rows, columns), grid = geometry.detector_shape, geometry.volume
    size = float(np.median(pitch_at_origin(geometry)[:, 1]))
    width = int(2 * np.abs(np.median(geometry.matrices[:, 0, 3]) - (columns - 1) / 2)) + columns
    depth = rows if not is_plate(geometry) else min(rows, max(4, round(grid.shape[0] * grid.voxel_size[0] / size)))
    return VolumeGrid((depth, width, width), (size,) * 3, (grid.center[0], 0, 0))


def binning_for_shifts(geometry: Geometry) -> int:
    dimensions = 2 if geometry.detector_shape[0] == 1 else 3
    return int(
        np.ceil((np.prod(_volume(geometry).shape, dtype=float) * geometry.views / _MOST_WORK) ** (1 / dimensions))
    )


def shifted(geometry: Geometry, shifts: Float64) -> Geometry:
    vectors = geometry.vectors.copy()
    vectors[:, 3:6] += shifts[:, :1] * vectors[:, 9:12] + shifts[:, 1:] * vectors[:, 6:9]
    return replace(geometry, vectors=vectors, description={})


def _offsets(views: Float32, expected: Float32, window: Float32) -> Float64:
    """(views, 2): a Newton step towards the shift at which each correlates best with what was expected."""
    slopes = [
        np.stack([np.gradient(part, axis=axis) if part.shape[axis] > 1 else 0 * part for axis in (1, 2)], axis=1)
        for part in (expected, views)
    ]
    pull = np.einsum("varc,vrc->va", slopes[0], views * window) - np.einsum(
        "varc,vrc->va", slopes[1], expected * window
    )
    stiffness = np.einsum("varc,vbrc->vab", slopes[0] * window, slopes[1]).astype(np.float64)
    stiffness += stiffness.swapaxes(1, 2)
    # The curvature nearly vanishes for a view that is far off, and along the axis of a long part.
    values, directions = np.linalg.eigh(stiffness)
    usual = np.quantile(values, 0.75, axis=0)
    values = np.maximum(values, np.maximum(0.5 * usual, 0.02 * usual.max()) + 1e-30)
    return np.einsum("vab,vb,vcb,vc->va", directions, 1 / values, directions, pull).clip(-1, 1)


class _Matcher:
    """The even views are aligned with the image of the odd ones, and then the odd with that of the even."""

    def __init__(self, views: Float32, geometry: Geometry) -> None:
        self._geometry = geometry.with_volume(_volume(geometry))
        self._backend = get_backend("cpu")
        self._views = detail(views, *(_BAND_OF_A_PLATE if is_plate(geometry) else _BAND))
        self._window = fading(views.shape[1:], 4)
        order = np.argsort(trace_orbit(geometry).azimuths, kind="stable")
        self._halves: list[tuple[Indices, FilterStage, Float32]] = []
        for half in (order[::2], order[1::2]):
            weights = classical_weights(self._geometry.select_views(half))
            stage = FilterStage(Ramp(weights, "hann", 1.0), weights.margins)
            self._halves.append((half, stage, stage(self._views[half], np.arange(len(half)))))
        # How a shift of the whole object would move each view. No scan can show such a shift, so it is removed.
        moves = (
            geometry.matrices[:, 1::-1, :3] - geometry.matrices[:, 1::-1, 3:] * geometry.matrices[:, 2:, :3]
        ).reshape(-1, 3)
        self._moves = moves
        self._unmoves = np.linalg.pinv(moves, rcond=1e-6)

    def improved(self, shifts: Float64) -> Float64:
        shifts = shifts.copy()
        for (given, stage, filtered), (tested, _, _) in (self._halves, self._halves[::-1]):
            geometry = shifted(self._geometry, shifts)
            volume = np.zeros((1, *geometry.volume.shape), dtype=np.float32)
            self._backend.add_backprojection(filtered[None], stage.widened(geometry.select_views(given)), volume)
            expected = Projector(self._backend, geometry.select_views(tested)).forward(volume)[0]
            shifts[tested] += _offsets(self._views[tested], expected, self._window)
        return shifts - (self._moves @ (self._unmoves @ shifts.ravel())).reshape(-1, 2)

    def settle(self, shifts: Float64, iterations: int) -> Float64:
        """Repeat `improved`. A slow drift converges slowly, so this uses Anderson acceleration (1965)."""
        # A coarser scale can invent a slow wander, which this one would hardly undo.
        shifts = min((shifts, 0 * shifts), key=lambda start: float(np.square(self.improved(start) - start).sum()))
        results, changes = [], []
        for count in range(iterations):
            results.append(self.improved(shifts))
            changes.append((results[-1] - shifts).ravel())
            shifts = results[-1]
            if np.sqrt(np.mean(changes[-1] ** 2)) < _SETTLED:
                break
            if count > 2 and count < iterations - 1:
                differences = np.diff(changes[2:][-_HISTORY:], axis=0)
                shares = np.linalg.lstsq(differences.T, changes[-1], rcond=1e-3)[0]
                shifts = shifts - np.tensordot(shares, np.diff(results[2:][-_HISTORY:], axis=0), 1).clip(-0.5, 0.5)
        return shifts


def _drift_of_centroids(views: Float32, geometry: Geometry, columns: Float64) -> Float64:
    """What has to be added to the shifts `columns` for each view's centroid to follow the object's centre of mass.

    In a parallel beam it must (Helgason and Ludwig's first condition). That shows the slow drift which matching
    hardly sees, since a slightly distorted object explains it nearly as well.
    """
    lines = views.mean(axis=1, dtype=np.float64)
    places = np.arange(views.shape[2])
    sides = max(1, len(places) // 32)
    first = lines[:, :sides].mean(axis=1, keepdims=True)
    last = lines[:, -sides:].mean(axis=1, keepdims=True)
    if max(first.max(), last.max()) > AIR * lines.max():  # the object leaves some views
        return np.zeros(len(views))
    lines = lines - (first + last) / 2
    left = geometry.matrices[:, 0, 3] - columns - lines @ places / lines.sum(axis=1)
    sinusoids = geometry.matrices[:, 0, :2]
    left -= sinusoids @ np.linalg.lstsq(sinusoids, left, rcond=None)[0]
    # Keep only the low harmonics that stand out from the noise.
    order = np.argsort(trace_orbit(geometry).azimuths, kind="stable")
    count = len(views)
    waves = np.cos(np.pi * np.outer(np.argsort(order) + 0.5, np.arange(min(_SLOW_WAVES, count))) / count)
    waves /= np.linalg.norm(waves, axis=0)
    amounts = left @ waves
    variance = np.mean(np.diff(left[order]) ** 2) / 2
    return np.asarray(waves @ (amounts * (amounts**2 > _DEVIATIONS**2 * variance)))


def find_shifts(views: Float32, geometry: Geometry) -> Float64:
    """(views, 2): by how many rows and columns the detector had moved in each view."""
    factors = [min(_MOST_BINNING, ceil_div(max(views.shape[1:]), _COARSEST_SIDE))]
    shifts: Float64 = np.zeros((len(views), 2))
    while factors[-1] > 1:
        factors.append(ceil_div(factors[-1], 2))
    with progress("Aligning", len(factors)) as advance:
        for index, factor in enumerate(factors):
            matcher = _Matcher(reduced(views, factor), coarsened(geometry, factor))
            shifts = (
                matcher.settle(shifts / factor, _ITERATIONS[bool(index) and geometry.detector_shape[0] > 1])
                * factor
            )
            advance(1)
    if geometry.beam == "parallel" and trace_orbit(geometry).ordinary and views.mean() > 0:
        shifts[:, 1] += _drift_of_centroids(views, geometry, shifts[:, 1])
    return shifts
