"""`--metal`: the metal and the matrix are reconstructed apart, and added.

1. The metal's part of each view is straightened (`survey`), and the user's method makes a first image.
2. The metal is cut out of that image, projected, and subtracted from the views (`rays`).
3. The method reconstructs what is left, and the metal is put back.
"""

import math
from dataclasses import replace

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.vectors import axial_travel_of, pitch_at_origin
from lfbp_core.support.arrays import Float32, ceil_div, dilated
from lfbp_core.support.messages import log, quietly, warn
from lfbp_core.support.threads import parallel_map, thread_count
from lfbp_deploy.calibration.slices import has_exact_slices
from lfbp_deploy.metal.rays import Rays, fit_errors, matrix_view, rays_of, sample_of_errors, signal_weights
from lfbp_deploy.metal.segmenting import streak_height
from lfbp_deploy.metal.survey import Survey
from lfbp_deploy.methods.iterative.consistency import checked_views
from lfbp_deploy.methods.iterative.noise import Noise
from lfbp_deploy.methods.method import Method
from lfbp_deploy.methods.steps.preparation import CheckConsistency
from lfbp_deploy.methods.steps.step import State, Step, run_steps
from lfbp_deploy.methods.workspace.arrays import Computed, Stack
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of

_SKIRT = 2  # voxels around the metal that go with it, so that its edge is where the scan puts it
# Errors of this, times the matrix's grey x pixel x sqrt(views), leave streaks of about 5% in it.
# By whether the detector has several rows, over which the errors then average too.
_TOLERANCE = {False: 0.16, True: 0.24}
_RINGING = 0.1  # of the metal's grey
_SLAB_COPIES = 4
_SURVEY_BYTES, _VIEW_COPIES = 2**27, 24


def _survey(space: Workspace, views: Stack, whole: VolumeGrid, is_plate: bool, known: Survey | None) -> Survey:
    return known or Survey(views, space.geometry, whole, space.backend, is_plate)


