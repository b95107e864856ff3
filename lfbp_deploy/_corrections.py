"""From a view as stored to line integrals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lfbp_core import LfbpError
from lfbp_core._types import Array, Float32

_DEAD_SHARE = 0.02  # of the usual response to the open beam
_AIR_BLOCKS = 32  # along each side
_ASK = "Say which with --input intensity or --input attenuation."


def guess_input(views: Sequence[Array]) -> tuple[str, str]:
    """The kind of input, and why. Air lies at the sides, and is the brightest thing in intensities."""
    sample = np.stack([view[:: -(-len(view) // 256)] for view in views]).astype(np.float32)
    sample[~np.isfinite(sample)] = np.nan
    if np.isnan(sample).all():
        raise LfbpError("The views hold nothing but NaN or infinity.")
    low, high = np.nanquantile(sample, (0.005, 0.995))
    whole_numbers = views[0].dtype.kind in "iu"
    if not whole_numbers and low < -0.05 * high:
        return "attenuation", "they reach well below zero"
    if high == low:
        raise LfbpError(f"The views are nearly uniform, so they could be intensities or line integrals. {_ASK}")
    side = max(1, sample.shape[2] // 16)
    left, right = ((np.nanmedian(part) - low) / (high - low) for part in (sample[..., :side], sample[..., -side:]))
    inner = (np.nanmean(sample[..., side:-side] if sample.shape[2] > 2 else sample) - low) / (high - low)
    if whole_numbers and (max(left, right) > inner or low > 0.02 * high):
        return "intensity", "they are counts"
    if not whole_numbers and max(left, right) < inner + 0.05 and (low < 0.1 * high or high < 20):
        return "attenuation", "they are lowest at the sides"
    # A plate or a tube that overfills the view is thickest at the sides, so only these levels can pass for air.
    if not whole_numbers and min(left, right) > max(inner, 0.5) and (high > 20 or 0.9 < high < 1.15):
        return "intensity", "they are brightest at the sides"
    if not whole_numbers and min(left, right) < 0.15 and abs(low) < 0.05 * high < 1:
        return "attenuation", "they fall to zero at one side"
    raise LfbpError(f"It is not clear whether the views hold intensities or line integrals. {_ASK}")


def binned(view: Array, rows: int, columns: int) -> Float32:
    """Means of blocks of pixels. What is left over at the far edges is dropped."""
    height, width = view.shape[0] // rows, view.shape[1] // columns
    if rows == columns == 1:
        return np.ascontiguousarray(view, dtype=np.float32)
    lines = view[: height * rows, : width * columns].reshape(height, rows, -1).mean(axis=1, dtype=np.float32)
    return np.asarray(lines.reshape(height, width, columns).mean(axis=2))


def _air_level(view: Float32) -> float:
    """The level of the brightest regions. Blocks and a median keep noise and hot pixels from raising it."""
    blocks = binned(view, *(max(min(side, 4), side // _AIR_BLOCKS) for side in view.shape))
    top = np.quantile(blocks, 0.98, method="lower")
    return float(np.median(blocks[blocks >= 0.96 * top]))


def _repair(view: Float32, bad: Array) -> None:
    """Interpolate along each row, and then across rows that are bad throughout."""
    for lines, flags in ((view, bad), (view.T, np.broadcast_to(bad.all(axis=1), view.T.shape))):
        places = np.arange(lines.shape[1])
        for index in np.flatnonzero(flags.any(axis=1) & ~flags.all(axis=1)):
            lost = flags[index]
            lines[index, lost] = np.interp(places[lost], places[~lost], lines[index, ~lost])


def _isolated(flags: Array) -> Array:
    """Flags outside runs of four or more. A wide saturated patch is open beam, and is best left alone."""
    runs = flags[:, :-3] & flags[:, 1:-2] & flags[:, 2:-1] & flags[:, 3:]
    result = flags.copy()
    for shift in range(4):
        result[:, shift : shift + runs.shape[1]] &= ~runs
    return result


@dataclass(frozen=True, eq=False)
class Correction:
    """`flat`, `dark` and the views are oriented alike. With no flat and no `air`, each view shows its own air."""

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
        usual = np.quantile(response, 0.75)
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
