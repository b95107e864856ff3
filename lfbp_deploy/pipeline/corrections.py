"""From a view as stored to line integrals."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.model.hardening import Hardening
from lfbp_core.support.arrays import Array, Float32, binned, spread_evenly
from lfbp_deploy.formats.readers.frames import without_markers
from lfbp_deploy.pipeline.air import air_level
from lfbp_deploy.pipeline.bad_pixels import repair
from lfbp_deploy.pipeline.dropouts import find_dropouts
from lfbp_deploy.pipeline.neighbours import Neighbours
from lfbp_deploy.pipeline.paganin import Paganin
from lfbp_deploy.pipeline.stored_frames import AnyFrame
from lfbp_deploy.pipeline.zingers import bright_spots, find_zingers

STARVED, ZINGERS = "starved", "zingers"
WHOLE_FRAME = (slice(None), slice(None))
_DEAD_SHARE = 0.02  # of the usual response to the open beam; dividing by less would only amplify noise
_USUAL_RESPONSE = 0.75  # a quantile, high enough to ignore a detector whose border is unlit
_OPAQUE = 8.0  # the least line integral that stands in for an infinite one
_ROWS_FOR_AIR = 128


def as_counts(inverted: Array) -> Array:
    if inverted.dtype.kind != "u":
        raise LfbpError(f"--input inverted takes unsigned whole numbers, but the views hold {inverted.dtype}.")
    return np.asarray(np.iinfo(inverted.dtype).max - inverted)


class Beside(NamedTuple):
    """A view's neighbours in angle: their indices, a function that reads one as stored, and `Neighbours.reach`."""

    indices: Sequence[int] = ()
    read: Callable[[int], AnyFrame] = np.asarray
    reach: tuple[int, int] = (0, 0)


def _transmitted(line_integrals: Float32) -> Float32:
    """exp(-y), clipped to stay within the range of float32."""
    return np.exp(-line_integrals.clip(-80, 80))


def _equal(first: Any, second: Any) -> bool:
    arrays = isinstance(first, np.ndarray | list) and isinstance(second, np.ndarray | list)
    return bool(np.array_equal(first, second, equal_nan=arrays))


