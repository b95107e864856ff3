"""What calibration has found, and the check of one estimate against another."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from lfbp_core.support.messages import Finding
from lfbp_deploy.calibration.newton import Estimate

CENTER, ROLL = "detector.center", "detector.roll"
_MOST_UNCERTAINTY = 0.5  # pixels; with more, an error of a whole pixel is no longer rare
_APART = 3.5  # deviations


@dataclass
class Calibration:
    """estimates: by key. The centre is a column.
    reverse: whether the opposite direction of rotation fits better, or None if the scan does not show it.
    horizontal: whether the views fit better transposed.
    arc_factor: the true angles over the stated ones, if they differ. The other results are for the true ones.
    height: of a slice with sharp detail, if one is known.
    """

    estimates: dict[str, Estimate]
    reverse: bool | None = None
    horizontal: bool = False
    height: float | None = None
    doubts: list[Finding] = field(default_factory=list)
    arc_factor: Estimate | None = None

    def cross_check(self, parts: Mapping[str, Estimate]) -> None:
        """Record a doubt if the centre is uncertain, or if `parts`, two independent estimates of it by name,
        disagree.
        """
        center = self.estimates[CENTER]
        if len(parts) == 2:
            (name, one), (other_name, other) = parts.items()
            apart = abs(one.value - other.value)
            expected = float(np.hypot(one.uncertainty, other.uncertainty))
            if apart > max(1, _APART * expected):
                self.estimates[CENTER] = Estimate(center.value, max(center.uncertainty, apart / 2))
                text = f"The axis is in doubt: {name} and {other_name} put it {apart:.1f} pixels apart."
                self.doubts.append(Finding("uncertain-axis", text))
                return
        if center.uncertainty > _MOST_UNCERTAINTY:
            text = f"The scan shows its axis only to about {center.uncertainty:.1f} pixels."
            self.doubts.append(Finding("uncertain-axis", text))
