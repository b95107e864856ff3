"""A coarse look at the whole scan: where the metal is, what lies behind it, and how it hardens the beam.

Within the metal's trace, a view y is taken as p + u. The matrix's part p is interpolated from around the
trace. The metal's part u is straightened by a fitted curve and a scatter term, as in the two-material correction of
Joseph and Spital (1978), but with no spectrum.
"""

import math
from typing import NamedTuple

import numpy as np

from lfbp_core import Backend, Geometry, VolumeGrid
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import place_volume
from lfbp_core.geometry.specs import Volume
from lfbp_core.geometry.vectors import central_rays
from lfbp_core.model.hardening import Hardening, blurred, transmission_of
from lfbp_core.operators.field_of_view import measured_voxels
from lfbp_core.operators.projector import Projector
from lfbp_core.support.arrays import Array, Float32, ceil_div, dilated, enlarged, grey_of, resampled, unit
from lfbp_core.support.threads import chunks, parallel_map
from lfbp_core.truncation.silhouette import shaded_sides
from lfbp_deploy.calibration.coarse import coarsened, reduced, sampled_views
from lfbp_deploy.calibration.hardening import DEEPEST, SCATTER_WIDTH
from lfbp_deploy.calibration.slices import TrialSlices, curve_terms, curve_through, has_exact_slices
from lfbp_deploy.metal.inpainting import inpainted
from lfbp_deploy.metal.segmenting import Greys, greys_in
from lfbp_deploy.methods.classical import windowed_fbp
from lfbp_deploy.methods.workspace.arrays import Stack

_MOST_VOXELS, _MOST_PIXELS = 2**21, 2**23  # of the coarse volume, and of all its views
_MOST_SIDE = 400  # voxels; a finer image has more noise to mistake for metal
_FIT_SIDE, _GROUP = 256, 32
_BESIDE = 1.5  # widths of the volume
_PLATE_SHADOW = 0.005  # of the largest line integral
_THINNEST_MATRIX = 1e-4  # of the metal's grey
_MOST_HIDDEN = 0.9  # of a plate's pixels; a trace that covers more is that of the plate itself
_STRAIGHT = Hardening(curve=((0, 0), (1, 1)))


class Parts(NamedTuple):
    """Of one view. All but the first have a value for each ray of the trace."""

    trace: Array  # flags (rows, columns)
    matrix: Float32  # p
    metal: Float32  # u, straightened
    slope: Float32  # of that straightening
    thick: Float32  # 1 where u is near the scan's largest, and 0 below half of that
    outside: Array  # flags for the rays through metal that lies outside the view


def _coarse_geometry(
    geometry: Geometry, whole: VolumeGrid, views: int, *, is_plate: bool, is_wide: bool
) -> tuple[Geometry, int]:
    """Its volume holds all that the views see. Also the factor by which they are binned."""
    grid = whole if is_plate else place_volume(geometry, Volume()).volume
    if is_plate or is_wide:  # metal beside the volume casts streaks into it too
        z, y, x = grid.shape
        grid = VolumeGrid((z, round(_BESIDE * y), round(_BESIDE * x)), grid.voxel_size, grid.center)
    for factor in range(1, max(grid.shape) + 1):
        voxels, pixels = (
            math.prod(ceil_div(side, factor) for side in shape) for shape in (grid.shape, geometry.detector_shape)
        )
        if max(grid.shape) <= factor * _MOST_SIDE and voxels <= _MOST_VOXELS and pixels * views <= _MOST_PIXELS:
            break
    return coarsened(geometry.with_volume(grid), factor), factor


def _grey_of_plate(views: Float32, geometry: Geometry) -> float:
    """Its thinner rays' attenuation, spread over the volume's depth."""
    grid = geometry.volume
    behind = views[views > _PLATE_SHADOW * views.max()]
    climb = float(np.median(np.abs(unit(central_rays(geometry))[:, 2])))
    return float(np.quantile(behind, 0.25)) * climb / (grid.shape[0] * grid.voxel_size[0]) if behind.size else 0.0


