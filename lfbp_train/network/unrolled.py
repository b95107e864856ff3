"""The whole reconstruction in torch: the first back-projection and the correction passes."""

import torch
from torch import Tensor, nn

from lfbp_core import Backend, Geometry
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.operators.projector import Projector
from lfbp_train.network.autograd import backproject, project
from lfbp_train.network.edge_prior import LearnedEdgeStep
from lfbp_train.network.learned_filter import LearnedFilter
from lfbp_train.recipes.schema import Filter

_MOMENTUM_PACE, _EDGE_PACE = 0.5, 1.0


class Network(nn.Module):
    def __init__(self, geometry: Geometry, options: Filter) -> None:
        super().__init__()
        self.geometry, self.options = geometry, options
        self.classical = classical_weights(geometry)
        self.stages = [LearnedFilter(self.classical, options, index > 0) for index in range(options.passes + 1)]
        self.filters = nn.ModuleList(self.stages)
        self.momenta = nn.Parameter(torch.zeros(options.passes))
        self.edge_steps = [LearnedEdgeStep() for _ in range(options.passes * options.edge_prior)]
        self.edges = nn.ModuleList(self.edge_steps)
        self._projector: Projector | None = None

    def _update(self, index: int, views: Tensor, backend: Backend, slices: slice) -> tuple[Tensor, Tensor]:
        margins = self.classical.margins
        filtered, penalty = self.stages[index](nn.functional.pad(views, margins) if any(margins) else views)
        widened = self.classical.geometry.with_volume(self.geometry.volume.slab(slices))
        return backproject(filtered, backend, widened), penalty

    def correct(self, index: int, measured: Tensor, volumes: Tensor, backend: Backend) -> tuple[Tensor, Tensor]:
        """`volumes` plus what stage `index` makes of their residual, and that stage's roughness."""
        self._projector = self._projector or Projector(backend, self.geometry)
        update, penalty = self._update(index, measured - project(volumes, self._projector), backend, slice(None))
        return volumes + update, penalty

    def _settle(self, index: int, volumes: Tensor) -> Tensor:
        if index < len(self.edge_steps):
            volumes = self.edge_steps[index](volumes)
        return volumes.relu() if self.options.passes and self.options.nonnegative else volumes

    def forward(
        self, measured: Tensor, backend: Backend, slices: slice = slice(None)
    ) -> tuple[list[Tensor], Tensor]:
        """Each stage's volumes (batch, z, y, x), from (batch, views, rows, columns), and the stages' roughness.

        Without passes, only `slices` of each volume need be made.
        """
        volumes, penalty = self._update(0, measured, backend, slices)
        iterates, penalties = [torch.zeros(()), self._settle(0, volumes)], [penalty]
        for index, momentum in enumerate(self.momenta, 1):
            ahead = iterates[-1] + momentum * (iterates[-1] - iterates[-2])
            volumes, penalty = self.correct(index, measured, ahead, backend)
            iterates.append(self._settle(index, volumes))
            penalties.append(penalty)
        return iterates[1:], torch.stack(penalties).mean()

    def paced_parameters(self) -> list[tuple[nn.Parameter, float]]:
        """Each parameter with its share of the learning rate."""
        return [
            *(pair for stage in self.stages for pair in stage.paced_parameters()),
            (self.momenta, _MOMENTUM_PACE),
            *((step.moves, _EDGE_PACE) for step in self.edge_steps),
        ]
