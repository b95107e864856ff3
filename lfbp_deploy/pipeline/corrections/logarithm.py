"""The Beer-Lambert law: a line integral is -log(intensity / air)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View


@dataclass(frozen=True)
class Logarithm(ViewCorrection):
    """Every scan has this one. It parts the corrections of the detector from those of line integrals."""

    name = "logarithm"
    precedes_noise = True  # photon statistics hold from here on

    @classmethod
    def fit(cls, scan: Evidence) -> Self:
        return cls()

    def correct(self, view: View, upstream: Upstream) -> None:
        if view.is_intensity:
            np.log(view.values, out=view.values)
            np.subtract(np.float32(np.log(view.air)), view.values, out=view.values)
            view.is_intensity = False
