"""One training pair, made ready for many trials of a primal-dual schedule."""

import torch

from lfbp_core import Backend
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.model.steps import FILTER_GRAPH
from lfbp_core.support.arrays import Float32
from lfbp_core.truncation.padding import padded_grid, truncation_of
from lfbp_deploy.methods.iterative.noise import sample_noise
from lfbp_deploy.methods.iterative.scales import measure_scales
from lfbp_deploy.methods.steps.exterior import start_from
from lfbp_deploy.methods.steps.plate_iterations import iterate_in_layers
from lfbp_deploy.methods.steps.primal_dual import iterate
from lfbp_deploy.methods.steps.step import State
from lfbp_deploy.methods.workspace.workspace import Workspace
from lfbp_train.data.dataset import Sample
from lfbp_train.network.unrolled import Network, OnOneBatch, TrainingGrid
from lfbp_train.recipes.proxy import work_of_an_iteration


class TrainingCase:
    """All that does not depend on the schedule is worked out once."""

    @torch.no_grad()
    def __init__(self, sample: Sample, network: Network, backend: Backend) -> None:
        geometry = network.geometry
        read = sample.noisy.__getitem__
        device = network.momenta.device
        self._padded = padded_grid(geometry, truncation_of(geometry, read))
        self._backend = backend
        start = start_from(self._padded, backend, sample.noisy)
        inside, unexplained = (torch.from_numpy(views[None]).to(device) for views in start[:2])
        operators = OnOneBatch(network, TrainingGrid(self._padded, backend, device), inside, unexplained)
        self._first = operators.filtered_backprojection(FILTER_GRAPH)[0].cpu().numpy()
        self._first += 0 if start.image is None else start.image
        self._scales = measure_scales(
            *sample_noise(read, geometry.projection_shape), self._padded.geometry, learned=True
        )
        self._inside, self.truth, self.work = (
            start.inside,
            sample.volume,
            work_of_an_iteration(self._padded.geometry),
        )

    def image(self, schedule: PrimalDual) -> Float32:
        space = Workspace(self._padded, self._backend)
        state = State(self._inside, image=self._first)
        solve = iterate_in_layers if schedule.in_layers else iterate
        return solve(space, state, schedule, self._scales)[:][self._padded.crop]
