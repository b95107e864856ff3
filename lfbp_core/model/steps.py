"""A model is a list of steps. Training and the runtime both run it through `run_steps`.

With the scan y, the projector A, back-projection A' and each graph's learned filter B:

    fbp      x = A' B y
    pass     z = x + momentum * (x - x of the stage before),  x = z + A' B M (y - A z)
    edges    x = E(x), the edge step
    clip     x = max(x, 0)

M masks the rays that leave the working grid. The passes are an
unrolled FISTA (Beck and Teboulle, 2009), with B as its preconditioner.

In place of all but the first step there may be `rounds`, which have a loop of their own.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import zip_longest
from typing import Annotated, Any, Literal, Protocol, TypeVar

from pydantic import Field

from lfbp_core.model.rounds import Rounds
from lfbp_core.support.schema import Number, Positive, Schema

FILTER_GRAPH = "filter.onnx"
Voxels = TypeVar("Voxels")  # NumPy arrays in the runtime, and tensors in training


class FilteredBackprojection(Schema):
    step: Literal["fbp"] = "fbp"
    graph: str = FILTER_GRAPH


class CorrectionPass(Schema):
    step: Literal["pass"] = "pass"
    graph: str
    momentum: Number


class EdgeStep(Schema):
    step: Literal["edges"] = "edges"
    threshold: Positive  # a slope is weak if its square is under this share of the nearby edges'
    floor: Positive  # plus this share of the whole volume's
    stiffness: Positive  # a change fades over 1 / sqrt(stiffness) voxels
    gain: Positive


class Clip(Schema):
    step: Literal["clip"] = "clip"


Step = Annotated[FilteredBackprojection | CorrectionPass | EdgeStep | Clip | Rounds, Field(discriminator="step")]


class Operators(Protocol[Voxels]):
    """What the steps are made of, for one scan. Each may change the volume that it is given."""

    def filtered_backprojection(self, graph: str) -> Voxels:
        """A' B y."""

    def extrapolated(self, volume: Voxels, before: Voxels | None, momentum: Any) -> Voxels:
        """x + momentum * (x - before), as a new volume. None stands for zeros."""

    def corrected(self, graph: str, volume: Voxels) -> Voxels:
        """z + A' B M (y - A z)."""

    def rebuilt_from_edges(self, numbers: Mapping[str, Any], volume: Voxels) -> Voxels: ...

    def clipped(self, volume: Voxels) -> Voxels: ...


def run_steps(steps: Sequence[Step], operators: Operators[Voxels]) -> Iterator[Voxels]:
    """The volume after each stage: a step with a graph, and the steps that follow it."""
    volume: Any = None
    before: Any = None
    for step in steps:
        match step:
            case FilteredBackprojection():
                volume = operators.filtered_backprojection(step.graph)
            case CorrectionPass():
                yield volume
                before, volume = volume, operators.extrapolated(volume, before, step.momentum)
                volume = operators.corrected(step.graph, volume)
            case EdgeStep():
                volume = operators.rebuilt_from_edges(dict(step), volume)
            case Clip():
                volume = operators.clipped(volume)
    yield volume


def arrange_steps(
    passes: Sequence[CorrectionPass], edge_steps: Sequence[EdgeStep | None], *, nonnegative: bool
) -> list[Step]:
    """An edge step comes before each pass, so that the scan has the last word. With no pass, nothing is clipped."""
    clip: list[Step] = [Clip()] if nonnegative and passes else []
    steps: list[Step] = [FilteredBackprojection()]
    for correction, edge_step in zip_longest(passes, edge_steps):
        steps += [*([edge_step] if edge_step else []), *clip, correction]
    return steps + clip


def graphs_of(steps: Sequence[Step]) -> list[str]:
    return [step.graph for step in steps if isinstance(step, FilteredBackprojection | CorrectionPass)]


def extrapolate(volume: Any, before: Any, momentum: Any) -> Any:
    """`Operators.extrapolated` for arrays and tensors."""
    return volume + momentum * (volume if before is None else volume - before)
