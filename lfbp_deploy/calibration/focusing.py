"""Fits any geometry's keys by how well views from different directions agree on where the detail is.

The views' detail is back-projected sector by sector. In a slice that holds a feature, the right geometry makes all
sectors alike. Their semblance (Neidell and Taner, 1971) is taken for each column of a grid, in its best slices.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from lfbp_core import Geometry, VolumeGrid, get_backend
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Float32, Float64, ceil_div, spread_evenly
from lfbp_deploy.calibration.bands import detail, fading
from lfbp_deploy.calibration.newton import Estimate, parabola
from lfbp_deploy.calibration.sample import CoarseScan, coarsened, reduced

_SECTORS, _BLOCKS = 6, 4
_COARSEST_SIDE, _MOST_VIEWS = 64, 120
_SHARPNESS = 4  # the power of a slice's semblance by which it counts among the others
_SLICES = 12  # that are kept around the best one, once it is known
_STEP = 0.35  # pixels by which a trial moves the shadows
_ITERATIONS = 5
Build = Callable[[Float64], Geometry]  # from the keys' values


@dataclass(frozen=True)
class Scale:
    """One scale of the search: the sample's fine detail, binned by `factor` and split into sectors of the orbit."""

    factor: int
    sectors: Sequence[tuple[np.ndarray, Float32]]  # the views' indices in the scan, and their detail
    grid: VolumeGrid

    def semblances(self, geometry: Geometry) -> tuple[Float64, Float64]:
        """(slices, blocks): 0 where the sectors are unrelated and 1 where they are equal; each block's power."""
        geometry = coarsened(geometry, self.factor).with_volume(self.grid)
        backend = get_backend("cpu")
        total, powers = np.zeros((2, *self.grid.shape), dtype=np.float32)
        for indices, views in self.sectors:
            image = np.zeros((1, *self.grid.shape), dtype=np.float32)
            backend.add_backprojection(views[None], geometry.select_views(indices), image)
            total += image[0]
            powers += np.square(image[0], out=image[0])
        agreed = _by_block(np.square(total, out=total))
        powers = _by_block(powers)
        # The floor keeps faint streaks in air from counting as detail.
        return (agreed - powers) / ((len(self.sectors) - 1) * (powers + 0.1 * powers.mean() + 1e-30)), powers

    def scores(self, geometry: Geometry) -> Float64:
        """For each block, a soft maximum over its slices. It does not change if they are stretched in depth."""
        semblances = self.semblances(geometry)[0].clip(1e-4)
        return np.asarray((semblances ** (_SHARPNESS + 1)).sum(axis=0) / (semblances**_SHARPNESS).sum(axis=0))

    def best_height(self, geometry: Geometry) -> float:
        return float(self.grid.coordinates()[0][self.semblances(geometry)[0].mean(axis=1).argmax()])


