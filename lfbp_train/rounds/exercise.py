"""One pair, made ready for many trials of the rounds."""

import torch

from lfbp_core import Backend
from lfbp_core.model.rounds import Rounds
from lfbp_core.model.steps import FILTER_GRAPH
from lfbp_core.overhang.frame import frame_for, overhang_of
from lfbp_core.overhang.outside import start_from
from lfbp_core.support.arrays import Float32
from lfbp_deploy.iterative.noise import measure_noise, sample_of
from lfbp_deploy.iterative.scales import measure_scales
from lfbp_deploy.iterative.solver import InMemory, run_rounds
from lfbp_train.data.dataset import Sample
from lfbp_train.network.unrolled import Network, OnOneBatch, WorkingGrid
from lfbp_train.recipes.miniature import work_of_a_round


class Exercise:
    """All that does not depend on the rounds is worked out once."""

    @torch.no_grad()
    def __init__(self, sample: Sample, network: Network, backend: Backend) -> None:
        geometry, read, device = network.geometry, sample.noisy.__getitem__, network.momenta.device
        self._frame, self._backend = frame_for(geometry, overhang_of(geometry, read)), backend
        start = start_from(self._frame, backend, sample.noisy)
        inside, unexplained = (torch.from_numpy(views[None]).to(device) for views in start[:2])
        operators = OnOneBatch(network, WorkingGrid(self._frame, backend, device), inside, unexplained)
        self._first = operators.filtered_backprojection(FILTER_GRAPH)[0].cpu().numpy()
        self._first += 0 if start.image is None else start.image
        views = sample_of(read, geometry.projection_shape)
        self._scales = measure_scales(views, measure_noise(views), self._frame.geometry, learned=True)
        self._inside, self.truth, self.work = start.inside, sample.volume, work_of_a_round(self._frame.geometry)

    def image(self, rounds: Rounds) -> Float32:
        state = InMemory(self._frame, self._backend, self._inside, self._first)
        run_rounds(rounds, self._scales, state)
        return state.image[self._frame.crop]
