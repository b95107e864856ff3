"""The steps that come before and after the iterations of any method that projects."""

from dataclasses import dataclass

import numpy as np

from lfbp_core.support.arrays import Float32, Float64
from lfbp_core.support.listening import report_consistency
from lfbp_core.support.messages import warn
from lfbp_deploy.methods.iterative.consistency import checked_views, consistency_from, residual_sums
from lfbp_deploy.methods.steps.exterior import ExteriorEstimate
from lfbp_deploy.methods.steps.step import State, Step, weigh
from lfbp_deploy.methods.workspace.arrays import Computed, Stack, reader_of
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of


def _estimate_exterior(space: Workspace, views: Stack) -> ExteriorEstimate:
    return ExteriorEstimate(space.padded, space.backend, reader_of(views))


class PrepareViews(Step):
    """Store the views, measure their noise, and subtract the matter that lies beside the padded grid."""

    needs_every_view = needs_sample = True
    view_buffers = 2

    def apply(self, space: Workspace, state: State) -> None:
        measured = space.stored_views("Reading", state.views)
        state.views = measured
        state.noise_sample()  # before the exterior is subtracted
        if not space.padded.has_exterior:
            return

        name = state.name

        def exterior() -> ExteriorEstimate:
            return space.once(_estimate_exterior, measured, name=name)

        inside = Computed(measured.shape, lambda part: measured[part] - exterior().exterior_views(indices_of(part)))
        state.views = space.stored_views("Subtracting the exterior", inside)
        state.image = Computed(space.geometry.volume.shape, lambda slices: exterior().image(slices))
        state.image_views = Computed(measured.shape, lambda part: exterior().interior_views(indices_of(part)))


@dataclass(frozen=True)
class CheckConsistency(Step):
    """Project the image into a few views and compare. A prior can hide a wrong geometry, but cannot make it fit."""

    is_box_of_plate: bool = False

    def apply(self, space: Workspace, state: State) -> None:
        assert state.image is not None
        views = state.views
        weights = state.ray_weights
        noise = state.noise_sample().noise

        def compare(part: slice, projected: Float32) -> Float64:
            counted = np.ones_like(projected)
            weigh(space, weights, counted, part)
            return residual_sums(space.geometry, noise, views[part], projected, counted)

        sums = np.sum(space.map_projections(state.image, compare, checked_views(views.shape[0])), axis=0)
        other_cause = ""
        if self.is_box_of_plate and space.padded.mask:
            other_cause = "Matter outside --box may be the cause. Try a larger box."
        elif space.padded.has_exterior:
            other_cause = "The object is wider than the volume, and the rest is only estimated. Try a wider volume."
        found = consistency_from(sums, other_cause)
        state.consistency = found
        report_consistency(found)
        if not found.explains_scan:
            check = f"{found.likely_cause} If that is not it, check" if found.likely_cause else "Check"
            warn(
                "unexplained-scan",
                f"The image does not explain the scan: it leaves a residual of {found}. {check} the axis, the "
                "direction of rotation, the distances and the flat field. Compare the image with a classical "
                "filter's.",
            )
