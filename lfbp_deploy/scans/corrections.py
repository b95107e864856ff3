"""From a view as stored to line integrals."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32, binned

_DEAD_SHARE = 0.02  # of the usual response to the open beam; dividing by less would only amplify noise
_USUAL_RESPONSE = 0.75  # a quantile, high enough to ignore a detector whose border is unlit
_AIR_BLOCKS = 32  # along each side
_LEAST_BLOCK_SIDE = 4  # pixels; averages out noise that would raise the brightest block
_BRIGHTEST = 0.98  # a quantile, so that a few hot blocks do not count
_AIR_WITHIN = 0.96  # of the brightest blocks; the beam's own profile varies by about this much
_OPEN_BEAM_RUN = 4  # saturated pixels in a row; defects come in smaller clusters


def _air_level(view: Float32) -> float:
    """The level of the brightest regions. Blocks and a median keep noise and hot pixels from raising it."""
    blocks = binned(view, *(max(min(side, _LEAST_BLOCK_SIDE), side // _AIR_BLOCKS) for side in view.shape))
    top = np.quantile(blocks, _BRIGHTEST, method="lower")
    return float(np.median(blocks[blocks >= _AIR_WITHIN * top]))


def _repair(view: Float32, bad: Array) -> None:
    """Interpolate along each row, and then across rows that are bad throughout."""
    for lines, flags in ((view, bad), (view.T, np.broadcast_to(bad.all(axis=1), view.T.shape))):
        places = np.arange(lines.shape[1])
        for index in np.flatnonzero(flags.any(axis=1) & ~flags.all(axis=1)):
            lost = flags[index]
            lines[index, lost] = np.interp(places[lost], places[~lost], lines[index, ~lost])


def _isolated(flags: Array) -> Array:
    """Flags outside long runs. A wide saturated patch is open beam, and is best left alone."""
    starts = max(0, flags.shape[1] - _OPEN_BEAM_RUN + 1)
    runs = np.logical_and.reduce([flags[:, shift : shift + starts] for shift in range(_OPEN_BEAM_RUN)])
    result = flags.copy()
    for shift in range(_OPEN_BEAM_RUN):
        result[:, shift : shift + starts] &= ~runs
    return result


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction:
    """The Beer-Lambert law: a line integral is -log((view - dark) / (flat - dark)).

    `flat`, `dark` and the views are oriented alike. With no flat and no `air`, each view shows its own air.
    """

    intensity: bool
    flat: Array | None = None
    dark: Array | None = None
    air: float | None = None
    binning: tuple[int, int] = (1, 1)

    def same_as(self, other: "Correction") -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in self.__dataclass_fields__)

    @cached_property
    def _gain(self) -> Float32 | None:
        """1 / (flat - dark), and 0 for a dead pixel."""
        if self.flat is None:
            return None
        response = np.nan_to_num(self.flat - (0 if self.dark is None else self.dark), posinf=0, neginf=0).astype(
            np.float32
        )
        usual = np.quantile(response, _USUAL_RESPONSE)
        if not usual > 0:
            raise LfbpError("The flat field is no brighter than the dark field. Are the two swapped, or empty?")
        return np.divide(1, response, out=np.zeros_like(response), where=response > _DEAD_SHARE * usual)

    def __call__(self, stored: Array, index: int) -> tuple[Float32, Counter[str], float | None]:
        """Line integrals, how many pixels had each fault, and the air level if it was measured."""
        view = np.array(stored, dtype=np.float32, order="C")
        if self.intensity and self.dark is not None:
            view -= self.dark
        faults = {"not finite": ~np.isfinite(view)}
        if self.intensity:
            faults["zero or below"] = view <= 0
            if self._gain is not None:
                faults["dead"] = self._gain == 0
                faults["zero or below"] &= ~faults["dead"]
                np.multiply(view, self._gain, out=view, where=~faults["not finite"])
            if stored.dtype.kind in "iu":
                faults["saturated"] = stored == np.iinfo(stored.dtype).max
        counts = +Counter({name: int(np.count_nonzero(flags)) for name, flags in faults.items()})
        if counts:
            bad = np.logical_or.reduce(
                [_isolated(faults[name]) if name == "saturated" else faults[name] for name in counts]
            )
            if bad.all():
                raise LfbpError(f"View {index} has no usable pixel: all are {counts.most_common(1)[0][0]}.")
            _repair(view, bad)
        measured = _air_level(view) if self.intensity and self.flat is None and self.air is None else None
        view = binned(view, *self.binning)
        if self.intensity:
            np.log(view, out=view)
            np.subtract(np.float32(np.log(self._stated_air or measured or 1)), view, out=view)
        return view, counts, measured

    @cached_property
    def _stated_air(self) -> float | None:
        if self.air is None or self.flat is not None:
            return None
        level = self.air - (0 if self.dark is None else float(np.nanmean(self.dark)))
        if level <= 0:
            raise LfbpError(f"The air level, {self.air:g}, is no brighter than the dark field.")
        return level
