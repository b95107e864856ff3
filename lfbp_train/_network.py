"""The whole reconstruction in torch: the first back-projection and the correction passes."""

import torch
from torch import Tensor, nn

from lfbp_core import Backend, Geometry
from lfbp_core._projector import Projector
from lfbp_core._weights import classical_weights

from ._filter import LearnedFilter
from ._operators import backproject, project
from ._recipe import Filter

_MOMENTUM_PACE = 0.5


class Network(nn.Module):
    def __init__(self, geometry: Geometry, options: Filter) -> None:
        super().__init__()
        self.geometry, self.options = geometry, options
        self.classical = classical_weights(geometry)
        self.stages = [LearnedFilter(self.classical, options, index > 0) for index in range(options.passes + 1)]
        self.filters = nn.ModuleList(self.stages)
        self.momenta = nn.Parameter(torch.zeros(options.passes))
        self._projector: Projector | None = None

    def forward(
        self, measured: Tensor, backend: Backend, slices: slice = slice(None)
    ) -> tuple[list[Tensor], Tensor]:
        """Each stage's volumes (batch, z, y, x), from (batch, views, rows, columns), and the stages' roughness.

        Without passes, only `slices` of each volume need be made.
        """
        widened = self.classical.geometry.with_volume(self.geometry.volume.slab(slices))
        penalties = []

        def apply(stage: LearnedFilter, views: Tensor, volumes: Tensor | None) -> Tensor:
            margins = self.classical.margins
            filtered, penalty = stage(nn.functional.pad(views, margins) if any(margins) else views)
            penalties.append(penalty)
            update = backproject(filtered, backend, widened)
            volumes = update if volumes is None else volumes + update
            return volumes.relu() if self.options.passes and self.options.nonnegative else volumes

        iterates = [torch.zeros(()), apply(self.stages[0], measured, None)]
        for stage, momentum in zip(self.stages[1:], self.momenta, strict=True):
            self._projector = self._projector or Projector(backend, self.geometry)
            ahead = iterates[-1] + momentum * (iterates[-1] - iterates[-2])
            iterates.append(apply(stage, measured - project(ahead, self._projector), ahead))
        return iterates[1:], torch.stack(penalties).mean()

    def paced_parameters(self) -> list[tuple[nn.Parameter, float]]:
        """Each parameter with its share of the learning rate."""
        return [
            *(pair for stage in self.stages for pair in stage.paced_parameters()),
            (self.momenta, _MOMENTUM_PACE),
        ]
