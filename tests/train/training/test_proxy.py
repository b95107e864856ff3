"""Training on a small stand-in for the scan."""

import math
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import lfbp_train
from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import central_rays, pitch_at_origin
from lfbp_deploy import Reconstructor
from lfbp_deploy.options.groups import ScanOptions
from lfbp_train.data.dataset import Dataset
from lfbp_train.recipes.proxy import proxy, with_reduction_decided
from lfbp_train.recipes.schema import Recipe, Reduction
from lfbp_train.training.planning import plan_training
from support import CONE, FAN, LAMINOGRAPHY, brief_model

EVERYDAY = {
    "cone": merge(
        CONE,
        {
            "source_origin": 4000,
            "source_detector": 8000,
            "angles.count": 1000,
            "detector.shape": [1000, 1000],
            "volume.shape": [1000] * 3,
        },
    ),
    "board": merge(
        LAMINOGRAPHY,
        {
            "source_origin": 8000,
            "source_detector": 16000,
            "angles.count": 360,
            "detector.shape": [2000, 2000],
            "volume.shape": [200, 2000, 2000],
        },
    ),
    "synchrotron": {
        "kind": "parallel",
        "angles": {"count": 1500, "stop": 180},
        "detector": {"shape": [2048, 2048]},
    },
}


def _decided(keys, **recipe):
    return with_reduction_decided(Recipe(**recipe).completed(), load_geometry(keys))


@pytest.mark.parametrize("name", EVERYDAY)
def test_an_everyday_scan_gets_a_small_proxy_of_the_same_angles(name):
    whole = load_geometry(EVERYDAY[name])
    small = proxy(_decided(EVERYDAY[name], filter={"passes": 3}), whole)[1]
    assert (
        small.views
        * math.prod(small.volume.shape[1:])
        * min(small.volume.shape[0], 4 if name == "synchrotron" else 999)
        < 1e8
    )
    assert trace_orbit(small).coverage == pytest.approx(trace_orbit(whole).coverage, rel=0.01)
    assert central_rays(small)[0, 2] == pytest.approx(central_rays(whole)[0, 2])
    for each in (
        lambda g: pitch_at_origin(g)[0, 1] * g.detector_shape[1],
        lambda g: pitch_at_origin(g)[0, 1] / g.volume.voxel_size[2],
    ):
        assert each(small) == pytest.approx(each(whole), rel=0.01)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[3] / "examples").glob("*.yaml")), ids=lambda path: path.stem
)
def test_the_examples_are_trained_at_full_resolution(path):
    plan = plan_training(path, ScanOptions())
    reduction = with_reduction_decided(plan.recipe, plan.geometry).training.reduction
    assert reduction == (
        Reduction(width=1, path=1, views=1) if path.stem == "helical" else "none"
    )  # only shortened


def test_what_cannot_be_reduced_says_why(tmp_path, monkeypatch):
    recipe = {"geometry": EVERYDAY["board"], "filter": {"sharing": "per_view"}}
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8e9))
    for training in ({}, {"reduction": "always"}):
        with pytest.raises(LfbpError, match="a filter for each view"):
            lfbp_train.train({**recipe, "training": training}, tmp_path / "run")


@pytest.mark.parametrize(
    ("keys", "reduction"),
    [
        (
            merge(
                FAN,
                {
                    "source_origin": 600,
                    "source_detector": 1200,
                    "angles.count": 120,
                    "detector.shape": 192,
                    "volume.shape": [128, 128],
                },
            ),
            {"width": 3, "path": 3, "views": 3},
        ),
        (
            merge(
                LAMINOGRAPHY,
                {
                    "source_origin": 400,
                    "source_detector": 800,
                    "detector.shape": [96, 96],
                    "volume.shape": [12, 72, 72],
                },
            ),
            {"width": 2, "path": 1.5, "views": 1.5},
        ),
    ],
    ids=["fan", "laminography"],
)
def test_a_model_from_a_proxy_is_nearly_as_good_as_one_from_the_whole(tmp_path, keys, reduction):
    recipe, errors = {"geometry": keys, "data": {"samples": 16, "snr_db": 30}}, []
    dataset = Dataset(Recipe(data=recipe["data"]), load_geometry(keys))
    samples = [dataset.sample("test", index) for index in range(12)]
    for name, each in (("whole", "none"), ("small", reduction)):
        model = brief_model(tmp_path / name, {**recipe, "training": {"steps": 80, "reduction": each}})
        errors.append(
            sum(np.square(Reconstructor.load(model).reconstruct(s.noisy) - s.volume).mean() for s in samples)
        )
    assert errors[1] < 1.15 * errors[0]
    assert errors[1] < 0.7 * sum(
        np.square(Reconstructor.classical(keys).reconstruct(s.noisy) - s.volume).mean() for s in samples
    )


@pytest.mark.parametrize("passes", [0, 3, "auto"])
@pytest.mark.parametrize("shape", [(100, 1000), (16, 400), (1000, 300), (200, 200), (24, 40)])
def test_a_cropped_scan_never_trains_slower_than_the_whole(shape, passes):
    keys = {key: value for key, value in EVERYDAY["cone"].items() if key != "volume"}
    recipe, whole = Recipe(filter={"passes": passes}).completed(), load_geometry(keys)
    cropped = load_geometry(merge(keys, {"detector.shape": list(shape)}))
    ours, theirs = (proxy(with_reduction_decided(recipe, each, whole), each)[1] for each in (cropped, whole))
    assert ours.views * math.prod(ours.volume.shape) <= 1.25 * theirs.views * math.prod(theirs.volume.shape)
