"""Tells pixels that failed in one view from photon starvation. Both count nothing.

Matter that stops the beam darkens the pixels beside its shadow, or the same region of the next views. A failed
pixel does neither.
"""

from collections.abc import Callable

import numpy as np

from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy.pipeline.bad_pixels import Runs, repair
from lfbp_deploy.pipeline.neighbours import Neighbours

LIT = 20  # counts; with fewer, noise alone can take a pixel to zero
_STEP = 0.5  # a pixel this much darker than the next lies in a shadow's penumbra
_FAR = 16  # columns by which the object's rim moves from one view to the next
_DARK = 0.1  # of the light around the zeros


def _least_within(image: Float32, reach: tuple[int, int]) -> Float32:
    """The minimum filter, computed with windows that double in width."""
    image = image.copy()
    for lines, half in ((image, reach[0]), (image.T, reach[1])):
        done = 0
        while done < min(half, len(lines)):
            step = min(done + 1, half - done)
            before = lines.copy(order="K")
            np.minimum(lines[step:], before[:-step], out=lines[step:])
            np.minimum(lines[:-step], before[step:], out=lines[:-step])
            done += step
    return image


def specks(empty: Array) -> Array:
    """Single pixels, on a detector with enough rows to tell them from a wire."""
    if len(empty) < 3:
        return np.zeros_like(empty)
    along, across = Runs(empty), Runs(empty.T)
    return np.asarray(along.flags(along.length == 1) & across.flags(across.length == 1).T)


def find_dropouts(
    view: Float32, empty: Array, one_count: float, neighbours: Callable[[], Neighbours], *, has_opaque_parts: bool
) -> Array | None:
    """Flags among `empty`, or None. `view` holds intensities, with `one_count` in its empty pixels.

    has_opaque_parts: most of the scan's views have empty pixels. If not, a line one pixel wide that lingers for
        some views is a column that comes and goes, and not a slow shadow.
    """
    runs = Runs(empty)
    borders = runs.beside(view)
    abrupt = np.asarray(~(borders < LIT * one_count).any(axis=0))
    if abrupt.any():
        in_penumbra = (borders < _STEP * runs.beside(view, 2)).any(axis=0)
        abrupt &= ~in_penumbra | specks(empty)[runs.row, runs.first]
    if not abrupt.any() or empty.all():
        return None
    read, (rows, columns) = neighbours()
    reach, others = (rows + 1, columns + 1), read()
    repair(repaired := view.copy(), empty)
    abrupt &= runs.mean(repaired[runs.pixels] > LIT * one_count) > 0.5
    if others:
        lingering = specks(empty) if has_opaque_parts else runs.flags(runs.length == 1)
        darkest = np.where(lingering, repaired, np.min(others, axis=0))
        theirs, ours = (_least_within(each, reach)[runs.pixels] for each in (darkest, repaired))
        around = np.fmin(repaired[runs.pixels], np.repeat(np.fmin(*borders), runs.length))
        is_lit = (theirs > _STEP * ours) & (theirs > _DARK * around)
        if not has_opaque_parts and columns >= _FAR:
            # Views this far apart often have some other dark part within reach. But no shadow would stay put.
            is_lit |= (lingering & (np.min(others, axis=0) <= one_count))[runs.pixels]
        abrupt &= runs.mean(is_lit) > 0.5
    return runs.flags(abrupt) if abrupt.any() else None
