"""What a sample of whole views shows of the detector and the beam: defects, unlit borders and overexposure."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy.pipeline.borders import soft_borders, unlit_borders
from lfbp_deploy.pipeline.corrections import WHOLE_FRAME, Correction
from lfbp_deploy.pipeline.defects import Axis, dead_pixels, hot_pixels, stuck_in_flat, stuck_pixels
from lfbp_deploy.pipeline.dropouts import specks
from lfbp_deploy.pipeline.remarks import Remarks

_LEAST_VIEWS = 3
_OVEREXPOSED = 0.01  # of the pixels
_SPARE_BITS = 15  # a 12-bit detector may store its counts in the top of 16 bits
_SIGN_BIT = 2**15


def _limit(frames: Sequence[Array]) -> float:
    """The count at which the detector saturates, if the brightest pixel is at one such as 4095. Else infinity."""
    top = round(max(float(np.nan_to_num(frame, posinf=0).max()) for frame in frames))
    rounded = top | (_SPARE_BITS if top >= 2**14 else 0)
    return top - 0.5 if 255 <= top < 2**30 and rounded & (rounded + 1) == 0 else np.inf


def _share(flags: Sequence[Array]) -> Float32:
    return np.asarray(np.sum(flags, axis=0, dtype=np.float32) / np.float32(len(flags)))


def with_defects(correction: Correction, sample: Mapping[int, Array], axis: Axis) -> Correction:
    whole, frames = replace(correction, region=WHOLE_FRAME, zingers=False), list(sample.values())
    if not correction.bad_pixels or len(frames) < _LEAST_VIEWS:
        return correction
    known = np.zeros(frames[0].shape, dtype=bool) if whole.dead is None else whole.dead
    found, opaque = np.zeros_like(known), False
    empties = [whole.is_empty(whole.signal(frame)) & ~known for frame in frames]
    if (share := _share(empties)).any():
        level = sum(whole.counts(frame) for frame in frames) / np.float32(len(frames))
        found |= dead_pixels(share, np.asarray(level), axis)
        if frames[0].dtype.kind != "u":  # a count below zero that never changes is a marker
            found |= (share == 1) & (frames[0] < 0) & np.all([frame == frames[0] for frame in frames], axis=0)
        opaque = bool(np.mean([(each & ~found & ~specks(each)).any() for each in empties]) > 0.5)
    limit = _limit([*frames, *correction.flats]) if correction.intensity and not correction.inverted else np.inf
    if limit < np.inf:
        for flat in correction.flats:
            found |= stuck_in_flat(np.asarray(flat), limit)
        found |= stuck_pixels(_share([(frame >= limit) & ~found for frame in frames]), axis)
    if correction.intensity:
        repaired = replace(whole, defects=found)
        views = [repaired.transmission(frame, index) for index, frame in sample.items()]
        found = found | hot_pixels(views, axis, air_is_known=not correction.own_air)
    return replace(correction, defects=found if found.any() else None, has_opaque_parts=opaque)


def check_exposure(correction: Correction, sample: Sequence[Array], remarks: Remarks) -> None:
    if correction.dark is None and not correction.flats and sample[0].dtype == np.uint16:
        low, high = np.quantile(sample[0][correction.region], (0.005, 0.995))
        if 0 <= low - _SIGN_BIT < 0.1 * (high - low):
            remarks.doubt(f"The counts stop just above {_SIGN_BIT}. If that is their zero, add --dark {_SIGN_BIT}.")
    working = True if correction.dead is None else ~correction.dead
    for name, frames in (("flat field's", correction.flats), ("views'", [] if correction.inverted else sample)):
        limit = _limit(frames) if len(frames) else np.inf
        share = float(np.median([((each[correction.region] >= limit) & working).mean() for each in frames] or [0]))
        if share > _OVEREXPOSED:
            remarks.doubt(
                f"{share:.0%} of the {name} pixels are saturated, at {limit + 0.5:.0f}. If the detector was "
                "overexposed, grey values are too low and thin edges are lost. Scan again with less exposure."
            )
            return


def _within(borders: Sequence[int], kept: range, side: int) -> bool:
    return borders[0] > kept.start or side - borders[1] < kept.stop


def with_borders(
    correction: Correction, sample: Sequence[Array], axis: float, soft: bool, remarks: Remarks
) -> Correction:
    """The correction with any unlit borders filled in, for a scan with no flat field.

    soft: also look for a collimator's penumbra, which shows only if there is air next to it.
    """
    whole = replace(correction, region=WHOLE_FRAME)
    views, (height, width) = [whole.signal(view) for view in sample], sample[0].shape
    kept_rows, kept_columns = range(height)[correction.region[0]], range(width)[correction.region[1]]
    if _within(rows := unlit_borders(views, 0), kept_rows, height):
        remarks.doubt(
            f"The first {rows[0]} and the last {rows[1]} rows seem to get no beam. "
            f"Leave them out with --crop {rows[0]}:{height - rows[1]}."
        )

    def off_axis(counts: Sequence[int]) -> tuple[int, int]:
        """On an offset detector, a part on the axis shades the inner edge in every view."""
        if np.isnan(axis) and not all(counts):
            return 0, 0
        return counts[0] * (not axis < counts[0]), counts[1] * (not axis > width - 1 - counts[1])

    sure, likely = soft_borders(views) if soft else ([0, 0], [0, 0])
    columns = off_axis(np.maximum(unlit_borders(views, 1), sure).tolist())
    if _within(columns, kept_columns, width):
        remarks.doubt(
            f"The first {columns[0]} and the last {columns[1]} columns get no beam, or only a part of it, and are "
            "filled in from their neighbours. --crop leaves them out, and --keep-borders keeps them."
        )
    elif _within(shaded := off_axis(likely), kept_columns, width):
        remarks.doubt(
            f"The first {shaded[0]} and the last {shaded[1]} columns are dim in every view. If a collimator shades "
            f"them, grey values are off: give --flat, or add --crop :,{shaded[0]}:{width - shaded[1]}."
        )
    return replace(correction, unlit=columns)
