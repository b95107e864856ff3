"""Pixels that are dead, stuck or hot, or that the detector has marked as bad, are filled in."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32
from lfbp_core.truncation.detection import is_plate
from lfbp_deploy.pipeline.correction import Needs, ViewCorrection, of_kind
from lfbp_deploy.pipeline.corrections.air import stated_air
from lfbp_deploy.pipeline.corrections.defects import (
    Axis,
    dead_pixels,
    hot_pixels,
    saturation_limit,
    stuck_in_flat,
    stuck_pixels,
)
from lfbp_deploy.pipeline.corrections.filling import fill_in, rows_bridged
from lfbp_deploy.pipeline.corrections.flat_field import FlatField
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

DEAD = "dead"
_LEAST_VIEWS = 3
_HALO = 2  # rows, across which a marked line is bridged


def _share(flags: Sequence[Array]) -> Float32:
    return np.asarray(np.sum(flags, axis=0, dtype=np.float32) / np.float32(len(flags)))


def _defects(scan: Evidence, known: Array, axis: Axis) -> Array:
    """Flags for the pixels that are at fault in views from all over the scan, beside the `known` ones."""
    frames = list(scan.frames.values())
    sample = scan.sample()
    found = np.zeros_like(known)
    if any(view.starved is not None for view in sample):
        empty = _share([found if view.starved is None else view.starved & ~known for view in sample])
        level = sum(view.counts() for view in sample) / np.float32(len(sample))
        found |= dead_pixels(empty, np.asarray(level), axis)
        if frames[0].dtype.kind != "u":  # a count below zero that never changes is a marker
            found |= (empty == 1) & (frames[0] < 0) & np.all([frame == frames[0] for frame in frames], axis=0)
    if not sample[0].is_intensity:
        return found
    flats = list(scan.reference_frames.flats.values())
    limit = np.inf if scan.options.input == "inverted" else saturation_limit([*frames, *flats])
    if limit < np.inf:
        for flat in flats:
            found |= stuck_in_flat(flat, limit)
        found |= stuck_pixels(_share([(frame >= limit) & ~found for frame in frames]), axis)
    for view in sample:
        BadPixels(found | known).correct(view, scan.upstream)
    return found | hot_pixels([view.values for view in sample], axis, stated_air(scan))


@dataclass(frozen=True)
class BadPixels(ViewCorrection):
    """dead: flags for the pixels that are filled in, in every view."""

    name = "bad-pixels"
    dead: Array | None
    halo: int = _HALO
    depends_on_axis: bool = field(default=False, compare=False)

    @classmethod
    def fit(cls, scan: Evidence) -> Self:
        flat_field = of_kind(FlatField, scan.earlier)
        dead = flat_field.dead if flat_field else np.zeros(scan.sampling.turned, dtype=bool)
        depends_on_axis = False
        if not scan.options.keep_bad_pixels and len(scan.frames) >= _LEAST_VIEWS:
            plate = is_plate(scan.geometry)
            found = _defects(scan, dead, Axis(0, np.inf) if plate else Axis(np.nan))
            depends_on_axis = not plate and bool((found & ~dead).any())
            if depends_on_axis and not np.isnan(scan.axis):
                found = _defects(scan, dead, Axis(scan.axis))
            dead = dead | found
        if not dead.any():
            return cls(None, _HALO, depends_on_axis)
        return cls(dead, _HALO + rows_bridged(dead[scan.sampling.region]), depends_on_axis)

    @property
    def needs(self) -> Needs:
        return Needs(halo=self.halo, axis=self.depends_on_axis)

    def correct(self, view: View, upstream: Upstream) -> None:
        is_finite = np.isfinite([view.values.min(), view.values.max()]).all()
        if is_finite and self.dead is None and view.unlit is None:
            return
        bad = np.zeros(view.values.shape, dtype=bool)
        if view.unlit is not None:
            bad[:, view.unlit] = True
        if self.dead is not None:
            view.repairs[DEAD] = int(np.count_nonzero(self.dead[view.region] & ~bad))
            bad |= self.dead[view.region]
        if not is_finite:
            marked = ~np.isfinite(view.values) & ~bad
            view.repairs["marked as bad"] = int(np.count_nonzero(marked))
            bad |= marked
        if bad.all():
            raise LfbpError(
                f"View {view.index} has no usable pixel. Check the flat field, or leave it out with --skip."
            )
        if bad.any():
            fill_in(view.values, bad)
        if view.starved is not None:
            view.starved &= ~bad
