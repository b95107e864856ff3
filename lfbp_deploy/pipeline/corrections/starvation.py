"""Photon starvation: a ray that brought no photon has no logarithm, so it is raised to one count."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_deploy.formats.readers.frames import block_means
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import OPAQUE, Upstream, View

_SURELY_COUNTS = 200
_UNKNOWN_COUNT = 1e-4  # of the open beam; it stands in for one count in views that have been scaled


@dataclass(frozen=True)
class Starvation(ViewCorrection):
    name = "starvation"
    one_count: float

    @classmethod
    def fit(cls, scan: Evidence) -> Self:
        frames = list(scan.frames.values())
        if not holds_intensities(scan) or frames[0].dtype.kind in "iu":
            return cls(1.0)
        # A flat is the same from the first view on, so a scan that is still growing gets its final value.
        frames = list(scan.reference_frames.flats.values()) or frames
        brightest = max(float(np.nan_to_num(block_means(frame)).max()) for frame in frames)
        return cls(1.0 if brightest > _SURELY_COUNTS else _UNKNOWN_COUNT * max(brightest, 1e-20))

    def correct(self, view: View, upstream: Upstream) -> None:
        values = view.values
        view.one_count = self.one_count
        if view.is_intensity and not values.min() >= self.one_count:
            finite = values > -np.inf
            view.starved = finite & (values <= 0)
            # In scaled views, what is less than `one_count` may still be a true measurement.
            too_low = finite & (values < 1) if self.one_count == 1 else view.starved
            values[too_low] = self.one_count
        elif not view.is_intensity and not values.max() < np.inf:
            view.starved = values == np.inf
            whole = upstream.read(view.index, upstream.kept).values
            values[view.starved] = whole[np.isfinite(whole)].max(initial=OPAQUE)
