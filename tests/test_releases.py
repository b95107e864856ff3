"""Programs, plugins and models from each release keep working. Nothing in `releases` may ever be edited."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import interface
import lfbp_train
from lfbp_core.conformance import check_geometry
from lfbp_deploy import Reconstructor, inspect, open_volume, reconstruct, watch, watch_status
from support import relative_error

HERE = Path(__file__).parent
# These may be left unset, for a model's record to fill in. With no such record they mean what they always did.
LEFT_TO_THE_MODEL = {"--bin", "--every", "--transpose"}


def _record(release):
    return json.loads((HERE / "releases" / release / "interface.json").read_text(encoding="utf-8"))


# The first two records hold every name, and later ones only those that the docs show.
NEVER_DOCUMENTED = {*_record("825cf11")["python"], *_record("b925934")["python"]} - {*_record("25c9521")["python"]}


# What has changed since, with the words by which the changelog gives its upgrade step.
WITHDRAWN = {
    "lfbp_core.Backend.speed": "`speed(geometry)`",
    "lfbp_core.Backend.speed_for": "`speed_for`",
    "lfbp_core.Scan.flats": "`Scan.flats`",
    "lfbp_core.Scan.__init__(flats)": "`Scan.flats`",
    "lfbp_deploy.sweep(tilt)": "`sweep --tilt`",
    "sweep --tilt": "`sweep --tilt`",
    "lfbp_deploy.total_variation(strength)": "Its default strength is now 0.5",
    **{
        f"lfbp_train.theory.{name}": "`lfbp_train.theory`"
        for name in ("error_parts", "optimal_filter", "spectral_gains")
    },
    **{
        f"lfbp_train.theory.ErrorParts{name}": "`lfbp_train.theory`"
        for name in ("", ".variance", ".bias", ".null_space")
    },
}


def test_the_changelog_gives_a_step_for_all_that_was_withdrawn():
    changelog = (HERE.parent / "CHANGELOG.md").read_text(encoding="utf-8")
    assert [words for words in WITHDRAWN.values() if words not in changelog] == []


@pytest.fixture(params=sorted((HERE / "releases").iterdir()), ids=lambda path: path.name)
def release(request):
    return request.param


@pytest.fixture
def promised(release):
    return _record(release.name)


def test_every_documented_name_takes_the_arguments_that_it_took(promised):
    for name in promised["python"].keys() - NEVER_DOCUMENTED - WITHDRAWN.keys():
        before = [each for each in promised["python"][name] if f"{name}({each['name']})" not in WITHDRAWN]
        now = interface.arguments_of(name)
        positional = [each for each in before if each["kind"] not in ("KEYWORD_ONLY", "VAR_KEYWORD")]
        assert now[: len(positional)] == positional, name
        assert [each for each in before if each not in now] == [], name
        assert [each for each in now if each not in before and each["default"] == "required"] == [], name
    for name, before in promised["abstract"].items():
        assert name in WITHDRAWN or set(interface.abstract_methods(name)) <= set(before), name


def test_every_command_takes_the_flags_that_it_took(promised):
    commands = interface.commands()
    for command, before in promised["commands"].items():
        now = commands[command]
        for flag, form in before.items():
            unset = [{**form, "default": "None"}] if flag in LEFT_TO_THE_MODEL else []
            assert now.get(flag) in [form, *unset] or f"{command} {flag}" in WITHDRAWN, f"{command} {flag}"
        assert [flag for flag in now.keys() - before.keys() if now[flag]["default"] == "required"] == [], command


def test_every_hook_offers_what_it_offered(promised):
    offers = interface.offers()
    for hook, before in promised["offers"].items():
        assert set(before) <= set(offers[hook])


def test_the_example_plugin_works_as_it_was_written(release, install, tmp_path):
    install("released", (release / "example/lfbp_tomosynthesis.py").read_text(encoding="utf-8"))
    recipe = yaml.safe_load((release / "example/recipe.yaml").read_text(encoding="utf-8"))
    assert check_geometry(recipe["geometry"]).projection_shape == (21, 72, 96)
    run = lfbp_train.train({**recipe, "training": {"steps": 10}}, tmp_path / "run")
    scores = lfbp_train.evaluate(
        lfbp_train.export(run, tmp_path / "model"), tmp_path / "r", samples=1, iterations=0
    )
    assert scores["methods"]["learned"]["mse"]["mean"] < scores["methods"]["ram-lak"]["mse"]["mean"]


@pytest.mark.parametrize(
    "folder", sorted(HERE.glob("fixtures/format-*/*")), ids=lambda path: f"{path.parent.name}-{path.name}"
)
def test_every_released_format_still_gives_its_image(folder, tmp_path):
    stored = np.load(folder / "expected.npz")
    exported = lfbp_train.export(folder / "run", tmp_path / "model")
    for each in (folder / "model", exported):
        assert relative_error(Reconstructor.load(each).reconstruct(stored["projections"]), stored["volume"]) < 1e-4
    assert lfbp_train.train(folder / "recipe.yaml", shutil.copytree(folder / "run", tmp_path / "run")).is_dir()


@pytest.mark.parametrize("name", ["plate", "cone"])
def test_a_released_run_resumes_to_the_model_that_the_release_made(name, tmp_path):
    folder = HERE / "releases/825cf11" / f"stopped-{name}"
    run = lfbp_train.train(folder / "recipe.yaml", shutil.copytree(folder / "run", tmp_path / "run"))
    found = Reconstructor.load(lfbp_train.export(run, tmp_path / "model"))
    stored = np.load(folder / "expected.npz")
    for projections, volume in zip(stored["projections"], stored["volumes"], strict=True):
        assert relative_error(found.reconstruct(projections), volume) < 1e-3


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A scan, with the settings, the volumes and the watcher's record that version 0.3 made of it."""
    monkeypatch.chdir(shutil.copytree(HERE / "releases/25c9521/stored", tmp_path / "stored"))
    os.utime("incoming/part.npy", ns=(1_700_000_000 * 10**9,) * 2)  # as the record has it; git keeps no times
    return np.load("expected.npy")


def test_released_volumes_and_settings_give_their_image(stored):
    volumes = [path for path in Path("volumes").iterdir() if path.suffix not in (".raw", ".json")]
    assert len(volumes) == 9
    for path in volumes:
        volume = open_volume(path)
        np.testing.assert_array_equal(volume.read(), stored)
        assert (volume.unit, volume.voxel_size, volume.provenance["filter"]) == ("mm", (1, 1, 1), "hann")
    for settings in ("settings.yaml", "volumes/part.vgi"):
        again = reconstruct("incoming/part.npy", "again.tif", settings=settings, overwrite=True)
        assert relative_error(open_volume(again).read(), stored) < 1e-3


def test_a_released_volume_can_be_traced_to_its_scan(stored):
    assert inspect("volumes/part.tif")["scan_fingerprint"] == inspect("incoming/part.npy")["sampled_fingerprint"]


def test_the_watcher_goes_on_from_a_released_record(stored):
    before = Path("watched/part.tif").read_bytes()
    assert watch("incoming", "watched", settings="settings.yaml", patience=0) == []
    assert [path.read_bytes() for path in Path("watched").rglob("*.tif")] == [before]
    assert [row["state"] for row in watch_status("watched")["scans"]] == ["done"]
