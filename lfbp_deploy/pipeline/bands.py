"""Corrects a band of a view's rows, and as few others as it can."""

import math
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_deploy.pipeline.corrections import Correction
from lfbp_deploy.pipeline.sampling import Sampling

Corrected = tuple[Float32, Counter[str], float | None]  # as a `Correction` gives it
_SPARE_ROWS = 6  # on each side, for the search for zingers and for repairs


class Band:
    """`rows` are counted after binning. `share` is that of a view's pixels which are corrected.

    correct: corrects a view by the correction that it is given, or else the whole view.
    """

    def __init__(
        self,
        rows: slice,
        correction: Correction,
        sampling: Sampling,
        correct: Callable[[int, Correction | None], Corrected],
    ) -> None:
        factor, height = sampling.binning[0], sampling.shape[1]
        spare = ceil_div(_SPARE_ROWS, factor) if correction.is_local else height
        first, stop = max(0, rows.start - spare), min(height, rows.stop + spare)
        self._rows, self._within = rows, slice(rows.start - first, rows.stop - first)
        self._correct, self._width, self.share = correct, sampling.unbinned[1], (stop - first) / height
        stored = slice(first * factor, stop * factor)
        self._narrow = correction.for_rows(stored, sampling.turned[0]) if self.share < 1 else None

    def __call__(self, view: int) -> Corrected:
        if self._narrow:
            with suppress(LfbpError):  # the band alone may have no usable pixel
                lines, faults, air = self._correct(view, self._narrow)
                if faults.total() < self._width:  # a larger fault is filled in from further away
                    return lines[self._within], faults, air
        lines, faults, air = self._correct(view, None)
        return lines[self._rows], Counter({name: math.ceil(self.share * n) for name, n in faults.items()}), air
