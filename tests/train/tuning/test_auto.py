"""`passes: auto`, and the check of a model on the scan that it imitates."""

import shutil

import numpy as np
import pytest
import yaml

import lfbp_train
from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_core.model.manifest import read_model
from lfbp_deploy import Reconstructor, open_scan, total_variation
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from lfbp_train.evaluation.held_back import _CLEARLY
from lfbp_train.training.run_folder import read_run
from lfbp_train.tuning.fitting import fit_moves
from support import FAN, LAMINOGRAPHY, LARGE_FAN, brief_model, cluttered_scan, distances, relative_error, write_yaml

_SPARSE = merge(LARGE_FAN, {"angles.count": 32})
_BRIEF = {"data": {"samples": 3}, "training": {"steps": 12}}


def _scan(shapes):
    views = line_integrals(shapes, load_geometry(_SPARSE))
    return views + np.random.default_rng(0).normal(0, 0.01, views.shape).astype(np.float32)


def _part():
    places = np.random.default_rng(1).uniform(-30, 30, (12, 2))
    inclusions = [upright("cylinder", (*place, 0), (5, 3, 99), 0.01, place[0]) for place in places]
    return [upright("cylinder", (0, 0, 0), (62, 62, 99), 0.015), *inclusions]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return brief_model(tmp_path_factory.mktemp("auto"), {"geometry": _SPARSE, **_BRIEF}, passes="auto")


def test_on_even_shapes_it_is_near_total_variation_and_keeps_flaws(model):
    """Those are what total variation is best at."""
    geometry, auto = load_geometry(_SPARSE), Reconstructor.load(model)
    truth, sound = voxelise(_part(), geometry.volume), _scan(_part())
    methods = auto.reconstruct, lambda views: total_variation(views, geometry)
    images = [method(sound) for method in methods]
    assert auto.passes in (7, 11)
    assert relative_error(images[0], truth) < 1.15 * relative_error(images[1], truth)
    for flaw in (
        upright("cylinder", (45, 10, 0), (2, 2, 99), -0.015),
        upright("box", (-8, -48, 0), (7, 0.5, 99), -0.015, 1),
    ):
        flawed, true = _scan([*_part(), flaw]), voxelise([flaw], geometry.volume)
        shown = [((method(flawed) - image) * true).sum() for method, image in zip(methods, images, strict=True)]
        assert shown[0] > 0.9 * shown[1] > 0


def test_on_a_real_scan_it_beats_total_variation(data, tmp_path):
    path, reading = data / "wood/woodsino_0200.tif", {"center": 283.7, "input": "attenuation"}
    reading["geometry"] = {"kind": "parallel", "angles": {"count": 625, "stop": 360, "endpoint": True}}
    with open_scan(path, **reading) as scan:
        views, geometry = scan.read(), scan.geometry
    others = np.flatnonzero(np.arange(625) % 11)
    reference = Reconstructor.classical(geometry.select_views(others)).reconstruct(views[others])
    views, geometry = views[::11], geometry.select_views(slice(None, None, 11))
    auto = Reconstructor.load(brief_model(tmp_path, {"geometry": describe(geometry)}, passes="auto"))
    seen = distances(geometry)[0] < 280
    images = auto.reconstruct(views), total_variation(views, geometry)
    assert np.less(*(relative_error(image[..., seen], reference[..., seen]) for image in images))


def test_the_image_scales_with_the_scan(model):
    auto, views = Reconstructor.load(model), cluttered_scan(load_geometry(_SPARSE), 60)
    assert relative_error(100 * auto.reconstruct(views / 100), auto.reconstruct(views)) < 0.02
    with pytest.raises(LfbpError, match="whole scan"):
        auto.stream()


def test_edited_rounds_are_refused(model, tmp_path):
    manifest = shutil.copytree(model, tmp_path / "model") / "manifest.yaml"
    keys = yaml.safe_load(manifest.read_text())
    keys["steps"][1]["last_word"] = 0
    with pytest.raises(LfbpError, match="edited"):
        Reconstructor.load(write_yaml(manifest, keys).parent)


