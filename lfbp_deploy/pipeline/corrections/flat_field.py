"""Flat-field correction: each view is divided by the detector's response to the open beam."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float32
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.corrections.bright_spots import bright_spots
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

_DEAD_SHARE = 0.02  # of the usual response; dividing by less would only amplify noise
_USUAL_RESPONSE = 0.75  # a quantile, high enough to ignore a detector whose border is unlit


@dataclass(frozen=True)
class FlatField(ViewCorrection):
    """responses: (sets, rows, columns), each flat less the dark. Between the `places` of two sets, they blend.

    dead: flags for the pixels that hardly respond, or that a zinger hit. They are given the `usual` response.
    """

    name = "flat-field"
    responses: Float32
    places: tuple[float, ...]
    dead: Array
    usual: float

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        if not holds_intensities(scan) or not scan.reference_frames.flats:
            return None
        flats = scan.reference_frames.flats
        responses = np.stack(list(flats.values()))
        if scan.reference_frames.dark is not None:
            responses -= scan.reference_frames.dark
        np.nan_to_num(responses, copy=False, posinf=0, neginf=0)
        dead = np.zeros(responses.shape[1:], dtype=bool)
        for response in responses:
            usual = float(np.quantile(response[scan.sampling.region], _USUAL_RESPONSE))
            if not usual > 0:
                raise LfbpError("The flat field is no brighter than the dark field. Are the two swapped, or empty?")
            weak = response <= (0 if scan.options.keep_bad_pixels else _DEAD_SHARE * usual)
            if not scan.options.keep_zingers:
                weak[bright_spots(response, partial(float, usual))[:2]] = True
            response[weak] = usual
            dead |= weak
        if len(flats) > 1:
            scan.remarks.append(
                f"Each view's flat field is blended from {len(flats)} sets. --average-flats uses their mean."
            )
        return cls(responses, tuple(flats), dead, usual)

    def correct(self, view: View, upstream: Upstream) -> None:
        place = float(np.interp(view.index, self.places, range(len(self.places))))
        share = np.float32(place % 1)
        response = self.responses[int(place)][view.region]
        if share:
            response = response * (1 - share) + self.responses[int(place) + 1][view.region] * share
        view.values /= response
        view.one_count /= self.usual
