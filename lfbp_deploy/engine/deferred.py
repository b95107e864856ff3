"""The corrections that need every view, and any that follow them. They run on the workspace, like a method."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from lfbp_core import get_backend
from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import chunks, parallel_map
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_deploy.methods.workspace.arrays import Computed, Stack
from lfbp_deploy.methods.workspace.workspace import Workspace
from lfbp_deploy.pipeline.chain import Chain
from lfbp_deploy.pipeline.correction import Correction, SinogramCorrection
from lfbp_deploy.pipeline.views import Views

VIEW_BUFFERS = 2  # stored copies of the scan that exist at once


def _by_sinogram(space: Workspace, views: Stack, corrections: Sequence[Correction]) -> Stack:
    stored = space.stored_views("Reading", views)
    corrected = space.new(views.shape)

    def correct(rows: slice) -> None:
        sinograms = np.require(stored[:, rows], requirements="O")

        def one(row: int) -> None:
            for correction in corrections:
                assert isinstance(correction, SinogramCorrection)
                at = row - rows.start
                sinograms[:, at] = correction.correct(sinograms[:, at], row, space.geometry)

        parallel_map(one, range(rows.start, rows.stop))
        corrected[:, rows] = sinograms

    space.run("Correcting sinograms", correct, chunks(views.shape[1], space.plan.sinograms))
    return corrected


def _by_view(space: Workspace, views: Stack, corrections: Sequence[Correction]) -> Stack:
    def correct(part: slice) -> Float32:
        chain = Chain.on_lines(lambda view: views[view : view + 1][0], space.geometry).then(corrections)
        return np.stack(
            parallel_map(lambda view: chain.read(view, chain.kept).values, range(part.start, part.stop))
        )

    return Computed(views.shape, correct)


def with_deferred(space: Workspace, views: Stack, corrections: Sequence[Correction]) -> Stack:
    for on_sinograms, run in groupby(corrections, lambda each: isinstance(each, SinogramCorrection)):
        views = (_by_sinogram if on_sinograms else _by_view)(space, views, tuple(run))
    return views


def read_all(views: Views) -> Float32:
    """Every view with every correction, in memory."""
    space = Workspace(PaddedGrid(views.geometry), get_backend("cpu"))
    return with_deferred(space, views.read_whole(np.arange(views.geometry.views)), views.deferred)[:]