def test_the_flag_outranks_the_recipe(lfbp, tmp_path):
    keys = {"geometry": FAN, "Filter": {"Passes": " Auto"}, "data": {"samples": 1}, "training": {"steps": 1}}
    recipe = write_yaml(tmp_path / "recipe.yaml", keys)
    lfbp("train", recipe, "--passes", 1, "-o", tmp_path / "run")
    assert read_run(tmp_path / "run").recipe.filter.passes == 1
    lfbp("train", recipe, "-o", tmp_path / "run", refused="another recipe")
    for count in ("many", "-1", "33", "2.5"):
        lfbp("train", recipe, "--passes", count, "-o", tmp_path / "other", refused="'auto' or a whole number")
    write_yaml(recipe, {"geometry": FAN, "filter": {"nonnegative": False}})
    lfbp("train", recipe, "--passes", "auto", "-o", tmp_path / "other", refused="a number of passes")


def test_given_pairs_move_the_numbers_to_suit_them(lfbp, tmp_path):
    recipe = write_yaml(tmp_path / "recipe.yaml", {"geometry": FAN, "data": {"phantom": "circles"}})
    lfbp("simulate", recipe, "--samples", 10, "-o", tmp_path / "pairs")
    errors = []
    for steps in (0, 1):  # with no steps, nothing is fitted
        keys = {"geometry": FAN, "data": {"pairs": str(tmp_path / "pairs"), "validation": 0.4}}
        run = lfbp_train.train({**keys, "training": {"steps": steps}}, tmp_path / f"run-{steps}", passes="auto")
        errors.append(read_run(run).validation["mse"])
    assert errors[1] < 0.95 * errors[0]


def test_the_fit_finds_known_numbers_and_moves_only_those_that_are_free():
    times = np.linspace(0, 3, 50)

    def errors(numbers):
        return np.exp(numbers[0] - np.exp(numbers[1]) * times) - np.exp(0.7 - 0.5 * times) + numbers[2]

    found = fit_moves([errors], 3, [0, 1], 8)
    assert found == pytest.approx([0.7, np.log(0.5), 0], abs=0.05)  # the damping holds them a little short


@pytest.mark.parametrize("passes", [0, "auto"])
def test_like_says_when_total_variation_predicts_the_scan_better(lfbp, tmp_path, passes):
    np.save(tmp_path / "scan.npy", _scan(_part()))
    recipe = write_yaml(tmp_path / "recipe.yaml", {"geometry": _SPARSE, **_BRIEF})
    said = lfbp("train", recipe, "--like", tmp_path / "scan.npy", "--passes", passes, "-o", tmp_path / "run")
    check = read_model(lfbp_train.export(tmp_path / "run", tmp_path / "model")).manifest.validation["held_back"]
    warned = "Warning: The model predicts this scan's views worse than total variation." in said.err
    assert warned == (check["over_tv"] > _CLEARLY) == (passes == 0)
    assert passes == 0 or check["over_classical"] < 0.5
    assert not list((tmp_path / "run").glob(".*"))


def test_like_checks_a_plate_that_is_wider_than_the_view(tmp_path):
    geometry = load_geometry(LAMINOGRAPHY)
    balls = [
        upright("ellipsoid", (*place, 0), (2, 2, 2), 0.1)
        for place in np.random.default_rng(0).uniform(-25, 25, (60, 2))
    ]
    np.save(
        tmp_path / "scan.npy", line_integrals([upright("box", (0, 0, 0), (99, 99, 2.5), 0.03), *balls], geometry)
    )
    model = brief_model(
        tmp_path, {"geometry": LAMINOGRAPHY}, like=tmp_path / "scan.npy", input="attenuation", passes="auto"
    )
    check = read_model(model).manifest.validation["held_back"]
    assert check["over_classical"] < 0.5 < check["over_tv"] < 1.5
