"""--bin: blocks of pixels are averaged. That comes before the logarithm, as in a detector with larger pixels."""

from dataclasses import dataclass
from typing import Self

from lfbp_core.support.arrays import binned
from lfbp_deploy.pipeline.correction import ViewCorrection
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View


@dataclass(frozen=True)
class Binning(ViewCorrection):
    name = "binning"
    factors: tuple[int, int]

    @classmethod
    def fit(cls, scan: Evidence) -> Self | None:
        return cls(scan.sampling.binning) if scan.sampling.bin > 1 else None

    @property
    def binning(self) -> tuple[int, int]:
        return self.factors

    def correct(self, view: View, upstream: Upstream) -> None:
        view.values = binned(view.values, *self.factors)
        view.starved = None
