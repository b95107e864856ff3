"""Combines flat-field and dark-field frames into their means."""

from collections.abc import Callable, Mapping, Sequence
from contextvars import ContextVar
from itertools import compress
from typing import Any

import numpy as np

from lfbp_core.support.arrays import Array, Float32, binned, ceil_div, spread_evenly
from lfbp_core.support.messages import Finding
from lfbp_core.support.threads import chunks
from lfbp_deploy.formats.readers.images import check_view_shape

Frame = tuple[Callable[[], Array], str]  # what reads it, and its name for messages
KEEP_ODD_FRAMES = ContextVar("keep_odd_frames", default=False)  # a reader's `open` takes no options
_MARKER = 2.0**31 - 256  # counting detectors write the ends of 32 bits into gaps and masked pixels
_SUMMARY_BLOCKS = (4, 16)
_SUMMARY_ROWS = 64
_SPIKE = 8  # a zinger makes a pixel's brightest frame exceed its others by this many times the usual margin
_LEAST_SPIKE = 0.1  # of the level; the beam's own pattern moves by less
_UNLIT = 0.2  # of the brightest set of flats
_OTHER_LEVEL = 1.25  # a factor between flats that no drift of the source explains
_SHADOW, _LEAK = 0.05, 0.1  # of a flat, and of a dark
_DEVIATIONS = 6
_MOST_SETS = 16  # each is held in memory
_KEEP = "--keep-odd-frames keeps them."


def without_markers(stored: Array) -> Float32:
    """A copy, with NaN for the values by which a detector marks a pixel as bad."""
    frame = np.array(stored, dtype=np.float32, order="C")
    if stored.dtype.itemsize >= 4 and not -_MARKER < frame.min() <= frame.max() < _MARKER:
        size = np.abs(frame)
        ends = (np.abs(size - 2.0**31) <= 256) | (np.abs(size - 2.0**32) <= 256)
        frame[ends | ((size > (1e30 if stored.dtype.kind == "f" else 2.0**62)) & (size < np.inf))] = np.nan
    return frame


def summarised_rows(rows: range) -> slice:
    """Those of a frame's `rows` that `block_means` uses."""
    chosen = rows[spread_evenly(len(rows), _SUMMARY_ROWS)]
    return slice(chosen.start, chosen.stop, chosen.step)


def block_means(frame: Array) -> Float32:
    """A cheap summary of a frame: block means of some rows, flattened.

    Values that are not finite count as 0, unless all are so.
    """
    rows = without_markers(frame[summarised_rows(range(len(frame)))])
    if not (finite := np.isfinite(rows)).all():
        rows[~finite] = 0 if finite.any() else np.nan
    sides = (ceil_div(side, most) for side, most in zip(rows.shape, _SUMMARY_BLOCKS, strict=True))
    return binned(rows, *sides).ravel()


def _level(frame: Array) -> float:
    return float(np.quantile(np.nan_to_num(frame[::4, ::4]), 0.75))


def _odd_flats(summaries: Float32) -> Array:
    """The flats with no beam, another exposure, or an object's shadow.

    Of only two that differ, the brighter is kept.
    """
    usual = np.quantile(summaries, 0.5, axis=0, method="higher")
    if not (lit := usual > 0.1 * usual.max()).any():
        return np.zeros(len(summaries), dtype=bool)
    ratios = summaries[:, lit] / usual[lit]
    levels = np.median(ratios, axis=1)
    shadows = 1 - ratios / np.maximum(levels, 1e-6)[:, None]
    wobble = 1.5 * np.median(np.abs(shadows))
    other_level = (levels > _OTHER_LEVEL) | (levels * _OTHER_LEVEL < 1)
    return np.asarray(other_level | (shadows.max(axis=1) > _SHADOW + _DEVIATIONS * wobble))


def _odd_darks(summaries: Float32, noise: float) -> Array:
    """The darks that got some beam. Of only two that differ, the darker is kept."""
    usual = np.quantile(summaries, 0.5, axis=0, method="lower")
    leaks = np.quantile(summaries - usual, 0.75, axis=1)
    return np.asarray(leaks > max(_LEAK * abs(float(np.median(usual))), noise))


def mean_frame(
    frames: Sequence[Frame], shape: tuple[int, ...], role: str, doubts: list[str], *, keep_odd: bool = False
) -> Float32:
    """The mean of the frames, leaving out a pixel's highest value if a zinger caused it.

    `role` is "flat" or "dark".
    """
    total = np.zeros(shape, dtype=np.float32)
    top = np.full(shape, -np.inf, dtype=np.float32)
    summaries, noise = [], np.inf
    for read, name in frames:
        frame = without_markers(check_view_shape(np.asarray(read()), shape, name))
        total += frame
        np.maximum(top, frame, out=top)
        summaries.append(np.nan_to_num(block_means(frame)))
        some = np.nan_to_num(frame[spread_evenly(len(frame), 8)], posinf=0, neginf=0)
        noise = min(noise, float(np.abs(some - np.roll(some, 1)).mean()))
    if len(frames) == 1:
        return total
    if not (keep_odd or KEEP_ODD_FRAMES.get()):
        odd = _odd_flats(np.stack(summaries)) if role == "flat" else _odd_darks(np.stack(summaries), noise)
        if odd.any() and not odd.all():
            fault = "had no beam, another exposure or a shadow" if role == "flat" else "got some beam"
            first = frames[int(odd.argmax())][1]
            text = f"{odd.sum()} {role}(s) {fault}, and are left out. The first is {first}. {_KEEP}"
            doubts.append(Finding("odd-reference-frames", text))
            return mean_frame(list(compress(frames, ~odd)), shape, role, doubts, keep_odd=True)
    with np.errstate(invalid="ignore"):
        others = (total - top) / np.float32(len(frames) - 1)
        lead = np.nan_to_num(top - others)
    spikes = lead > max(_SPIKE * float(np.median(lead[::4, ::4])), _LEAST_SPIKE * abs(_level(others)))
    return np.where(spikes, others, total / np.float32(len(frames)))


def calibration(
    flats: Mapping[float, Sequence[Frame]], darks: Sequence[Frame], shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields `flat`, `dark` and `doubts` of a `Scan`. `flats` are by their place among the views."""
    places = sorted(place for place in flats if flats[place])
    doubts: list[str] = []
    sets = {}
    for run in chunks(len(places), ceil_div(len(places), _MOST_SETS)):
        frames = [frame for place in places[run] for frame in flats[place]]
        sets[float(np.mean(places[run]))] = mean_frame(frames, shape, "flat", doubts)
    levels = {place: _level(flat) for place, flat in sets.items()}
    unlit = [place for place, level in levels.items() if level < _UNLIT * max(levels.values())]
    if unlit and not KEEP_ODD_FRAMES.get():
        text = f"The flats near view {max(0, int(unlit[0]))} had no beam, and are left out. {_KEEP}"
        doubts.append(Finding("odd-reference-frames", text))
        sets = {place: flat for place, flat in sets.items() if place not in unlit}
    return {
        "flat": sets if len(sets) > 1 else next(iter(sets.values()), None),
        "dark": mean_frame(darks, shape, "dark", doubts) if darks else None,
        "doubts": doubts,
    }