@dataclass(frozen=True, eq=False, kw_only=True)
class Correction:
    """The Beer-Lambert law: a line integral is -log((view - dark) / (flat - dark)).

    Frames are whole, and oriented like the views. `region` is the part of them that is kept.

    inverted: the views are stored as their type's largest value less the counts.
    flats, dark: between the `places` of two flats, counted in stored views, they blend.
    air: the open beam's level, where there is no flat.
    own_air: each view is also divided by the brightest part of its whole frame.
    one_count: what a ray that brought no photon is raised to.
    defects: pixels that are filled in, in every view, beside those that are dead in a flat.
    unlit: the columns at the start and at the end that are filled in from the nearest lit one.
    bad_pixels: fill in pixels that are weak in a flat, or that fail in a single view.
    has_opaque_parts: see `find_dropouts`.
    fill_starved: fill in every ray that brought no photon.
    hardening: with a number, a line integral y becomes y + hardening * y^2.
    """

    intensity: bool
    inverted: bool = False
    flats: Sequence[Array] = ()
    places: Sequence[float] = ()
    dark: Array | None = None
    air: float | None = None
    own_air: bool = False
    one_count: float = 1.0
    defects: Array | None = None
    unlit: tuple[int, int] = (0, 0)
    bad_pixels: bool = True
    has_opaque_parts: bool = False
    fill_starved: bool = False
    zingers: bool = False
    paganin: Paganin | None = None
    hardening: float | Hardening = 0.0
    region: tuple[slice, slice] = WHOLE_FRAME
    binning: tuple[int, int] = (1, 1)

    def same_as(self, other: "Correction") -> bool:
        return all(_equal(getattr(self, name), getattr(other, name)) for name in self.__dataclass_fields__)

    @cached_property
    def _responses(self) -> tuple[list[Float32], Array | None, float]:
        """In the region: each flat less the dark, flags for all dead pixels, and the usual response."""
        responses, usual = [], 1.0
        dead = None if self.defects is None else self.defects[self.region]
        for flat in self.flats:
            response = np.array(flat - (0 if self.dark is None else self.dark), dtype=np.float32)[self.region]
            response = np.nan_to_num(np.ascontiguousarray(response), copy=False, posinf=0, neginf=0)
            if not (usual := float(np.quantile(response, _USUAL_RESPONSE))) > 0:
                raise LfbpError("The flat field is no brighter than the dark field. Are the two swapped, or empty?")
            weak = response <= _DEAD_SHARE * usual * self.bad_pixels
            if self.zingers:
                weak[bright_spots(response, partial(float, usual))[:2]] = True
            dead = weak if dead is None else dead | weak
            responses.append(np.where(weak, np.float32(usual), response))
        return responses, dead if dead is not None and dead.any() else None, usual

    @property
    def is_local(self) -> bool:
        """Whether a pixel's line integral is independent of rows that are far away, but for the air level."""
        scatters = isinstance(self.hardening, Hardening) and (self.hardening.scatter or self.hardening.glare)
        return not (self.paganin or scatters)

    def for_rows(self, rows: slice, height: int) -> "Correction":
        """For these `rows` of the region only, in frames of that `height`. All rows still judge what is dead."""
        kept, (responses, dead, usual) = range(height)[self.region[0]][rows], self._responses
        band = replace(self, region=(slice(kept.start, kept.stop), self.region[1]))
        dead = dead[rows] if dead is not None and dead[rows].any() else None
        vars(band)["_responses"] = [each[rows] for each in responses], dead, usual
        return band

    @property
    def dead(self) -> Array | None:
        """Flags for the region's pixels that are filled in, in every view."""
        return self._responses[1]

    def _response_at(self, index: int) -> Float32:
        responses = self._responses[0]
        place = float(np.interp(index, self.places, range(len(responses)))) if len(responses) > 1 else 0.0
        before, share = int(place), np.float32(place % 1)
        return responses[before] * (1 - share) + responses[before + 1] * share if share else responses[before]

    @cached_property
    def _stated_air(self) -> float | None:
        """The open beam's level in a view that has been through `_levelled`."""
        if self.flats or self.air is None:
            return 1.0 if self.flats else None
        level = self.air - (0 if self.dark is None else float(np.nanmean(self.dark)))
        if level <= 0:
            raise LfbpError(f"The air level, {self.air:g}, is no brighter than the dark field.")
        return level

    def signal(self, stored: AnyFrame) -> Float32:
        """The region less its dark, with NaN where the detector has marked a pixel as bad."""
        kept = stored[self.region]
        view = without_markers(as_counts(kept) if self.inverted else kept)
        if self.intensity and self.dark is not None:
            view -= self.dark[self.region]
        return view

    def counts(self, stored: AnyFrame) -> Float32:
        """The `signal` in units of `one_count`. It is NaN where the detector marked a pixel as bad."""
        signal = self.signal(stored)
        return signal / np.float32(self.one_count) if self.intensity else _transmitted(signal - _OPAQUE)

    def is_empty(self, signal: Float32) -> Array:
        """Which pixels got no photon."""
        return np.asarray((signal <= 0) & (signal > -np.inf) if self.intensity else signal == np.inf)

    def _levelled(self, stored: AnyFrame, index: int) -> tuple[Float32, Array | None, Counter[str]]:
        """The view over its flat, with the faults repaired that need no other view. Also flags for empty pixels."""
        view, empty = self.signal(stored), None
        faults = {} if self.dead is None else {"dead": self.dead}
        if not (view.min() > (0 if self.intensity else -np.inf) and view.max() < np.inf):
            empty = self.is_empty(view)
            faults["marked as bad"] = ~(np.isfinite(view) | empty | faults.get("dead", False))
        unlit = np.ones(stored.shape[1], dtype=bool)
        unlit[self.unlit[0] : len(unlit) - self.unlit[1]] = False
        unlit = unlit[self.region[1]]
        counts = +Counter({name: int(np.count_nonzero(flags & ~unlit)) for name, flags in faults.items()})
        bad = np.zeros(view.shape, dtype=bool) | unlit if counts or unlit.any() else None
        if bad is not None:
            for flags in faults.values():
                bad |= flags
            empty = None if empty is None else empty & ~bad
        if bad is not None and bad.all():
            raise LfbpError(f"View {index} has no usable pixel. Check the flat field, or leave it out with --skip.")
        if empty is not None and not empty.any():
            empty = None
        elif empty is not None and self.intensity:
            np.maximum(view, np.float32(self.one_count), out=view)
        elif empty is not None:
            view[empty] = view[np.isfinite(view)].max(initial=_OPAQUE)
        if self.flats:
            view /= self._response_at(index)
        if bad is not None:
            repair(view, bad)
        return view, empty, counts

    def transmission(self, stored: AnyFrame, index: int) -> Float32:
        """The share of the stated open beam that reached each pixel. Faults of a single view are still there."""
        view = self._levelled(stored, index)[0]
        return view / np.float32(self._stated_air or 1) if self.intensity else _transmitted(view)

    @cached_property
    def _for_air(self) -> Callable[[int], "Correction"]:
        return cache(lambda rows: replace(self, region=(spread_evenly(rows, _ROWS_FOR_AIR), slice(None))))

    def _air_beside_crop(self, stored: AnyFrame, index: int) -> float:
        """The air level of one view. It is measured on the whole frame, since a crop may have left no air."""
        whole = self._for_air(stored.shape[0]).transmission(stored, index)
        if self.zingers and len((spots := bright_spots(whole, partial(air_level, whole)))[0]):
            whole[spots[:2]] = 0
            repair(whole, whole == 0)
        return air_level(whole)

    def _neighbours(self, beside: Callable[[], Beside]) -> Neighbours:
        indices, read, reach = beside()
        scale = np.float32(self._stated_air or 1)
        return Neighbours(cache(lambda: [self.transmission(read(at), at) * scale for at in indices]), reach)

    def _dropouts(self, view: Float32, empty: Array, neighbours: Callable[[], Neighbours]) -> Array | None:
        if self.fill_starved or not self.bad_pixels:
            return empty if self.fill_starved else None
        counts = view if self.intensity else _transmitted(view)
        floor = self.one_count / self._responses[2] if self.intensity else float(counts[empty].max())
        return find_dropouts(counts, empty, floor, neighbours, has_opaque_parts=self.has_opaque_parts)

    def __call__(
        self, stored: AnyFrame, index: int, beside: Callable[[], Beside] = Beside
    ) -> tuple[Float32, Counter[str], float | None]:
        """Line integrals, how many pixels had each fault, and the air level if it was measured."""
        view, empty, counts = self._levelled(stored, index)
        neighbours = cache(partial(self._neighbours, beside))
        if empty is not None:
            if (failed := self._dropouts(view, empty, neighbours)) is not None:
                if failed.all():
                    raise LfbpError(f"View {index} has no usable pixel. Leave it out with --skip.")
                repair(view, failed)
                counts["failed in one view"] = int(np.count_nonzero(failed))
            counts[STARVED] = int(np.count_nonzero(empty)) - counts["failed in one view"]

        beside_crop = cache(partial(self._air_beside_crop, stored, index))

        def air() -> float:
            if not self.own_air:
                return self._stated_air or 1.0
            return air_level(view) if view.shape == stored.shape else beside_crop()

        if self.zingers:
            spots = find_zingers(view, cache(air), neighbours, air_is_known=self._stated_air is not None)
            if spots is not None:
                counts[ZINGERS] = int(np.count_nonzero(spots))
                repair(view, spots)
        level = air()
        view = binned(view, *self.binning)
        if self.intensity:
            np.log(view, out=view)
            np.subtract(np.float32(np.log(level)), view, out=view)
        if self.paganin:
            view = self.paganin(view)
        if isinstance(self.hardening, Hardening):
            view = self.hardening.corrected(view)
        elif self.hardening:
            view += np.float32(self.hardening) * view * np.abs(view)
        return view, +counts, level if self.own_air else None
