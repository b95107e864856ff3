import gc
import logging
import os
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from lfbp_core import load_geometry
from lfbp_core.plugins.registry import registry
from lfbp_deploy.apps.cli.main import run
from support import CONE, FAN, LAMINOGRAPHY, NOISY_CONE, noisy_block

if "PYTEST_XDIST_WORKER" in os.environ:  # torch's idle threads would spin on the other workers' cores
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

gc.set_threshold(50_000)  # as the command does: numba and torch make so many objects that collecting them is slow

logging.getLogger("lfbp").setLevel(logging.INFO)  # as any command leaves it, so the tests' order does not matter

settings.register_profile(
    "lfbp", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("lfbp")


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("LFBP_TEST_DATA"):
        pytest.skip("LFBP_TEST_DATA does not name the folder of real scans")
    return Path(os.environ["LFBP_TEST_DATA"]).resolve()


@dataclass
class Said:
    out: str
    err: str


@pytest.fixture
def lfbp(capsys):
    """Runs the command in this process. With `refused`, it must fail with one message that holds those words."""

    def command(*arguments, refused=None):
        capsys.readouterr()
        status = run([str(argument) for argument in arguments])
        said = Said(*capsys.readouterr())
        if refused is None:
            assert status == 0, said.err
        else:
            assert status != 0
            assert said.err.count("Error: ") == 1, said.err
            assert refused in said.err.partition("Error: ")[2]
        return said

    return command


@pytest.fixture(scope="session")
def models(tmp_path_factory):
    """Briefly trained models, by name. Tests must copy one before changing it."""
    recipes = {
        "fan": {"geometry": FAN, "data": {"snr_db": 18}},
        "cone": {"geometry": CONE},
        "laminography": {
            "geometry": LAMINOGRAPHY,
            "data": {"phantom": "circles", "circles": {"radius": [0.05, 0.15]}},
        },
        "passes": {"geometry": LAMINOGRAPHY, "filter": {"passes": 2}},
    }

    @cache
    def model(name):
        import lfbp_train

        folder, recipe = tmp_path_factory.mktemp(name), recipes[name]
        data = {"samples": 12, **recipe.get("data", {})}
        lfbp_train.train({**recipe, "data": data, "training": {"steps": 60}}, folder / "run")
        return lfbp_train.export(folder / "run", folder / "model")

    return model


@pytest.fixture(scope="session")
def denoising(tmp_path_factory):
    """A folder with `scan.npy` of a noisy block, and the `run` and the `model` of a briefly trained denoiser.

    All of pytest's workers share it.
    """
    import lfbp_train

    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "denoising"
    with FileLock(folder.with_suffix(".lock")):
        if not (folder / "model").exists():
            folder.mkdir(exist_ok=True)
            np.save(folder / "scan.npy", noisy_block(load_geometry(NOISY_CONE))[0])
            recipe = {"geometry": NOISY_CONE, "training": {"steps": 20}}
            lfbp_train.train(recipe, folder / "run", like=folder / "scan.npy", denoise=True)
            lfbp_train.export(folder / "run", folder / "model")
    return folder


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a plugin visible as an installed distribution would."""
    site, names = tmp_path / "site", []

    def plugin(name, source):
        (site / f"{name}-1.dist-info").mkdir(parents=True)
        (site / f"{name}-1.dist-info/METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        (site / f"{name}-1.dist-info/entry_points.txt").write_text(f"[lfbp]\n{name} = {name}\n")
        (site / f"{name}.py").write_text("import numpy as np\nfrom lfbp_core import *\n" + source)
        names.append(name)
        monkeypatch.syspath_prepend(site)
        registry.cache_clear()

    yield plugin
    registry.cache_clear()
    for name in names:
        sys.modules.pop(name, None)
