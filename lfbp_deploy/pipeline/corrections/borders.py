"""Columns that get no beam are filled in from the nearest lit one. With a flat field, they count as dead."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_core.support.arrays import Array
from lfbp_core.support.messages import Finding
from lfbp_core.truncation.detection import is_plate
from lfbp_deploy.pipeline.correction import Needs, ViewCorrection
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.corrections.unlit import soft_borders, unlit_borders
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View


def _reach_into(borders: Sequence[int], kept: range, side: int) -> bool:
    return borders[0] > kept.start or side - borders[1] < kept.stop


def _off_axis(counts: Sequence[int], axis: float, width: int) -> tuple[int, int]:
    """On an offset detector, a part on the axis shades the inner edge in every view."""
    if np.isnan(axis) and not all(counts):
        return 0, 0
    first = 0 if axis < counts[0] else counts[0]
    last = 0 if axis > width - 1 - counts[1] else counts[1]
    return first, last


@dataclass(frozen=True)
class Borders(ViewCorrection):
    """It only flags the `unlit` columns, which are filled in together with the bad pixels."""

    name = "borders"
    unlit: Array

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        if not holds_intensities(scan) or scan.reference_frames.flats or scan.options.keep_borders:
            return None
        views = [view.values for view in scan.sample()]
        height, width = views[0].shape
        kept_rows, kept_columns = scan.sampling.kept
        rows = unlit_borders(views, 0)
        if _reach_into(rows, kept_rows, height):
            text = (
                f"The first {rows[0]} and the last {rows[1]} rows seem to get no beam. "
                f"Leave them out with --crop {rows[0]}:{height - rows[1]}."
            )
            scan.remarks.append(Finding("unlit-rows", text))
        # A penumbra shows only if there is air next to it.
        sure, likely = ([0, 0], [0, 0]) if is_plate(scan.geometry) else soft_borders(views)
        dark = np.maximum(unlit_borders(views, 1), sure).tolist()
        columns = _off_axis(dark, scan.axis, width)
        dim = _off_axis(likely, scan.axis, width)
        if _reach_into(columns, kept_columns, width):
            text = (
                f"The first {columns[0]} and the last {columns[1]} columns get no beam, or only a part of it, and "
                "are filled in from their neighbours. --crop leaves them out, and --keep-borders keeps them."
            )
            scan.remarks.append(Finding("unlit-columns", text))
        elif _reach_into(dim, kept_columns, width):
            text = (
                f"The first {dim[0]} and the last {dim[1]} columns are dim in every view. If a collimator shades "
                f"them, grey values are off: give --flat, or add --crop :,{dim[0]}:{width - dim[1]}."
            )
            scan.remarks.append(Finding("dim-columns", text))
        if not any([*dark, *likely]):
            return None
        unlit = np.ones(width, dtype=bool)
        unlit[columns[0] : width - columns[1]] = False
        return cls(unlit)

    @property
    def needs(self) -> Needs:
        return Needs(axis=True)

    def correct(self, view: View, upstream: Upstream) -> None:
        view.unlit = self.unlit[view.region[1]]
