"""A recursive correction of detector lag (Hsieh, Gurmen and King, 2000), as an example of a correction.

A flat panel holds back a share `a` of each frame's signal x, and gives it up over the next frames:

    measured[n] = (1 - a) x[n] + a h[n],    h[n] = b h[n - 1] + (1 - b) x[n - 1],    b = exp(-1 / frames)

So each x[n] follows from the earlier ones. The part is taken to have stood in the beam before the first view.
"""

from typing import TYPE_CHECKING, Any, Self

from lfbp_core import LfbpError, hookimpl

if TYPE_CHECKING:
    from lfbp_deploy import SinogramCorrection


@hookimpl
def lfbp_corrections() -> "list[type[SinogramCorrection]]":
    # Imported here, so that `lfbp --help` stays quick.
    from dataclasses import dataclass

    import numpy as np

    from lfbp_core import Geometry
    from lfbp_deploy import Evidence, SinogramCorrection, option

    @dataclass(frozen=True)
    class DetectorLag(SinogramCorrection):
        name = "lag"
        follows = "logarithm"  # lag is linear in the transmission only before any other correction
        options = (
            option("lag", "The share of a frame's signal that the detector gives up later, such as 0.05."),
            option("lag_frames", "For --lag: the frames in which that signal falls to 37%.", default=20.0),
        )

        share: float
        decay: float

        @classmethod
        def fit(cls, scan: Evidence) -> Self | None:
            share = scan.option("lag")
            frames = scan.option("lag_frames")
            if not share:
                return None
            if not (0 < share < 0.5 and frames > 0):
                raise LfbpError("--lag takes a share from 0 to 0.5, and --lag-frames a positive number.")
            if scan.option("every") > 1 or scan.option("skip"):
                raise LfbpError("--lag needs every frame, so it cannot go with --every or --skip.")
            scan.remarks.append(f"A detector lag of {share:.1%} over {frames:g} frames is corrected.")
            return cls(share, float(np.exp(-1 / frames)))

        def correct(self, sinogram: Any, row: int, geometry: Geometry) -> Any:
            measured = np.exp(-sinogram)
            true = np.empty_like(measured)
            held = measured[0]
            for view, frame in enumerate(measured):
                true[view] = (frame - self.share * held) / (1 - self.share)
                held = self.decay * held + (1 - self.decay) * true[view]
            return -np.log(np.maximum(true, measured / 100))  # noise can take a dark ray below zero

    return [DetectorLag]
