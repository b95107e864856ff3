"""Pairs from a slow, good scan of a reference part: a subset of its views, and the image from the others."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.building import change_geometry
from lfbp_core.geometry.vectors import central_rays
from lfbp_core.support.arrays import Float32, Float64, Indices
from lfbp_deploy import Reconstructor
from lfbp_deploy.engine.deferred import read_all
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.prepared import PreparedScan
from lfbp_deploy.pipeline.setting_up import open_acquisition
from lfbp_train.data.pairs import Pair

_MOST_PAIRS = 32


def _turned_onto(vectors: Float64, start: int, geometry: Geometry) -> Float64:
    """`vectors` turned about z, so that view `start` stands where view 0 does."""
    first, other = (np.arctan2(*ray[1::-1]) for ray in central_rays(geometry)[[0, start]])
    cos, sin = np.cos(first - other), np.sin(first - other)
    return np.asarray(vectors.reshape(-1, 3) @ np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])).reshape(-1, 12)


def subset_pairs(
    views: Float32, slow: Geometry, fast: Geometry, every: int, present: Indices
) -> list[Callable[[], Pair]]:
    """Training pairs from subsets of the slow scan's views.

    A subset that starts at a later view is a fast scan too, of the part turned a little.
    views: the line integrals of those views of `slow` that are `present`.
    """

    def make(subset: Indices, turned: Geometry) -> Pair:
        # Noise that input and target shared would teach the filter to keep it.
        others = np.setdiff1d(present, subset) if every > 1 else subset
        target = Reconstructor.classical(turned.select_views(others)).reconstruct(
            views[present.searchsorted(others)]
        )
        return views[present.searchsorted(subset)], target

    steps = np.arange(fast.views) * every
    period = slow.views - int(np.allclose(slow.vectors[0], slow.vectors[-1]))
    slack = 0.3 * np.linalg.norm(np.diff(central_rays(slow), axis=0), axis=1).mean()
    starts = [*range(every), *np.linspace(every, period, _MOST_PAIRS, endpoint=False).astype(int)]
    makers = []
    for start in dict.fromkeys(start for start in starts if start < slow.views):
        subset = start + steps if start + steps[-1] < slow.views else (start + steps) % period
        turned = Geometry(slow.beam, _turned_onto(slow.vectors, start, slow), slow.detector_shape, slow.volume)
        if (
            np.isin(subset, present).all()
            and np.abs(central_rays(turned)[subset] - central_rays(fast)).max() <= slack
            and np.allclose(
                np.linalg.norm(turned.vectors[subset].reshape(-1, 3), axis=1),
                np.linalg.norm(fast.vectors.reshape(-1, 3), axis=1),
            )
        ):
            makers.append(partial(make, subset, turned))
    return list(makers[:_MOST_PAIRS])


def reference_pairs(reference: dict[str, Any], fast: Geometry) -> list[Callable[[], Pair]]:
    try:
        path = Path(reference["scan"])
        options = ScanOptions(**reference["options"])
        views = reference["views"]
    except (KeyError, TypeError) as error:
        raise LfbpError(
            "data.reference is written by `lfbp train --reference SCAN`. Use that flag instead."
        ) from error
    slow = change_geometry(fast, views)
    with closing(open_acquisition(path, replace(options, every=1), geometry=slow)) as scan:
        pairs = subset_pairs(
            read_all(PreparedScan.of(scan, options).views), slow, fast, options.every or 1, scan.present
        )
    if not pairs:
        raise LfbpError(f"Every fast scan that could be taken from {path} has a blank or skipped view. Use --like.")
    return pairs
