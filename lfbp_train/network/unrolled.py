"""A whole model in torch. `lfbp_core.model.steps` has its equations."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor, nn

from lfbp_core import Backend, Geometry
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.model.steps import (
    FILTER_GRAPH,
    ClipStep,
    CorrectionPass,
    EdgeStep,
    StoredStep,
    arrange_steps,
)
from lfbp_core.operators.projector import Projector
from lfbp_core.truncation.padding import PaddedGrid
from lfbp_train.network.autograd import backproject, project
from lfbp_train.network.edge_prior import LearnedEdgeStep, rebuild_from_edges
from lfbp_train.network.learned_filter import LearnedFilter
from lfbp_train.recipes.schema import Filter

_MOMENTUM_PACE, _EDGE_PACE = 0.5, 1.0


class Network(nn.Module):
    """Checkpoints hold the parameters under their names here, so those cannot change."""

    def __init__(self, geometry: Geometry, options: Filter) -> None:
        super().__init__()
        self.geometry = geometry
        self.options = options
        self.classical = classical_weights(geometry)
        self.stages = [
            LearnedFilter(self.classical, options, correcting=index > 0) for index in range(options.unrolled + 1)
        ]
        self.filters = nn.ModuleList(self.stages)
        self.by_graph = {f"pass_{at}.onnx" if at else FILTER_GRAPH: stage for at, stage in enumerate(self.stages)}
        self.momenta = nn.Parameter(torch.zeros(options.unrolled))
        self.edge_steps = [LearnedEdgeStep() for _ in range(options.unrolled * options.edge_prior)]
        self.edges = nn.ModuleList(self.edge_steps)

    def steps(self) -> list[StoredStep]:
        """The model's steps, with tensors for their numbers, so that gradients reach them."""
        passes = [
            CorrectionPass.model_construct(graph=graph, momentum=momentum)
            for graph, momentum in zip(list(self.by_graph)[1:], self.momenta, strict=True)
        ]
        edge_steps = [EdgeStep.model_construct(None, **step.numbers()) for step in self.edge_steps]
        return arrange_steps(passes, edge_steps, nonnegative=self.options.nonnegative)

    def forward(self, measured: Tensor, backend: Backend) -> tuple[list[Tensor], Tensor]:
        """Each stage's volumes (batch, z, y, x), from (batch, views, rows, columns), and the stages' roughness."""
        working = TrainingGrid(PaddedGrid(self.geometry), backend, measured.device)
        return self.run(OnOneBatch(self, working, measured, measured))

    def run(self, operators: "OnOneBatch") -> tuple[list[Tensor], Tensor]:
        """The same, for objects that may be truncated. A stage is a filter, and the steps up to the next one."""
        stages = list[Tensor]()
        volume = operators.filtered_backprojection(FILTER_GRAPH)
        for step in self.steps()[1:]:
            if isinstance(step, CorrectionPass):
                ahead = volume + step.momentum * (volume - stages[-1] if stages else volume)
                stages.append(volume)
                volume = operators.corrected(step.graph, ahead)
            else:
                volume = volume.relu() if isinstance(step, ClipStep) else rebuild_from_edges(volume, dict(step))
        return [*stages, volume], torch.stack(operators.roughness).mean()

    def paced_parameters(self) -> list[tuple[nn.Parameter, float]]:
        """Each parameter with its share of the learning rate."""
        return [
            *(pair for stage in self.stages for pair in stage.paced_parameters()),
            (self.momenta, _MOMENTUM_PACE),
            *((step.moves, _EDGE_PACE) for step in self.edge_steps),
        ]


class TrainingGrid:
    """A padded grid, with what training needs of it in every step."""

    def __init__(self, padded: PaddedGrid, backend: Backend, device: torch.device) -> None:
        self.padded = padded
        self.backend = backend
        self.mask = torch.from_numpy(padded.mask.stacked()).to(device) if padded.mask else None

    @cached_property
    def projector(self) -> Projector:
        return Projector(self.backend, self.padded.geometry)

    def output(self, volumes: Tensor) -> Tensor:
        return volumes[(slice(None), *self.padded.crop)]


@dataclass
class OnOneBatch:
    """Filters and back-projects a batch of scans, with gradients. `roughness` collects each filter's penalty.

    `inside`, `unexplained` and `image` are a batch of `Start`. With no passes, only `slices` need be made.
    """

    network: Network
    working: TrainingGrid
    inside: Tensor
    unexplained: Tensor
    image: Tensor | None = None
    slices: slice = field(default_factory=lambda: slice(None))
    roughness: list[Tensor] = field(default_factory=list)

    def _filtered_backprojection(self, graph: str, views: Tensor) -> Tensor:
        classical = self.network.classical
        widened = nn.functional.pad(views, classical.margins) if any(classical.margins) else views
        filtered, roughness = self.network.by_graph[graph](widened)
        self.roughness.append(roughness)
        grid = self.working.padded.geometry.volume.slab(self.slices)
        return backproject(filtered, self.working.backend, self.network.geometry, grid, classical.margins)

    def filtered_backprojection(self, graph: str) -> Tensor:
        volume = self._filtered_backprojection(graph, self.unexplained)
        return volume if self.image is None else volume + self.image

    def corrected(self, graph: str, volume: Tensor) -> Tensor:
        residual = self.inside - project(volume, self.working.projector)
        if self.working.mask is not None:
            residual = residual * self.working.mask
        return volume + self._filtered_backprojection(graph, residual)