class MetalReduction(Step):
    """Runs the steps of a method twice."""

    projects = needs_every_view = needs_every_row = needs_sample = True

    def __init__(self, method: Method) -> None:
        self._steps = method.steps
        self._iterates = method.projects
        self._whole = method.padding.whole or method.geometry.volume
        self._is_plate = method.padding.is_plate(method.geometry)
        self._pixels = math.prod(method.geometry.detector_shape)
        self._is_explained = method.projects or has_exact_slices(method.geometry)
        scans, volumes = method.buffers()
        self.view_buffers = scans + 2 + self._iterates
        self.volume_buffers = max(volumes, 2) + 1
        self.is_local = all(step.is_local for step in method.steps)

    @property
    def halo(self) -> int:
        return max(step.halo for step in self._steps)

    def working_bytes(self, grid: VolumeGrid) -> int:
        own = (
            min(_SURVEY_BYTES, 64 * math.prod(self._whole.shape)) + 4 * _VIEW_COPIES * self._pixels * thread_count()
        )
        return max(own, *(step.working_bytes(grid) for step in self._steps))

    def bytes_alone(self, grid: VolumeGrid) -> int:
        return max(step.bytes_alone(grid) for step in self._steps)

    def _surveyed(self, space: Workspace, views: Stack, known: Survey | None = None) -> Survey:
        return space.once(_survey, views, self._whole, self._is_plate, known)

    def _first_image(self, space: Workspace, views: Stack, noise: Noise) -> Stack:
        def straighten(part: slice) -> Float32:
            survey = self._surveyed(space, views)
            lines = views[part]
            return np.stack(
                parallel_map(lambda at: survey.straightened(lines[at - part.start], at), indices_of(part).tolist())
            )

        weights = Computed(views.shape, lambda part: signal_weights(views[part], noise))
        steps = [step for step in self._steps if not isinstance(step, CheckConsistency)]
        with quietly():
            image = run_steps(steps, space, State(Computed(views.shape, straighten), weights, name="with metal"))
        return space.stored_volume("Back-projecting", image)

    def _metal_in(self, space: Workspace, views: Stack, image: Stack, threshold: float) -> Stack:
        """The image of the metal alone, less the matrix that takes its place."""

        darkest = min(space.run("Finding the metal", lambda slices: float(image[slices].min()), space.slabs()))
        surely = max(threshold, streak_height(darkest))

        def cut_out(slices: slice) -> Float32:
            survey = self._surveyed(space, views)
            grid = space.geometry.volume
            around = slice(max(0, slices.start - _SKIRT), min(grid.shape[0], slices.stop + _SKIRT))
            near = image[around]
            own = slice(slices.start - around.start, slices.stop - around.start)
            if not (metal := near > threshold).any():
                return np.zeros(near[own].shape, dtype=np.float32)
            # What the survey did not see is a thin pin only if it stands out from the streaks.
            metal = dilated(metal & ((near > surely) | survey.metal_in(grid.slab(around))), _SKIRT)[own]
            return np.where(metal, near[own] - survey.matrix_in(grid.slab(slices)), np.float32(0))

        at_once = ceil_div(space.plan.slab, _SLAB_COPIES)
        return space.stored("Cutting out the metal", Computed(image.shape, cut_out), space.slabs(), at_once)

    def _subtract(self, space: Workspace, state: State, metal: Stack, grey: float) -> None:
        views = state.views
        noise = state.noise_sample().noise
        geometry = space.geometry

        def rays(view: int, projected: Float32) -> Rays:
            lines = views[view : view + 1][0]
            parts = self._surveyed(space, views).parts(lines, view)
            return rays_of(lines, parts, projected, noise, is_explained=self._is_explained)

        def sample(part: slice, projected: Float32) -> Float32:
            return np.hstack([sample_of_errors(rays(*each)) for each in enumerate(projected, part.start)])

        errors = fit_errors(np.hstack(space.map_projections(metal, sample, checked_views(geometry.views))))
        pixel = float(np.median(pitch_at_origin(geometry)[:, 1]))
        tolerance = _TOLERANCE[geometry.detector_shape[0] > 1] * grey * pixel * math.sqrt(geometry.views)
        matrix = space.new(views.shape)
        weights = space.new(views.shape) if self._iterates else None

        def subtract(part: slice, projected: Float32) -> None:
            self._surveyed(space, views)  # before the threads, which would each make it

            def one(view: int) -> None:
                lines, trust = matrix_view(rays(view, projected[view - part.start]), errors, tolerance, noise)
                matrix[view : view + 1] = lines[None]
                if weights is not None:
                    weights[view : view + 1] = trust[None]

            parallel_map(one, indices_of(part).tolist())

        space.map_projections(metal, subtract)
        state.views = matrix
        state.ray_weights = weights
        state.sample = None

    def apply(self, space: Workspace, state: State) -> None:
        views = space.stored_views("Reading", state.views)
        state.views = views
        survey = state.fitted["metal"] = self._surveyed(space, views, state.fitted.get("metal"))
        if (greys := survey.greys) is None:
            warn("no-metal-found", "--metal finds no dense inserts in a light material, so it changes nothing.")
            run_steps(self._steps, space, state)
            return
        log.info("The metal is %.0f times as dense as the light material.", greys.metal / greys.matrix)
        noise = state.noise_sample().noise
        metal = self._metal_in(space, views, self._first_image(space, views, noise), greys.threshold)
        self._subtract(space, state, metal, greys.matrix)
        matrix = run_steps(self._steps, space, state)

        def joined(slices: slice) -> Float32:
            # The first image rings beside the metal, which would look like a gap and like burrs.
            part = metal[slices]
            return np.asarray(matrix[slices] + np.where(part > _RINGING * greys.metal, part, np.float32(0)))

        state.image = Computed(matrix.shape, joined)


def with_metal_reduction(method: Method) -> Method:
    if axial_travel_of(method.geometry) or helix_of(method.geometry):
        raise LfbpError(
            "--metal cannot handle a helical scan, or stacked scans together. Use it on each circular scan."
        )
    description = {**method.description, "metal": True}
    return replace(method, name="--metal", steps=[MetalReduction(method)], description=description)
