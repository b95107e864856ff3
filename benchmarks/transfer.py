"""How well a model carries over: to other scans of its setting, and from a downscaled proxy to the full size."""

from pathlib import Path

import numpy as np

from common import EXAMPLES, Table, run_studies, trained
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge, plain
from lfbp_core.support.arrays import ceil_div
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy import Reconstructor
from lfbp_deploy.options.groups import ScanOptions
from lfbp_train.data.dataset import Dataset
from lfbp_train.evaluation.scores import mse
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.planning import plan_training
from truncation import FAN, PLATE, SEED, SNR_DB

_SMALL_PLATE = merge(
    PLATE, {"source_origin": 250, "source_detector": 750, "detector.shape": [72, 72], "volume.shape": [10, 52, 52]}
)


def settings(output: Path) -> Table:
    """The MSE of one model on other scans, over that of a model trained for each, on 12 unseen phantoms."""
    table = []
    for name, keys in (("fan", FAN), ("small-plate", _SMALL_PLATE)):
        views, (rows, columns) = keys["angles"]["count"], load_geometry(keys).detector_shape
        narrow = {"detector.shape": [ceil_div(rows, 2), columns // 2]}
        changes = {
            "turned and reversed": {"angles": {"count": views, "start": 17, "stop": -343}},
            "a quarter of the views": {"angles.count": views // 4},
            "half": {"angles.count": views // 2},
            "twice": {"angles.count": 2 * views},
            "a tenth dropped": {
                "angles": np.sort(np.random.default_rng(SEED).permutation(views)[views // 10 :]) * 360 / views
            },
            "half the width": narrow | {"volume.shape": [10, 24, 24] if rows > 1 else [64, 64]},
        }
        for index, (label, change) in enumerate(changes.items()):
            other = plain(merge(keys, change))
            geometry, row = load_geometry(other), {"scan": f"{name}, {label}"}
            dataset = Dataset(Recipe(data={"snr_db": SNR_DB}, filter={"passes": 3}), geometry)
            samples = [dataset.sample("test", at) for at in range(12)]
            for passes in (0, 3):
                errors = []
                for each, tag in ((keys, name), (other, f"{name}-{index}")):
                    recipe = {"geometry": each, "data": {"snr_db": SNR_DB}, "filter": {"passes": passes}}
                    recipe["training"] = {"steps": 120, "batch": 1 if rows > 1 else 4}
                    model = trained(recipe, output / f"setting-{tag}-{passes}")
                    method = Reconstructor.load(model, geometry=geometry, allow_drift=True).reconstruct
                    errors.append([mse(method(sample.noisy), sample.volume) for sample in samples])
                row[f"{passes} passes"] = float(np.exp(np.log(np.divide(*errors)).mean()))
            table.append(row)
    return table


def proxy(output: Path) -> Table:
    """The paper's laminography and objects with one shared filter, trained on a proxy and on everything."""
    recipe = {key: value for key, value in read_yaml(EXAMPLES / "laminography.yaml").items() if key != "filter"}
    dataset = Dataset(*plan_training(recipe, ScanOptions())[:2])
    samples, table = [dataset.sample("test", index) for index in range(3)], []
    for reduction in ("always", "none"):
        model = Reconstructor.load(
            trained({**recipe, "training": {"reduction": reduction}}, output / f"proxy-{reduction}")
        )
        table.append(
            {
                "reduction": reduction,
                "MSE": float(np.mean([mse(model.reconstruct(s.noisy), s.volume) for s in samples])),
            }
        )
    return table


if __name__ == "__main__":
    run_studies(__doc__, [settings, proxy])