class Survey:
    """greys: None if the scan has no metal. Nothing else may then be used."""

    def __init__(
        self, views: Stack, geometry: Geometry, whole: VolumeGrid, backend: Backend, is_plate: bool
    ) -> None:
        chosen = sampled_views(geometry)
        is_wide = not is_plate and any(
            shaded_sides(np.concatenate([views[at : at + 1] for at in chosen[::_GROUP]]))
        )
        self._coarse, self._factor = _coarse_geometry(
            geometry, whole, len(chosen), is_plate=is_plate, is_wide=is_wide
        )
        self._backend = backend
        self._curve = _STRAIGHT
        self._scatter = 0.0
        # In ordinary CT a row belongs to one slice, and the rows above may lie past the part's end.
        self._axes = (0, 1) if is_plate else (1,)
        few = self._coarse.select_views(chosen)
        sample = parallel_map(lambda view: reduced(views[view : view + 1], self._factor)[0], chosen.tolist())
        fbp = windowed_fbp(few, classical_weights(few), "hann", cutoff=1.0, backend="cpu").run
        seen = np.ones(few.volume.shape, dtype=bool) if is_plate else measured_voxels(few)
        searched = seen | (is_wide & seen.any(axis=(1, 2), keepdims=True))
        self.greys: Greys | None = None
        plate = _grey_of_plate(np.stack(sample), few) if is_plate else None
        if not self._find_traces(fbp(np.stack(sample)), seen, searched, plate):
            return
        if is_plate and not self._has_matrix(sample[0], int(chosen[0])):
            self.greys = None
            return
        if has_exact_slices(geometry):
            self._fit(views, geometry)
            # Streaks may have passed for metal, so it is found again.
            straight = [self.straightened(each, view, 1) for each, view in zip(sample, chosen, strict=True)]
            self._find_traces(fbp(np.stack(straight)), seen, searched, plate)
        matrix = fbp(np.stack(list(map(self._behind, sample, chosen))))
        if self.greys and not is_plate:  # streaks made the first estimate too high
            self.greys = self.greys._replace(matrix=max(grey_of(matrix, seen), _THINNEST_MATRIX * self.greys.metal))
        self._matrix = np.stack(
            list(map(inpainted, matrix, np.where(dilated(self._metal, 1), np.float32(1e-6), 1)))
        )

    def _find_traces(self, image: Float32, seen: Array, searched: Array, plate: float | None) -> bool:
        if (greys := greys_in(image, seen, plate)) is None:
            return False
        self.greys = greys
        self._metal = dilated(seen & (image > greys.threshold), 1)
        self._traces = self._traces_of(self._metal)
        outside = searched & ~seen & (image > greys.threshold / 2)  # it is faint, as only some views see it
        self._outer_traces = self._traces_of(dilated(outside, 1)) if outside.any() else None
        if self._outer_traces is not None:
            self._traces |= self._outer_traces
        return True

    def _traces_of(self, flags: Array) -> Array:
        coarse = self._coarse
        volume = flags[None].astype(np.float32)
        paths = (
            Projector(self._backend, coarse.select_views(run), part_of=coarse).forward(volume)[0]
            for run in chunks(coarse.views, _GROUP)
        )
        return np.concatenate([np.packbits(each > coarse.volume.voxel_size[2] / 4, -1) for each in paths])

    def _has_matrix(self, small: Float32, view: int) -> bool:
        """Whether a view shows matter around the trace. A plate's image cannot tell, as it lacks even layers."""
        hidden = self._trace(view) > 0
        if not 0 < hidden.mean() < _MOST_HIDDEN:
            return False
        return bool(np.median(self._behind(small, view)[hidden]) > _PLATE_SHADOW * small.max())

    def _trace(self, view: int, traces: Array | None = None) -> Float32:
        traces = self._traces if traces is None else traces
        return np.unpackbits(traces[view], -1, self._coarse.detector_shape[1]).astype(np.float32)

    def _behind(self, small: Float32, view: int) -> Float32:
        return inpainted(small, np.maximum(1 - self._trace(view), np.float32(1e-6)), self._axes)

    def _split(self, lines: Float32, view: int, factor: int) -> tuple[Array, Float32, Float32, Float32]:
        """The trace of a view that is finer than the survey's by `factor`. Within it: p, u, and the scatter."""
        small = reduced(lines[None], factor)[0]
        lost = 1 - blurred(transmission_of(small), ((SCATTER_WIDTH, 1),))
        share, matrix, lost = (
            enlarged(each, lines.shape, factor) for each in (self._trace(view), self._behind(small, view), lost)
        )
        trace = share > 0
        matrix = matrix[trace]
        return trace, matrix, lines[trace] - matrix, lost[trace] * np.exp(np.minimum(matrix, DEEPEST))

    def _fit(self, views: Stack, geometry: Geometry) -> None:
        def images_of(view: int) -> Float32:
            trace, _, *parts = self._split(views[view : view + 1][0], view, self._factor)
            images = np.zeros((2, *trace.shape), dtype=np.float32)
            images[0][trace], images[1][trace] = parts
            return images

        slices = TrialSlices(lambda view: images_of(view)[0], geometry)
        metal, scatter = slices.sample(lambda view: list(images_of(view)))
        if 0 < (top := float(np.quantile(metal, 0.9995))) < DEEPEST:
            *weights, self._scatter = slices.fit(
                [*curve_terms(metal), scatter * np.expm1(np.minimum(metal, top))], _FIT_SIDE
            ).weights.tolist()
            self._curve = Hardening(curve=curve_through(np.array(weights), top))

    def parts(self, lines: Float32, view: int, factor: int | None = None) -> Parts:
        trace, matrix, metal, scatter = self._split(lines, view, factor or self._factor)
        points = np.array(self._curve.curve)
        scatter = np.maximum(np.float32(self._scatter) * scatter, 0)
        stray = scatter * np.exp(np.minimum(metal, np.float32(points[-1, 0])))
        slope = np.interp(metal, points[:, 0], np.gradient(points[:, 1], points[:, 0])).astype(np.float32)
        thick = np.clip((metal / np.float32(points[-1, 0]) - 0.5) / 0.25, 0, 1).astype(np.float32)
        outside = np.zeros(matrix.shape, dtype=bool)
        if self._outer_traces is not None:
            outside = (
                enlarged(self._trace(view, self._outer_traces), lines.shape, factor or self._factor)[trace] > 0
            )
        return Parts(trace, matrix, self._curve.along_curve(metal) + stray - scatter, slope + stray, thick, outside)

    def straightened(self, lines: Float32, view: int, factor: int | None = None) -> Float32:
        trace, matrix, metal, *_ = self.parts(lines, view, factor)
        result = lines.copy()
        result[trace] = matrix + metal
        return result

    def metal_in(self, grid: VolumeGrid) -> Array:
        """The voxels of a grid that are at or near the metal."""
        return np.asarray(self._on(grid, self._metal.astype(np.float32)) > 0.25)

    def matrix_in(self, grid: VolumeGrid) -> Float32:
        """The coarse image of the matrix alone, on a grid."""
        return self._on(grid, self._matrix)

    def _on(self, grid: VolumeGrid, image: Float32) -> Float32:
        return resampled(
            image, self._coarse.volume.coordinates(), self._coarse.volume.voxel_size, grid.coordinates()
        )
