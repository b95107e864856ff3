"""Dark-field correction: what the detector counts with no beam is subtracted."""

from dataclasses import dataclass
from typing import Self

from lfbp_core.support.arrays import Float32
from lfbp_core.support.messages import Finding
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.corrections.input_kind import holds_intensities
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View


@dataclass(frozen=True)
class DarkField(ViewCorrection):
    name = "dark-field"
    dark: Float32

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        if not holds_intensities(scan):
            return None
        dark = scan.reference_frames.dark
        has_open_beam = bool(scan.reference_frames.flats or scan.options.air)
        is_there = {"air": has_open_beam, "flat": has_open_beam, "dark": dark is not None}
        missing = " and ".join(f"--{flag}" for flag in scan.recorded.exposure_flags if not is_there[flag])
        if missing:
            text = f"The model's own scan was read with {missing}. Give this scan's too."
            scan.remarks.append(Finding("model-read-differently", text))
        return None if dark is None else cls(dark)

    def correct(self, view: View, upstream: Upstream) -> None:
        view.values -= self.dark[view.region]
