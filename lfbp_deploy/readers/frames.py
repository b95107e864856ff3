"""Flats and darks: many frames make one."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lfbp_core.support.arrays import Array, Float32, ceil_div
from lfbp_core.support.messages import log
from lfbp_deploy.readers.images import check_view_shape

Frame = tuple[Callable[[], Array], str]  # what reads it, and its name for messages
_SPIKE = 8  # times the usual lead of a pixel's brightest frame over its others
_LEAST_SPIKE = 0.1  # of the level; the beam's own pattern moves by less
_UNLIT = 0.5  # of the brightest flat
_MOST_SETS = 16  # each is held in memory


def mean_frame(frames: Sequence[Frame], shape: tuple[int, ...], role: str = "") -> Float32:
    """The mean, without any pixel's one value that a zinger raised. Of the `role` "flat", only lit frames count."""
    total, top, levels = np.zeros(shape, dtype=np.float32), np.full(shape, -np.inf, dtype=np.float32), []
    for read, name in frames:
        frame = check_view_shape(np.asarray(read()), shape, name)
        total += frame
        np.maximum(top, frame, out=top)
        levels.append(float(np.quantile(np.nan_to_num(frame[::4, ::4]), 0.75)))
    lit = [frame for frame, level in zip(frames, levels, strict=True) if level >= _UNLIT * np.median(levels)]
    if role == "flat" and 0 < len(lit) < len(frames):
        dark = next(name for frame in frames if frame not in lit for name in frame[1:])
        log.warning("%d flat(s) had no beam, and are left out. The first is %s.", len(frames) - len(lit), dark)
        return mean_frame(lit, shape)
    if len(frames) == 1:
        return total
    with np.errstate(invalid="ignore"):
        others = (total - top) / np.float32(len(frames) - 1)
        lead = np.nan_to_num(top - others)
    spikes = lead > max(_SPIKE * float(np.median(lead[::4, ::4])), _LEAST_SPIKE * abs(float(np.median(levels))))
    return np.where(spikes, others, total / np.float32(len(frames)))


def calibration(
    flats: Mapping[float, Sequence[Frame]], darks: Sequence[Frame], shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields `flat`, `flats` and `dark` of a `Scan`. `flats` are by their place among the views."""
    places = sorted(place for place in flats if flats[place])
    size, sets, counts = max(1, ceil_div(len(places), _MOST_SETS)), {}, []
    for run in (places[first : first + size] for first in range(0, len(places), size)):
        frames = [frame for place in run for frame in flats[place]]
        sets[float(np.mean(run))] = mean_frame(frames, shape, "flat")
        counts.append(len(frames))
    levels = [float(np.quantile(np.nan_to_num(flat[::4, ::4]), 0.75)) for flat in sets.values()]
    if unlit := [place for place, level in zip(sets, levels, strict=True) if level < 0.2 * max(levels)]:
        log.warning("The flats near view %d had no beam, and are left out.", max(0, unlit[0]))
    kept = {place: count for place, count in zip(sets, counts, strict=True) if place not in unlit}
    return {
        "flat": sum(sets[place] * np.float32(kept[place] / sum(kept.values())) for place in kept) if kept else None,
        "flats": {place: sets[place] for place in kept} if len(kept) > 1 else {},
        "dark": mean_frame(darks, shape) if darks else None,
    }
