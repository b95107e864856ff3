"""From a view as stored to line integrals."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32, binned
from lfbp_deploy.scans.air import air_level
from lfbp_deploy.scans.bad_pixels import find_zingers, isolated, repair

_DEAD_SHARE = 0.02  # of the usual response to the open beam; dividing by less would only amplify noise
_USUAL_RESPONSE = 0.75  # a quantile, high enough to ignore a detector whose border is unlit


def as_counts(inverted: Array) -> Array:
    if inverted.dtype.kind != "u":
        raise LfbpError(f"--input inverted takes unsigned whole numbers, but the views hold {inverted.dtype}.")
    return np.asarray(np.iinfo(inverted.dtype).max - inverted)


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction:
    """The Beer-Lambert law: a line integral is -log((view - dark) / (flat - dark)).

    inverted: the views are stored as their type's largest value less the counts.
    flats, dark: oriented like the views. Between the `places` of two flats, counted in stored views, they blend.
    air: the open beam's level, where there is no flat.
    own_air: each view is also divided by its own brightest part.
    unlit: the columns at the start and at the end that are filled in from the nearest lit one.
    hardening: a line integral y becomes y + hardening * y^2.
    """

    intensity: bool
    inverted: bool = False
    flats: Sequence[Array] = ()
    places: Sequence[float] = ()
    dark: Array | None = None
    air: float | None = None
    own_air: bool = False
    unlit: tuple[int, int] = (0, 0)
    zingers: bool = False
    hardening: float = 0.0
    binning: tuple[int, int] = (1, 1)

    def same_as(self, other: "Correction") -> bool:
        return all(np.array_equal(getattr(self, name), getattr(other, name)) for name in self.__dataclass_fields__)

    @cached_property
    def _responses(self) -> tuple[list[Float32], Array]:
        """Each flat less the dark, with 1 for a dead pixel, and flags for those."""
        responses, dead = [], np.zeros(self.flats[0].shape, dtype=bool)
        for flat in self.flats:
            response = np.array(flat - (0 if self.dark is None else self.dark), dtype=np.float32, order="C")
            np.nan_to_num(response, copy=False, posinf=0, neginf=0)
            if not (usual := float(np.quantile(response, _USUAL_RESPONSE))) > 0:
                raise LfbpError("The flat field is no brighter than the dark field. Are the two swapped, or empty?")
            dead |= response <= _DEAD_SHARE * usual
            if self.zingers and (spots := find_zingers(response, partial(float, usual))) is not None:
                dead |= spots
            responses.append(response)
        return [np.where(dead, np.float32(1), response) for response in responses], dead

    def _response_at(self, index: int) -> Float32:
        responses = self._responses[0]
        place = float(np.interp(index, self.places, range(len(responses)))) if len(responses) > 1 else 0.0
        before, share = int(place), np.float32(place % 1)
        return responses[before] * (1 - share) + responses[before + 1] * share if share else responses[before]

    @cached_property
    def _stated_air(self) -> float | None:
        """The open beam's level in a view that has been through `repaired`."""
        if self.flats or self.air is None:
            return 1.0 if self.flats else None
        level = self.air - (0 if self.dark is None else float(np.nanmean(self.dark)))
        if level <= 0:
            raise LfbpError(f"The air level, {self.air:g}, is no brighter than the dark field.")
        return level

    def repaired(self, stored: Array, index: int) -> tuple[Float32, Counter[str]]:
        """The view less its dark and over its flat, with bad pixels filled in, and how many had each fault."""
        stored = as_counts(stored) if self.inverted else stored
        view = np.array(stored, dtype=np.float32, order="C")
        if self.intensity and self.dark is not None:
            view -= self.dark
        faults = {"not finite": ~np.isfinite(view)}
        if self.intensity:
            faults["zero or below"] = view <= 0
            if self.flats:
                faults["dead"] = self._responses[1]
                faults["zero or below"] &= ~faults["dead"]
                view /= self._response_at(index)
            if stored.dtype.kind in "iu":
                faults["saturated"] = stored == np.iinfo(stored.dtype).max
        lit = np.s_[:, self.unlit[0] : view.shape[1] - self.unlit[1]]
        view, faults = view[lit], {name: flags[lit] for name, flags in faults.items()}
        counts = +Counter({name: int(np.count_nonzero(flags)) for name, flags in faults.items()})
        if counts:
            bad = np.logical_or.reduce(
                [isolated(faults[name]) if name == "saturated" else faults[name] for name in counts]
            )
            if bad.all():
                raise LfbpError(
                    f"View {index} has no usable pixel: all are {counts.most_common(1)[0][0]}. "
                    "Check the dark field, or leave it out with --skip."
                )
            repair(view, bad)
        if self.zingers:
            spots = find_zingers(view, partial(air_level, view) if self.own_air else lambda: self._stated_air or 1)
            if spots is not None:
                counts["zingers"] = int(np.count_nonzero(spots))
                repair(view, spots)
        return np.pad(view, [(0, 0), self.unlit], "edge") if any(self.unlit) else view, counts

    def transmission(self, stored: Array, index: int) -> Float32:
        """The share of the stated open beam that reached each pixel."""
        return self.repaired(stored, index)[0] / np.float32(self._stated_air or 1)

    def __call__(self, stored: Array, index: int) -> tuple[Float32, Counter[str], float | None]:
        """Line integrals, how many pixels had each fault, and the air level if it was measured."""
        view, counts = self.repaired(stored, index)
        measured = air_level(view) if self.own_air else None
        view = binned(view, *self.binning)
        if self.intensity:
            np.log(view, out=view)
            np.subtract(np.float32(np.log(measured or self._stated_air or 1)), view, out=view)
        if self.hardening:
            view += np.float32(self.hardening) * view * np.abs(view)
        return view, counts, measured
