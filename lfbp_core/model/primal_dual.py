"""The rounds of total variation and of `passes: auto`: a primal-dual method (Chambolle and Pock, 2011).

Each round but the first brings the image x closer to the scan y, and each then applies a prior P:

    d = gain * D / (1 + leak * D) * (M (y - A x) - leak * m)
    m = m + d
    x = max(P(x + A' M (m + lead * d) / L), 0)

m remembers the residuals, so what the prior takes from a true feature is given back. D is a ramp along the rows
that levels off where neighbouring views no longer overlap, and L is the largest eigenvalue of A' M D M A.

Two scales are measured on each scan, in the units of the image: its contrast, and the weight that its noise calls
for. With t = threshold * contrast * (weight / contrast)^blend, leak is strength * weight / t. P is a step of total
variation and then a shrinkage, both in proportion to t. With no shrinkage, the rounds converge to the x >= 0 that
minimises |M (y - A x)|^2 / 2L + strength * weight * TV(x).
"""

from typing import Annotated, Literal

from pydantic import Field

from lfbp_core.support.schema import Number, Positive, Schema

_Share = Annotated[Number, Field(ge=0, le=1)]


class Shrinkage(Schema):
    """Slopes are kept where their neighbours agree with them."""

    levels: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=4)]  # times t, finest first
    depth_weight: Positive  # how much more a slope along z counts
    twist_weight: Positive
    sharpness: Annotated[Number, Field(ge=0, le=2)]
    pull: Annotated[Number, Field(ge=0)]


class Iteration(Schema):
    gain: Annotated[Number, Field(gt=0, lt=2)] = 1.0
    lead: Annotated[Number, Field(ge=0, le=2)] = 1.0
    threshold: Positive
    blend: _Share = 0.0
    strength: Positive = 1.0
    variation: Annotated[Number, Field(ge=0)] = 1.0  # times t
    shrinkage: Shrinkage | None = None


class PrimalDual(Schema):
    step: Literal["rounds"] = "rounds"
    rounds: Annotated[tuple[Iteration, ...], Field(min_length=2)]
    last_word: _Share = 0.0  # of what the last prior took is put back

    @property
    def passes(self) -> int:
        """How often the image is projected."""
        return len(self.rounds) - 1
