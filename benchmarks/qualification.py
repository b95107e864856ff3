"""What `lfbp qualify` says of methods whose merit is known, on the real noisy scans."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.random import Generator

from common import Table, run_studies
from lfbp_core.model.denoiser import FloorScale
from lfbp_deploy import Reconstructor, qualify
from lfbp_train.denoising.examples import Patch, at_least, region_at
from lfbp_train.denoising.fitting import fit, patch_shape
from lfbp_train.exporting.model_folder import write_model
from lfbp_train.network.denoisers import FastDenoiser
from lfbp_train.training.run_folder import DENOISER, read_run
from noisy_cases import Case, as_saved, prepared

_STEPS = 1500


class _Halves:
    """Noise2Inverse (Hendriksen, Pelt and Batenburg, 2020): each half of the views learns to predict the other."""

    def __init__(self, case: Case, shape: tuple[int, int, int]) -> None:
        self._shape = shape
        parts = (slice(first, None, 2) for first in (0, 1))
        halves = [
            Reconstructor.classical(case.geometry.select_views(each)).reconstruct(case.views[each])
            for each in parts
        ]
        self._halves = np.stack([at_least(each, shape) for each in halves]) / np.float32(
            np.std(halves[0] - halves[1]) / np.sqrt(2)
        )

    def patch(self, rng: Generator) -> Patch:
        sides = self._halves.shape[1:]
        region = region_at(rng.integers(sides), self._shape, sides)
        given, other = (each[region] for each in self._halves[:: rng.choice([-1, 1])])
        return Patch([given], 0 * given, given - other, np.ones_like(given))


def _noise2inverse(case: Case, folder: Path) -> Path:
    """The scan's own model, but with a network that has seen no added flaws, and with no floor."""
    if not (folder / "model").exists():
        run = read_run(case.model.with_name("run"))
        network = FastDenoiser(in_3d=True)
        fit(network, _Halves(case, patch_shape(network, len(case.reference))).patch, _STEPS)
        (folder / "model").mkdir(parents=True)
        (folder / "checkpoint.npz").write_bytes((run.folder / "checkpoint.npz").read_bytes())
        step = run.denoiser.model_copy(update={"floor": (FloorScale(limit=1e6, share=0),)})
        run = replace(run, folder=folder, denoiser=step, validation={})
        run.save(network, None, [], DENOISER)
        write_model(run, folder / "model", verified=True)
    return folder / "model"


def _verdicts(name: str, output: Path, *, with_rivals: bool = False) -> Table:
    case = prepared(name, output)
    path, reading = as_saved(case.model.parent)
    methods = {"--denoise": {"denoise": True}, "Trained": {"model": case.model}}
    if with_rivals:
        methods |= {
            "Shepp-Logan": {"filter": "shepp-logan"},
            "Hann, cut off at 0.2": {"filter": "hann", "cutoff": 0.2},
            "Noise2Inverse": {"model": _noise2inverse(case, output / f"noise2inverse-{name}")},
        }
    table = []
    for index, (label, method) in enumerate(methods.items()):
        found = qualify(path, output / f"qualify-{name}-{index}", overwrite=True, **reading, **method)
        least = {
            key: min(kind["over_fbp"][key] for kind in found["kinds"].values())
            for key in ("contrast", "detectability")
        }
        table.append(
            {
                "method": label,
                "verdict": found["verdict"],
                **least,
                "strength": found["strength"],
                "CNR of FBP": found["image"]["fbp"]["contrast_to_noise"],
                "CNR": found["image"]["method"]["contrast_to_noise"],
            }
        )
    return table


def motor(output: Path) -> Table:
    return _verdicts("motor", output, with_rivals=True)


def cylinder(output: Path) -> Table:
    return _verdicts("cylinder", output, with_rivals=True)


def bones(output: Path) -> Table:
    return _verdicts("bones", output)


def stack(output: Path) -> Table:
    return _verdicts("stack", output)


def walnut(output: Path) -> Table:
    return _verdicts("walnut", output)


if __name__ == "__main__":
    run_studies(__doc__, [motor, cylinder, bones, stack, walnut])
