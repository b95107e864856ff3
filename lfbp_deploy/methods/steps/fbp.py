"""Filtered back-projection, and the steps of a model with a fixed number of passes.

B weights and filters each view alone, and back-projection adds each view to each voxel alone. So views may come in
any groups, and the volume may be made in any pieces.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from lfbp_core import Geometry
from lfbp_core.priors import edges
from lfbp_core.support.arrays import Float32, Float64
from lfbp_core.support.messages import log
from lfbp_core.truncation.detection import is_plate
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_deploy.methods.steps.step import State, Step, weigh
from lfbp_deploy.methods.workspace.arrays import Computed
from lfbp_deploy.methods.workspace.workspace import Workspace, indices_of

_TRAINED_WIDTH = 10  # depths; about the widest padded slice of a plate's proxy


def _filtered_shape(space: Workspace, filter_name: str) -> tuple[int, int, int]:
    views, rows, columns = space.geometry.projection_shape
    return views, rows, columns + sum(space.filters[filter_name].margins)


@dataclass(frozen=True)
class FilteredBackprojection(Step):
    """x = A' B y: FBP in 2D, and FDK in a cone beam (Feldkamp, Davis and Kress, 1984).

    Where there is a first estimate, it gives x + A' B (y - A x) instead.
    """

    filter_name: str
    view_buffers = 1

    def apply(self, space: Workspace, state: State) -> None:
        views, explained = state.views, state.image_views

        def filter_views(part: slice) -> Float32:
            unexplained = views[part] if explained is None else views[part] - explained[part]
            return space.filters[self.filter_name](unexplained, indices_of(part))

        filtered = Computed(_filtered_shape(space, self.filter_name), filter_views)
        if space.plan.holds_volume:  # each group of views goes straight into it
            state.image = space.backprojection(filtered, state.image, self.filter_name)[:]
        else:  # each slab is made when it is needed
            state.image = space.backprojection(
                space.stored_views("Filtering", filtered, self.filter_name), state.image, self.filter_name
            )
        state.image_views = None


class ExtendIntoPadding(Step):
    """For a first estimate: padding slices that the detector sees only in part become copies of a good one."""

    def apply(self, space: Workspace, state: State) -> None:
        image = state.image
        geometry = space.geometry
        crop = space.padded.crop[0]
        assert image is not None
        depth = image.shape[0]
        own = range(image.shape[0])[crop]
        seen = [at for at in (0, depth - 1) if _is_seen_whole(geometry, at)]
        # The volume's own outermost slices are on the detector's edge too.
        first = own[min(1, len(own) // 2)] if own.start > 0 and 0 not in seen else 0
        last = own[-1 - min(1, (len(own) - 1) // 2)] if own.stop < depth and depth - 1 not in seen else depth - 1

        def extended(slices: slice) -> Float32:
            chosen = np.clip(indices_of(slices), first, last)
            return image[int(chosen[0]) : int(chosen[-1]) + 1][chosen - chosen[0]]

        if last - first < depth - 1:
            state.image = Computed(image.shape, extended)


def _is_seen_whole(geometry: Geometry, level: int) -> bool:
    shadows = geometry.with_volume(geometry.volume.slab(slice(level, level + 1))).corner_shadows
    rows = shadows[:, 1] / np.maximum(shadows[:, 2], 1e-9)
    return bool(rows.min() >= 0 and rows.max() <= geometry.detector_shape[0] - 1)


class StoreImage(Step):
    """Work out an image that is only `Computed`, since the steps that follow read it more than once."""

    volume_buffers = 1

    def apply(self, space: Workspace, state: State) -> None:
        if isinstance(state.image, Computed):
            state.image = space.stored_volume("Back-projecting", state.image)


@dataclass(frozen=True)
class UnrolledIteration(Step):
    """z = x + momentum * (x - previous x), then x = z + A' B M (y - A z).

    This is one iteration of FISTA (Beck and Teboulle, 2009), with the learned filter B as its preconditioner.
    """

    filter_name: str
    momentum: float
    number: int = 1
    projects = needs_every_view = True
    view_buffers, volume_buffers = 2, 4

    def apply(self, space: Workspace, state: State) -> None:
        assert state.image is not None
        if space.scratch:
            log.info("Pass %d.", self.number)
        views = state.views
        weights = state.ray_weights
        filtered = space.new(_filtered_shape(space, self.filter_name))

        def extrapolate(image: Float32, previous: Float32 | int = 0) -> Float32:
            return image + np.float32(self.momentum) * (image - previous)

        def filter_residual(part: slice, projected: Float32) -> None:
            residual = np.subtract(views[part], projected, out=projected)
            weigh(space, weights, residual, part)
            filtered[part] = space.filters[self.filter_name](residual, indices_of(part))

        images = [each for each in (state.image, state.previous_image) if each is not None]
        state.previous_image = state.image
        ahead = space.map_voxels("Adding momentum", extrapolate, *images)
        del images
        space.map_projections(ahead, filter_residual)
        state.image = space.stored_volume(
            "Back-projecting", space.backprojection(filtered, ahead, self.filter_name)
        )


class Clip(Step):
    """x = max(x, 0)."""

    volume_buffers = 2

    def apply(self, space: Workspace, state: State) -> None:
        assert state.image is not None
        state.image = space.map_voxels("Clipping", lambda image: np.maximum(image, 0), state.image)


@dataclass(frozen=True)
class RebuildFromEdges(Step):
    """Smoothing in the gradient domain, which `lfbp_core.priors.edges` describes."""

    numbers: Mapping[str, float]
    is_local = False
    volume_buffers = 2

    def _numbers_on(self, padded: PaddedGrid) -> Mapping[str, float]:
        """On a very wide plate, an edge may act only about as far as the plate is deep.

        Training sees narrower slices. Over longer distances, the errors of many edges add up to blotches.
        """
        depth, *sides = padded.geometry.volume.shape
        if not (padded.mask and is_plate(padded.geometry)):
            return self.numbers
        more = max(0, 1 - (_TRAINED_WIDTH * depth / max(sides)) ** 2) / depth**2
        return {**self.numbers, "stiffness": self.numbers["stiffness"] + more}

    def apply(self, space: Workspace, state: State) -> None:
        image = state.image
        numbers = self._numbers_on(space.padded)
        assert image is not None
        depth, *blocks = edges.moments_shape(image.shape)
        moments = space.new((depth, 1, math.prod(blocks)), "float64")

        def measure(slices: slice) -> Float64:
            found = edges.edge_moments(image[slices])
            moments[slices] = found.reshape(len(found), 1, -1)
            return np.asarray(found.sum(axis=(0, 2, 3)))

        overall = edges.overall_strength(np.sum(space.run("Finding edges", measure, space.slabs()), axis=0))

        def rebuild(slices: slice) -> Float32:
            first = max(0, slices.start - edges.DEPTH_REACH)
            near = moments[first : slices.stop + edges.DEPTH_REACH].reshape(-1, *blocks)
            nearby = edges.nearby_strengths(near, slice(slices.start - first, slices.stop - first))
            del near
            slab = np.require(image[slices], requirements="O")
            edges.apply_edge_step(slab, numbers, (nearby, overall))
            return slab

        state.image = space.stored(
            "Rebuilding from edges", Computed(image.shape, rebuild), space.slabs(), space.plan.slab
        )
