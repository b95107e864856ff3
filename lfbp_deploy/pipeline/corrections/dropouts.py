"""Tells pixels that failed in one view from photon starvation. Both count nothing.

Matter that stops the beam darkens the pixels beside its shadow, or the same region of the next views. A failed
pixel does neither.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array
from lfbp_deploy.pipeline.correction import Needs, ViewCorrection
from lfbp_deploy.pipeline.corrections.filling import Runs, fill_in
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

STARVED = "starved"
LIT = 20  # counts; with fewer, noise alone can take a pixel to zero
_STEP = 0.5  # a pixel this much darker than the next lies in a shadow's penumbra
_FAR = 16  # columns by which the object's rim moves from one view to the next
_DARK = 0.1  # of the light around the zeros


def specks(empty: Array) -> Array:
    """Single pixels, on a detector with enough rows to tell them from a wire."""
    if len(empty) < 3:
        return np.zeros_like(empty)
    along = Runs(empty)
    across = Runs(empty.T)
    return np.asarray(along.flags(along.length == 1) & across.flags(across.length == 1).T)


@dataclass(frozen=True)
class Dropouts(ViewCorrection):
    """Fills in the pixels that failed, and counts the rest as starved.

    fills: "failed", "all" that counted nothing, or "none".
    has_opaque_parts: most of the scan's views have empty pixels. If not, a line one pixel wide that lingers for
        some views is a column that comes and goes, and not a slow shadow.
    """

    name = "dropouts"
    fills: str
    has_opaque_parts: bool = False

    @classmethod
    def fit(cls, scan: Evidence) -> Self:
        if scan.options.fill_starved or scan.options.keep_bad_pixels:
            return cls("all" if scan.options.fill_starved else "none")
        starved = [view.starved for view in scan.sample() if view.starved is not None]
        shaded = sum(bool((flags & ~specks(flags)).any()) for flags in starved)
        return cls("failed", shaded > len(scan.frames) / 2)

    @property
    def needs(self) -> Needs:
        return Needs(halo=2, neighbours=True)

    def _failed(self, view: View, empty: Array, upstream: Upstream) -> Array:
        """Flags among the `empty` pixels."""
        counts = view.counts()
        one_count = 1.0 if view.is_intensity else float(counts[empty].max())
        runs = Runs(empty)
        borders = runs.beside(counts)
        abrupt = np.asarray(~(borders < LIT * one_count).any(axis=0))
        if abrupt.any():
            in_penumbra = (borders < _STEP * runs.beside(counts, 2)).any(axis=0)
            abrupt &= ~in_penumbra | specks(empty)[runs.row, runs.first]
        if not abrupt.any() or empty.all():
            return np.zeros_like(empty)
        fill_in(counts, empty)
        abrupt &= runs.mean(counts[runs.pixels] > LIT * one_count) > 0.5
        others = [other.counts() for other in upstream.neighbours(view)]
        if others:
            from scipy.ndimage import minimum_filter

            rows, columns = upstream.reach(view)
            window = np.minimum((2 * rows + 3, 2 * columns + 3), np.multiply(2, counts.shape))
            lingering = specks(empty) if self.has_opaque_parts else runs.flags(runs.length == 1)
            darkest = np.where(lingering, counts, np.min(others, axis=0))
            theirs = minimum_filter(darkest, window)[runs.pixels]
            ours = minimum_filter(counts, window)[runs.pixels]
            around = np.fmin(counts[runs.pixels], np.repeat(np.fmin(*borders), runs.length))
            is_lit = (theirs > _STEP * ours) & (theirs > _DARK * around)
            if not self.has_opaque_parts and columns >= _FAR:
                # Views this far apart often have some other dark part within reach. But no shadow would stay put.
                is_lit |= (lingering & (np.min(others, axis=0) <= 1.001 * one_count))[runs.pixels]
            abrupt &= runs.mean(is_lit) > 0.5
        return runs.flags(abrupt)

    def correct(self, view: View, upstream: Upstream) -> None:
        empty = view.starved
        if empty is None or not empty.any():
            return
        if self.fills != "none":
            failed = empty if self.fills == "all" else self._failed(view, empty, upstream)
            if failed.all():
                raise LfbpError(f"View {view.index} has no usable pixel. Leave it out with --skip.")
            if failed.any():
                fill_in(view.values, failed)
            view.repairs["failed in one view"] = int(np.count_nonzero(failed))
            empty = empty & ~failed
        view.repairs[STARVED] = int(np.count_nonzero(empty))
