"""The exact minimiser of the training loss for one 1D filter with no weights or padding, on `circles`."""

import numpy as np

from lfbp_core import get_backend
from lfbp_core.fbp.weights import classical_weights
from lfbp_train.data.dataset import Dataset
from lfbp_train.network.unrolled import Network
from lfbp_train.training.run_folder import Run

_FREQUENCIES_AT_ONCE = 16


def excess_loss(run: Run) -> dict[str, float]:
    """The loss of a run's filter and of the best possible one, on its training set with one draw of noise."""
    geometry, dataset, backend = run.geometry, Dataset(run.recipe, run.geometry), get_backend("cpu")
    columns, count = geometry.detector_shape[1], dataset.count("training")
    one_each = np.eye(columns // 2 + 1, dtype=np.float32)[:, None, None]
    gram, moments, power = 0.0, 0.0, 0.0
    for index in range(count):
        sample = dataset.sample("training", index)
        spectrum = np.fft.rfft(sample.noisy * classical_weights(geometry).scales, norm="ortho")
        # The image that each frequency gives alone.
        images = np.zeros((len(one_each), *geometry.volume.shape), dtype=np.float32)
        for start in range(0, len(one_each), _FREQUENCIES_AT_ONCE):
            part = slice(start, start + _FREQUENCIES_AT_ONCE)
            backend.add_backprojection(
                np.fft.irfft(spectrum * one_each[part], columns, norm="ortho"), geometry, images[part]
            )
        basis, truth = images.reshape(len(images), -1).astype(np.float64), sample.volume.ravel().astype(np.float64)
        gram, moments, power = gram + basis @ basis.T, moments + basis @ truth, power + truth @ truth

    differences = np.diff(np.eye(len(one_each)), axis=0) * columns
    quadratic = gram / power + run.recipe.filter.smoothness * differences.T @ differences / len(differences)
    network = Network(geometry, run.recipe.filter)
    run.restore(network)
    adam, exact = (
        float(gains @ quadratic @ gains - 2 * gains @ moments / power + 1)
        for gains in (
            network.stages[0].bake().response.ravel().astype(np.float64),
            np.linalg.solve(quadratic, moments / power),
        )
    )
    return {"Adam": adam, "exact": exact, "excess, %": 100 * (adam / exact - 1)}
