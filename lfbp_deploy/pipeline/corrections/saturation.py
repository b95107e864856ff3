"""Counts at the limits of the detector's range. They cannot be corrected, so they are only reported."""

import numpy as np

from lfbp_core.support.arrays import Array
from lfbp_core.support.messages import Finding
from lfbp_deploy.pipeline.correction import Correction, of_kind
from lfbp_deploy.pipeline.corrections.bad_pixels import BadPixels
from lfbp_deploy.pipeline.corrections.defects import saturation_limit
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.evidence import Evidence

_OVEREXPOSED = 0.01  # of the pixels
_SIGN_BIT = 2**15


def _check_zero(frame: Array, remarks: list[str]) -> None:
    low, high = np.quantile(frame, (0.005, 0.995))
    if 0 <= low - _SIGN_BIT < 0.1 * (high - low):
        text = f"The counts stop just above {_SIGN_BIT}. If that is their zero, add --dark {_SIGN_BIT}."
        remarks.append(Finding("offset-counts", text))


class Saturation(Correction):
    name = "saturation"

    @classmethod
    def fit(cls, scan: Evidence) -> None:
        if not holds_intensities(scan):
            return
        region = scan.sampling.region
        flats = list(scan.reference_frames.flats.values())
        views = list(scan.frames.values())
        if scan.reference_frames.dark is None and not flats and views[0].dtype == np.uint16:
            _check_zero(views[0][region], scan.remarks)
        bad_pixels = of_kind(BadPixels, scan.earlier)
        working = True if bad_pixels is None or bad_pixels.dead is None else ~bad_pixels.dead[region]
        for name, frames in (
            ("flat field's", flats),
            ("views'", [] if scan.options.input == "inverted" else views),
        ):
            limit = saturation_limit(frames)
            shares = [((frame[region] >= limit) & working).mean() for frame in frames]
            if shares and np.median(shares) > _OVEREXPOSED:
                text = (
                    f"{np.median(shares):.0%} of the {name} pixels are saturated, at {limit + 0.5:.0f}. If the "
                    "detector was overexposed, grey values are too low and thin edges are lost. Scan again with "
                    "less exposure."
                )
                scan.remarks.append(Finding("saturated-pixels", text))
                return
