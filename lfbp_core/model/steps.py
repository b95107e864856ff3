"""The steps that a model stores, in the order in which they run.

With the scan y, the projector A, back-projection A' and each graph's learned filter B:

    fbp      x = A' B y
    pass     z = x + momentum * (x - the x with which the pass before began),  x = z + A' B M (y - A z)
    edges    x = E(x), smoothing in the gradient domain
    clip     x = max(x, 0)
    rounds   primal-dual iterations, starting from x
    denoise  x = x - a network's estimate of its errors

M masks the rays that leave the padded grid. The passes are an unrolled FISTA (Beck and Teboulle, 2009), with B as
its preconditioner.
"""

from collections.abc import Sequence
from itertools import zip_longest
from typing import Annotated, Literal

from pydantic import Field

from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.support.schema import Number, Positive, Schema

FILTER_GRAPH = "filter.onnx"


class FirstBackprojection(Schema):
    step: Literal["fbp"] = "fbp"
    graph: str = FILTER_GRAPH


class CorrectionPass(Schema):
    step: Literal["pass"] = "pass"
    graph: str
    momentum: Number


class EdgeStep(Schema):
    step: Literal["edges"] = "edges"
    threshold: Positive  # a gradient is weak if its square is under this share of the nearby edges'
    floor: Positive  # plus this share of the whole volume's
    stiffness: Positive  # a change fades over 1 / sqrt(stiffness) voxels
    gain: Positive


class ClipStep(Schema):
    step: Literal["clip"] = "clip"


StoredStep = Annotated[
    FirstBackprojection | CorrectionPass | EdgeStep | ClipStep | PrimalDual | DenoiseStep,
    Field(discriminator="step"),
]


def arrange_steps(
    passes: Sequence[CorrectionPass], edge_steps: Sequence[EdgeStep | None], *, nonnegative: bool
) -> list[StoredStep]:
    """Each edge step comes before a pass, which restores any true detail that it removed."""
    clip: list[StoredStep] = [ClipStep()] if nonnegative and passes else []
    steps: list[StoredStep] = [FirstBackprojection()]
    for correction, edge_step in zip_longest(passes, edge_steps):
        steps += [*([edge_step] if edge_step else []), *clip, correction]
    return steps + clip


def graphs_of(steps: Sequence[StoredStep]) -> list[str]:
    """The graphs that filter views."""
    return [step.graph for step in steps if isinstance(step, FirstBackprojection | CorrectionPass)]
