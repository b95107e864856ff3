"""What a user gets from pip. These need the package index, or pip's cache."""

import json
import os
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lfbp_deploy import Reconstructor
from support import CONE, relative_error, stored_scan

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "plugins/example"
pytestmark = pytest.mark.installation


def _run(*command, cwd, **settings):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"} | settings
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    _run(sys.executable, "-m", "pip", "wheel", "--no-deps", "-w", folder, ROOT, cwd=folder)
    return next(folder.glob("lfbp-*-py3-none-any.whl"))


@pytest.fixture(scope="module")
def bare(tmp_path_factory, wheel):
    """The scripts folder of a new environment that holds the runtime alone."""
    folder = tmp_path_factory.mktemp("bare")
    venv.create(folder, with_pip=True)
    scripts = folder / ("Scripts" if sys.platform == "win32" else "bin")
    _run(scripts / "pip", "install", "--no-compile", "-c", ROOT / "constraints.txt", wheel, cwd=folder)
    return scripts


def _reconstructs(scripts, model, scan, folder):
    _run(
        scripts / "lfbp",
        "reconstruct",
        scan,
        "--input",
        "attenuation",
        "--model",
        model,
        "-o",
        "v.npy",
        "--overwrite",
        cwd=folder,
    )
    return relative_error(np.load(folder / "v.npy"), Reconstructor.load(model).reconstruct(np.load(scan))) < 1e-4


def test_the_wheel_holds_only_our_packages(wheel):
    names = {name.partition("/")[0] for name in zipfile.ZipFile(wheel).namelist() if ".dist-info" not in name}
    assert names == {f"lfbp_{name}" for name in ("core", "deploy", "train", "cpu", "astra", "tomosipo")}
    page = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("lfbp_deploy/apps/page/static/*")}
    assert page and page <= set(zipfile.ZipFile(wheel).namelist())


def test_a_bare_install_reconstructs_and_has_no_torch(bare, models, tmp_path):
    installed = {
        entry["name"].lower() for entry in json.loads(_run(bare / "pip", "list", "--format=json", cwd=tmp_path))
    }
    assert not installed & {"torch", "onnx", "matplotlib", "astra-toolbox"}
    _run(bare / "lfbp", "reconstruct", *stored_scan(tmp_path, CONE), "--rings", "-o", "rings.npy", cwd=tmp_path)
    _run(
        bare / "lfbp",
        "reconstruct",
        *stored_scan(tmp_path, {**CONE, "angles": {"count": 30}}),
        "--denoise",
        "-o",
        "clean.npy",
        cwd=tmp_path,
    )
    assert _reconstructs(bare, models("cone"), stored_scan(tmp_path, CONE)[0], tmp_path)
    refusal = subprocess.run([bare / "lfbp", "demo"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert refusal.returncode == 1
    assert "[train]" in refusal.stderr


def test_a_plugins_geometry_trains_and_then_runs_without_the_plugin(bare, tmp_path):
    site = tmp_path / "site"
    _run(sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, EXAMPLE, cwd=tmp_path)

    def with_plugin(*arguments):
        return _run(sys.executable, *arguments, cwd=tmp_path, PYTHONPATH=str(site))

    script = f"""
import yaml, lfbp_core.conformance, lfbp_deploy.apps.cli.main as cli
recipe = {str(EXAMPLE / "recipe.yaml")!r}
lfbp_core.conformance.check_geometry(yaml.safe_load(open(recipe))["geometry"])
assert cli.run(["train", recipe, "-o", "run"]) == cli.run(["export", "run", "-o", "model"]) == 0
assert cli.run(["simulate", recipe, "--samples", "1", "-o", "pairs"]) == 0
assert cli.run(["evaluate", "model", "--iterations", "0", "-o", "report"]) == 0
"""
    print(with_plugin("-c", script))
    errors = {
        name: row["mse"]["mean"]
        for name, row in json.loads((tmp_path / "report/results.json").read_text())["methods"].items()
    }
    assert errors["learned"] < 0.9 * errors["ram-lak"]
    assert errors["learned"] < errors["hann"]
    assert "tomosynthesis" not in _run(bare / "lfbp", "plugins", cwd=tmp_path)
    assert _reconstructs(bare, tmp_path / "model", tmp_path / "pairs/sample_0000.projections.npy", tmp_path)


@pytest.mark.skipif(not ((ROOT / ".git").exists() and shutil.which("git")), reason="this is not a git checkout")
def test_an_install_from_a_git_url_reconstructs(bare, models, tmp_path):
    _run(bare / "pip", "install", "--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}", cwd=tmp_path)
    assert _reconstructs(bare, models("cone"), stored_scan(tmp_path, CONE)[0], tmp_path)
