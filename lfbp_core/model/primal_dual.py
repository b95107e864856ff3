"""The stored schedule of a preconditioned primal-dual method (Chambolle and Pock, 2011).

It serves total variation and `passes: auto`. The image x is the primal variable. The dual variable m has one value
for each ray, and accumulates the residuals, so what the prior takes from a true feature is given back later. The
first iteration applies only the prior P. Each later one is:

    d = gain * D / (1 + damping * D) * (M (y - A x) - damping * m)    the dual step
    m = m + d
    x = max(P(x + A' M (m + lead * d) / L), 0)                        the primal step, with the proximal step P

y is the scan, A the projector, and M weights the rays. The preconditioner D is a ramp filter along the rows, and L
is the largest eigenvalue of A' M D M A. Of the stored keys, `gain` is the dual step size, `lead` the extrapolation,
and `rounds` the list of iterations.

The stored numbers have no unit, because they are relative to two scales that are measured on each scan: its
contrast, and the regularization weight that its noise calls for.

    t = threshold * contrast * (weight / contrast)^blend
    damping = strength * weight / t

P is TV denoising and then wavelet shrinkage, both in proportion to t. With no shrinkage, the iterations converge to
the x >= 0 that minimises |M (y - A x)|^2 / 2L + strength * weight * TV(x).
"""

from typing import Annotated, Literal

from pydantic import Field

from lfbp_core.support.schema import Number, Positive, Schema

_Share = Annotated[Number, Field(ge=0, le=1)]


class Shrinkage(Schema):
    """Haar wavelet shrinkage, guided by the structure tensor. The runtime's `shrinkage.py` has the formula."""

    levels: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=4)]  # times t, finest first
    depth_weight: Positive  # how much more a gradient along z counts
    twist_weight: Positive  # how readily the diagonal details are kept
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
    last_word: _Share = 0.0  # this share of the last proximal step is undone, to keep faint flaws
    in_layers: bool = False  # it was trained with the plate solver, which then runs it

    @property
    def passes(self) -> int:
        """How often the image is projected."""
        return len(self.rounds) - 1