def _by_block(volume: Float32) -> Float64:
    for axis in (2, 1):
        volume = np.add.reduceat(volume, np.arange(_BLOCKS) * volume.shape[axis] // _BLOCKS, axis=axis)
    return volume.reshape(len(volume), -1).astype(np.float64)


def _grid(geometry: Geometry, factor: int, height: float | None) -> VolumeGrid:
    """The grid on which focus is measured.

    It is as wide as the view and, until the best `height` is known, as deep.
    """
    rows, columns = coarsened(geometry, factor).detector_shape
    size = float(np.median(pitch_at_origin(geometry)[:, 1])) * factor
    if rows == 1:
        return VolumeGrid((1, columns, columns), (size,) * 3, (geometry.volume.center[0], 0, 0))
    depth = min(rows, columns) * 3 // 4 if height is None else min(rows, _SLICES)
    side = min(columns, 2 * rows) * 7 // 8 if not trace_orbit(geometry).in_plane else columns
    return VolumeGrid(
        (depth, side, side), (size,) * 3, (geometry.volume.center[0] if height is None else height, 0, 0)
    )


def scale_of(sample: CoarseScan, geometry: Geometry, binning: int, height: float | None = None) -> Scale:
    """The `Scale` at one scale.

    The mean view is subtracted: it holds the detector's fixed pattern, and says nothing of the tilt.
    """
    azimuths = trace_orbit(geometry).azimuths[sample.views]
    order = np.argsort(azimuths)[spread_evenly(len(azimuths), _MOST_VIEWS)]
    views = reduced(sample.small[order], binning)
    views = detail(views - views.mean(axis=0), 0.7, 2.0) * fading(views.shape[1:], 3)
    runs = np.array_split(np.arange(len(order)), min(_SECTORS, len(order)))
    sectors = [(sample.views[order[run]], np.ascontiguousarray(views[run])) for run in runs]
    return Scale(sample.factor * binning, sectors, _grid(geometry, sample.factor * binning, height))


def coarsest_binning(sample: CoarseScan) -> int:
    return ceil_div(max(sample.small.shape[1:]), _COARSEST_SIDE * (2 if sample.small.shape[1] == 1 else 1))


def _points(grid: VolumeGrid) -> Float64:
    """(8, 4): corners at a typical distance from the grid's middle, as (x, y, z, 1)."""
    corners = (
        np.array(list(product((-0.3, 0.3), repeat=3))) * np.multiply(grid.shape, grid.voxel_size) + grid.center
    )
    return np.c_[corners[:, ::-1], np.ones(8)]


def _shadows(geometry: Geometry, points: Float64) -> Float64:
    """(views, 2, points): where the points project onto the detector."""
    shadows = geometry.matrices @ points.T
    return np.asarray(shadows[:, :2] / shadows[:, 2:])


def _held_still(trial: Geometry, base: Geometry, grid: VolumeGrid) -> Geometry:
    """`trial`, with its coordinates moved and stretched so that the image stays where `base` puts it.

    A roll mostly turns a plate's image, and a tilt stretches it. Detail would then cross from block to block, which
    changes the scores by more than the focus does.
    """
    points = _points(grid)
    matrices = trial.matrices
    shadows = _shadows(trial, points)
    depths = (matrices[:, 2] @ points.T)[:, None, :, None]
    slopes = (matrices[:, :2, None, :3] - shadows[..., None] * matrices[:, 2, None, None, :3]) / depths
    terms = (slopes[..., None] * points[:, None]).reshape(-1, 12)
    scales = np.linalg.norm(terms, axis=0) + 1e-30
    change = np.linalg.lstsq(terms / scales, (_shadows(base, points) - shadows).ravel(), rcond=1e-4)[0] / scales
    change = change.reshape(3, 4)
    placed = np.array([trial.beam == "cone", 1, 0, 0])[:, None]
    vectors = (trial.vectors.reshape(-1, 4, 3) - placed * change[:, 3]) @ np.linalg.inv(np.eye(3) + change[:, :3]).T
    return replace(trial, vectors=vectors.reshape(-1, 12))


def _pixels_per_unit(build: Build, point: Float64, grid: VolumeGrid) -> Float64:
    """How far a unit change of each key moves the grid's projection, as an RMS in unbinned pixels."""
    base = build(point)
    points = _points(grid)
    nudges = 1e-3 * np.maximum(np.abs(point), 1)
    trials = [build(point + move) for move in np.diag(nudges)]
    moved, blurred = (
        np.array([np.sqrt(2 * np.mean((_shadows(each, points) - _shadows(base, points)) ** 2)) for each in group])
        for group in (trials, [_held_still(trial, base, grid) for trial in trials])
    )
    return np.asarray(np.maximum(np.maximum(blurred, 0.1 * moved) / nudges, 1e-9))


def _climb(level: Scale, build: Build, point: Float64) -> tuple[Float64, Float64]:
    """Maximise the focus by Newton's method.

    Gives the values and their deviations; one that is uncertain by more than a pixel counts as unknown.
    """
    steps = _STEP * level.factor / _pixels_per_unit(build, point, level.grid)

    base = build(point)

    def costs(values: Float64) -> Float64:
        return -level.scores(_held_still(build(values), base, level.grid))

    for _ in range(_ITERATIONS):
        shape = parabola(costs, point, steps)
        move = shape.move(3 * steps)
        deviations = shape.deviations()
        point = point + move
        if settled := (np.abs(move) < 0.5 * steps).all():
            break
    deviations = deviations if settled else np.hypot(deviations, move)
    return point, np.where(deviations < steps / _STEP, deviations, np.inf)


def focus(sample: CoarseScan, build: Build, start: Float64) -> tuple[list[Estimate], float]:
    """The best values near `start`, and the height of the slice that is sharpest with them."""
    binning = coarsest_binning(sample)
    point = start
    height = None
    while True:
        level = scale_of(sample, build(point), binning, height)
        point, deviations = _climb(level, build, point)
        height = level.best_height(build(point))
        if binning == 1:
            return [
                Estimate(float(value), float(each)) for value, each in zip(point, deviations, strict=True)
            ], height
        binning = max(1, binning // 2)
