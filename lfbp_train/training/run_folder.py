"""A run folder: the recipe, the geometry, and a checkpoint from which training resumes exactly."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import torch
from torch.nn import Module
from torch.optim import Optimizer

from lfbp_core import Geometry, LfbpError
from lfbp_core.model.denoiser import DenoiseStep
from lfbp_core.model.legacy import UnweightedTilt, as_in_format_1, migrate_run
from lfbp_core.model.primal_dual import PrimalDual
from lfbp_core.model.stored import RUN_FILE, Reading, StoredScanner, read_versioned, restore_geometry, store_scanner
from lfbp_core.support.outputs import Layout
from lfbp_core.support.schema import validate
from lfbp_core.support.staging import staged
from lfbp_core.support.yaml_files import dump_yaml
from lfbp_train.network.denoisers import Denoiser, denoiser_for
from lfbp_train.recipes.schema import Recipe
from lfbp_train.training.legacy import as_planned_then, is_same_recipe, stored_recipe

CHECKPOINT, QUALIFICATION, DENOISER = "checkpoint.npz", "qualification", "denoiser.npz"
RUN_LAYOUT = Layout(
    RUN_FILE,
    r"(checkpoint|denoiser)\.npz|vectors\.npy|qualification/(report\.html|results\.json)",
    ("format_version", "recipe", "beam"),
)
UNCHECKED = "check_unfinished"  # in `validation`, until the model has been tried on its scan
DROPPED = "dropped"  # in `validation`: which of "passes" and "denoiser" the model leaves out, as they did not help


class _RunFile(StoredScanner):
    recipe: dict[str, Any]
    validation: dict[str, Any] | None = None  # present once training has finished
    rounds: PrimalDual | None = None  # the fitted schedule of `passes: auto`
    denoiser: DenoiseStep | None = None  # once training has finished
    weighs_tilted_offset: bool = True


@dataclass(frozen=True)
class Run:
    folder: Path
    recipe: Recipe
    geometry: Geometry
    reading: Reading | None = None
    validation: dict[str, Any] | None = None
    rounds: PrimalDual | None = None
    denoiser: DenoiseStep | None = None

    @property
    def awaits_check(self) -> bool:
        return UNCHECKED in (self.validation or {})

    @property
    def dropped(self) -> list[str]:
        return list((self.validation or {}).get(DROPPED, ()))

    def write(self) -> None:
        with staged(self.folder / RUN_FILE, overwrite=True) as path:
            keys = store_scanner(self.geometry, self.reading, self.folder)
            keys |= {"recipe": self.recipe.stored(), "validation": self.validation}
            steps = {"rounds": self.rounds, "denoiser": self.denoiser}
            keys |= {name: step.model_dump(mode="json") for name, step in steps.items() if step}
            keys |= {"weighs_tilted_offset": False} if isinstance(self.geometry, UnweightedTilt) else {}
            path.write_text(dump_yaml(keys), encoding="utf-8")

    def trains(self, recipe: Recipe, geometry: Geometry) -> bool:
        ours = self.geometry
        geometry = as_planned_then(geometry, self.geometry, self.recipe)
        return (
            is_same_recipe(self.recipe, recipe)
            and (ours.beam, ours.projection_shape, ours.volume)
            == (geometry.beam, geometry.projection_shape, geometry.volume)
            and np.array_equal(ours.vectors, geometry.vectors)
        )

    def save(
        self, network: Module, optimiser: Optimizer | None, losses: list[float], file: str = CHECKPOINT
    ) -> None:
        arrays: dict[str, Any] = {"losses": np.array(losses)}
        for name, parameter in network.named_parameters():
            arrays[name] = parameter.detach().cpu().numpy()
            for key, value in optimiser.state.get(parameter, {}).items() if optimiser else ():
                arrays[f"{name}:{key}"] = value.cpu().numpy()
        with staged(self.folder / file, overwrite=True) as path, path.open("wb") as opened:
            np.savez(opened, **arrays)

    def restore(self, network: Module, optimiser: Optimizer | None = None, file: str = CHECKPOINT) -> list[float]:
        """Load a checkpoint, and return the loss of each step so far."""
        path = self.folder / file
        parameters = dict(network.named_parameters())
        try:
            with np.load(path, allow_pickle=False) as arrays:
                network.load_state_dict({name: torch.from_numpy(arrays[name]) for name in network.state_dict()})
                for entry in arrays:
                    name, _, key = entry.partition(":")
                    if optimiser and key:
                        parameter = parameters[name]
                        optimiser.state[parameter][key] = torch.from_numpy(arrays[entry]).to(parameter.device)
                return [float(loss) for loss in arrays.get("losses", ())]
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, BadZipFile) as error:
            raise LfbpError(f"The checkpoint {path} is damaged ({error}). Train again with --overwrite.") from error

    def restore_denoiser(self) -> Denoiser:
        assert self.denoiser
        network = denoiser_for(
            after_passes=self.denoiser.sees_first_image, in_3d=self.denoiser.tiling.stride[0] > 1
        )
        self.restore(network, file=DENOISER)
        return network


def read_run(folder: Path) -> Run:
    path = folder / RUN_FILE
    stored = validate(_RunFile, migrate_run(read_versioned(path, "run")), str(path), folder)
    recipe = stored_recipe(stored.recipe, f"{path}: recipe", folder)
    has_steps = bool(stored.rounds), bool(stored.denoiser)
    if stored.validation is not None and (recipe.filter.passes == "auto", recipe.filter.denoise) != has_steps:
        raise LfbpError(f"{path} is damaged: its steps do not match its recipe. Train again with --overwrite.")
    geometry = restore_geometry(stored, path)
    geometry = geometry if stored.weighs_tilted_offset else as_in_format_1(geometry)
    return Run(folder, recipe, geometry, stored.reading, stored.validation, stored.rounds, stored.denoiser)
