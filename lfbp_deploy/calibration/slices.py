"""Fits the terms of a correction on a few slices through the thickest part of a scan.

FBP is linear, so each term is reconstructed once, and `most_even` finds the weights. No weight is negative, so
terms that rise with the line integral give a monotone correction.
"""

from collections.abc import Callable, Sequence

import numpy as np

from lfbp_core import Geometry, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import axial_travel_of, height_of_row, pitch_at_origin, reframe, rows_seen
from lfbp_core.support.arrays import Array, Float32, Float64, ceil_div, grey_of
from lfbp_core.support.listening import progress
from lfbp_core.support.threads import parallel_map
from lfbp_core.truncation.silhouette import Silhouette
from lfbp_deploy.calibration.coarse import coarsened, reduced, sampled_views
from lfbp_deploy.calibration.evenness import Mix, most_even
from lfbp_deploy.methods.classical import windowed_fbp

_COLUMNS, _SLICES = 1024, 4  # of the sample, at most
_ROOM, _SEEN = 1.3, 0.48  # the grid over the part's size, and the radius that counts over the view's width
_SEARCH_SIDE = 128
_KNEES = (0.5, 1.5)  # line integrals, by which the soft part of a spectrum is used up
_MOST_GAIN = 4.0  # in grey value; a scan shows the slope at zero thickness only roughly
_POINTS = 25


def has_exact_slices(geometry: Geometry) -> bool:
    """Whether FBP gives true grey values, at least near the middle plane."""
    orbit = trace_orbit(geometry)
    return orbit.ordinary and not orbit.misses_wedge and not (axial_travel_of(geometry) or helix_of(geometry))


def curve_terms(lines: Array) -> list[Array]:
    """Convex curves through 0. Only the first has a slope there."""
    thick = np.maximum(lines, 0)
    return [lines, *(thick + knee * np.expm1(-thick / knee) for knee in _KNEES), thick**2 / 2, thick**3 / 3]


def rounded(value: float) -> float:
    return float(f"{value:.5g}")


def curve_through(weights: Float64, top: float) -> tuple[tuple[float, float], ...]:
    """The points of a mix of `curve_terms`, from 0 to `top`. They are closest where it bends most."""
    lines = top * np.linspace(0, 1, _POINTS) ** 1.5
    return tuple(zip(map(rounded, lines), map(rounded, weights @ curve_terms(lines)), strict=True))


def _grid_through(geometry: Geometry, views: Float32) -> VolumeGrid:
    """In a cone beam the slices lie near the middle plane, since others have a cupping of their own."""
    rows, columns = geometry.detector_shape
    size = float(np.median(pitch_at_origin(geometry)[:, 1]))
    low, middle, high = Silhouette(np.maximum(views - np.quantile(views, 0.05), 0) ** 2).typical_rows(3)
    wanted = middle if geometry.beam == "parallel" else np.clip(np.median(geometry.matrices[:, 1, 3]), low, high)
    level = height_of_row(geometry, float(wanted)) if rows > 1 else geometry.volume.center[0]
    side = columns + sum(widening(geometry))
    return VolumeGrid((min(rows, _SLICES), side, side), (size,) * 3, (level, 0, 0))


class _Window:
    """FBP of a square of the slices, with at most `side` voxels across."""

    def __init__(self, geometry: Geometry, width: float, middle: Sequence[float], side: int) -> None:
        whole = geometry.volume
        pixel = whole.voxel_size[2]
        size = max(whole.voxel_size[2], width / side)
        count = max(8, round(width / size))
        grid = VolumeGrid(
            (whole.shape[0], count, count), (pixel, size, size), (whole.center[0], middle[0], middle[1])
        )
        geometry = geometry.with_volume(grid)
        _, self.y, self.x = grid.coordinates()
        self.seen = np.broadcast_to(np.hypot(self.y[:, None], self.x) < _SEEN * whole.shape[2] * pixel, grid.shape)
        cutoff = min(1.0, 1.3 * pixel / size)
        self.image = windowed_fbp(geometry, classical_weights(geometry), "hann", cutoff=cutoff, backend="cpu").run


class TrialSlices:
    """`read` gives a whole view, which shows where the part is. `lines` is some of those, in the slices' rows."""

    def __init__(self, read: Callable[[int], Float32], geometry: Geometry) -> None:
        self._views = sampled_views(geometry)
        self._binning = ceil_div(geometry.detector_shape[1], _COLUMNS)
        first = [reduced(read(int(view))[None], self._binning)[0] for view in Silhouette.views_read(geometry.views)]
        geometry = coarsened(geometry.select_views(self._views), self._binning)
        geometry = geometry.with_volume(_grid_through(geometry, np.stack(first)))
        self._rows = rows_seen(geometry)
        self.geometry, self.lines = reframe(geometry, rows=self._rows), np.stack(first)[:, self._rows].mean(axis=1)

    def sample(self, images_of: Callable[[int], Sequence[Float32]]) -> Float32:
        """`(images, views, rows, columns)`: the slices' rows of some whole images that are made of each view."""
        with progress("Sampling", len(self._views)) as advance:

            def band(view: int) -> Float32:
                advance(1)
                return np.stack([reduced(each[None], self._binning)[0, self._rows] for each in images_of(view)])

            return np.stack(parallel_map(band, self._views.tolist()), axis=1)

    def _around_part(self, lines: Float32, side: int) -> _Window | None:
        """A square that holds the densest material, if there is any."""
        grid = self.geometry.volume
        whole = _Window(self.geometry, grid.shape[2] * grid.voxel_size[2], (0, 0), _SEARCH_SIDE)
        squared = np.maximum(whole.image(lines), 0) ** 2 * whole.seen
        _, rows, columns = np.nonzero(squared > grey_of(squared, whole.seen) / 4)
        if not rows.size:
            return None
        ends = np.array([(each.min(), each.max()) for each in (whole.y[rows], whole.x[columns])])
        width = _ROOM * float(np.ptp(ends, axis=1).max()) + 12 * grid.voxel_size[2]
        return _Window(self.geometry, width, ends.mean(axis=1).tolist(), side)

    def fit(self, terms: Sequence[Array], side: int, indifference: float = 0.0, *, is_porous: bool = False) -> Mix:
        """The weights of sampled `terms`, on `side` voxels across. The first is uncorrected, and gets 1."""
        if (window := self._around_part(terms[0], side)) is None:
            return Mix(np.eye(len(terms))[0], 0.0, 0.0, 0.0)
        images = np.empty((len(terms), *window.seen.shape), dtype=np.float32)
        for image, term in zip(images, terms, strict=True):
            image[...] = window.image(term.astype(np.float32, copy=False))
        matter = window.seen & (images[0] > grey_of(images[0], window.seen) / 2)
        greys = np.abs([image[matter].mean() for image in images])
        # Each other term brings some of the first with it, so that no mix raises the grey value too far.
        brought = np.r_[0, greys[1:] / greys[0] / (_MOST_GAIN - 1)].astype(np.float32)
        for image, share in zip(images, brought, strict=True):
            image += share * images[0]
        mix = most_even(images, window.seen, indifference, is_porous=is_porous)
        weights = np.r_[mix.weights[0] + mix.weights @ brought, mix.weights[1:]]
        return mix._replace(weights=weights / weights[0])
