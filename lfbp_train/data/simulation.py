"""Writes a recipe's phantoms as a folder of pairs."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.building import describe
from lfbp_core.support.files import check_space
from lfbp_core.support.listening import progress
from lfbp_core.support.messages import log
from lfbp_core.support.outputs import Layout
from lfbp_core.support.staging import staged
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_train.data.dataset import Dataset
from lfbp_train.recipes.schema import Recipe

_LAYOUT = Layout(
    "simulated.yaml", r"sample_\d+\.(projections|volume)\.npy|geometry\.yaml", ("geometry.yaml", "data")
)


def write_pairs(
    recipe: Recipe, geometry: Geometry, output: Path, *, count: int | None, overwrite: bool, inputs: Sequence[Path]
) -> None:
    """The objects are drawn apart from those that the same recipe trains on, so they can test its model."""
    if not recipe.data.simulated:
        raise LfbpError("The recipe names data of its own, so there is nothing to simulate.")
    dataset = Dataset(recipe, geometry)
    count = count or recipe.data.samples
    check_space(output, 4 * count * int(np.prod(geometry.projection_shape) + np.prod(geometry.volume.shape)))
    with staged(output, overwrite, _LAYOUT, inputs) as folder, progress("Simulating", count) as advance:
        for index in range(count):
            sample = dataset.sample("test", index)
            views, volume = (
                (sample.noisy[:, 0], sample.volume[0]) if geometry.is_2d else (sample.noisy, sample.volume)
            )
            np.save(folder / f"sample_{index:04d}.projections.npy", views)
            np.save(folder / f"sample_{index:04d}.volume.npy", volume)
            advance(1)
        (folder / "geometry.yaml").write_text(dump_yaml(describe(geometry)), encoding="utf-8")
        (folder / _LAYOUT.marker).write_text(
            dump_yaml({"geometry": "geometry.yaml", **recipe.stored()}), encoding="utf-8"
        )
    log.info("Wrote %d pairs to %s.", count, output)
