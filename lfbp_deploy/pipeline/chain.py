"""Takes one view at a time through a list of corrections, while it is still in the processor's cache.

Each correction is given the region that is asked for and what it `needs` around that. So a few rows come out the
same as they do in the whole view.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lfbp_core import Geometry
from lfbp_core.support.arrays import Array, Float32, spread_evenly
from lfbp_deploy.pipeline.correction import Correction, ViewCorrection
from lfbp_deploy.pipeline.neighbours import Neighbourhood
from lfbp_deploy.pipeline.view import Region, View


def region_of(shape: Sequence[int]) -> Region:
    return slice(0, shape[0]), slice(0, shape[1])


def _grown(run: slice, before: int, after: int, bounds: slice) -> slice:
    """It never shrinks, and grows no further than `bounds`."""
    start = min(run.start, max(bounds.start, run.start - before))
    stop = max(run.stop, min(bounds.stop, run.stop + after))
    return slice(start, stop)


def _within(run: slice, outer: slice, binning: int = 1) -> slice:
    return slice((run.start - outer.start) // binning, (run.stop - outer.start) // binning)


@dataclass(frozen=True)
class Chain:
    """It is the `Upstream` of the next correction. `source` gives a region of a view that is not yet corrected."""

    source: Callable[[int, Region], Array]
    whole: Region
    kept: Region
    neighbourhood: Neighbourhood
    corrections: tuple[ViewCorrection, ...] = ()

    @classmethod
    def on_lines(cls, read: Callable[[int], Float32], geometry: Geometry) -> Self:
        """For views that are already line integrals on the detector of `geometry`."""
        whole = region_of(geometry.detector_shape)
        neighbourhood = Neighbourhood(geometry, np.arange(geometry.views))
        return cls(lambda index, region: read(index)[region].copy(), whole, whole, neighbourhood)

    def then(self, corrections: Sequence[Correction]) -> Self:
        """With those of these corrections that work on single views."""
        added = (each for each in corrections if isinstance(each, ViewCorrection))
        return replace(self, corrections=(*self.corrections, *added))

    @cached_property
    def _upstream(self) -> Self:
        return replace(self, corrections=self.corrections[:-1])

    @cached_property
    def _binning(self) -> tuple[int, int]:
        return max(correction.binning for correction in self.corrections)

    @property
    def halo(self) -> int:
        """About how many rows are read on each side of those that are asked for."""
        return sum(correction.needs.halo for correction in self.corrections)

    def _needed_for(self, index: int, region: Region) -> Region:
        rows, columns = region
        needs = self.corrections[-1].needs
        high, wide = self._binning
        if rows.step:  # rows that are spread out have no neighbours
            return region
        if rows != self.kept[0]:
            halo = needs.halo + (self.neighbourhood.reach(index)[0] if needs.neighbours else 0)
            rows = _grown(rows, halo * high, halo * high, self.kept[0])
        (above, below), (left, right) = needs.beyond_crop
        rows = _grown(rows, above * high, below * high, self.whole[0])
        return rows, _grown(columns, left * wide, right * wide, self.whole[1])

    def read(self, index: int, region: Region) -> View:
        if not self.corrections:
            return View(index, self.source(index, region), region)
        needed = self._needed_for(index, region)
        view = self._upstream.read(index, needed)
        self.corrections[-1].correct(view, self._upstream)
        if needed != region:
            inner = tuple(map(_within, region, needed, self._binning))
            view.values = view.values[inner]
            view.starved = None if view.starved is None else view.starved[inner]
            view.region = region
        return view

    def spread_rows(self, view: View, region: Region, most: int) -> Float32:
        rows, columns = region
        chosen = spread_evenly(rows.stop - rows.start, most)
        if view.region == region:
            return view.values[chosen]
        return self.read(view.index, (slice(rows.start, rows.stop, chosen.step), columns)).values

    def neighbours(self, view: View) -> list[View]:
        return [self.read(index, view.region) for index in self.neighbourhood.beside(view.index)]

    def reach(self, view: View) -> tuple[int, int]:
        return self.neighbourhood.reach(view.index)
