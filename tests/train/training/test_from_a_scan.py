"""Training from a scan, with no ground truth."""

import shutil

import numpy as np
import pytest
import tifffile
import torch

import lfbp_train
from lfbp_core import load_geometry
from lfbp_core.fbp.filters import WINDOWS
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_train.training.run_folder import read_run
from support import CONE, FAN, cluttered_scan, relative_error, scanner_folder, write_yaml

_FINE = merge(
    FAN,
    {
        "angles.count": 240,
        "detector": {"shape": 96, "pixel_size": 1},
        "volume": {"shape": [80, 80], "voxel_size": 0.5},
    },
)


def test_like_beats_the_default_on_a_noisier_scan(lfbp, tmp_path):
    geometry = load_geometry(_FINE)
    clean = cluttered_scan(geometry, 14)
    views = clean + np.random.default_rng(0).normal(0, 0.25, clean.shape).astype(np.float32)
    np.save(tmp_path / "scan.npy", views)
    recipe = write_yaml(
        tmp_path / "recipe.yaml", {"geometry": _FINE, "data": {"samples": 8}, "training": {"steps": 60}}
    )
    errors = []
    for name, flags in (("default", []), ("like", ["--like", tmp_path / "scan.npy"])):
        lfbp("train", recipe, "-o", tmp_path / name, *flags)
        image = Reconstructor.load(lfbp_train.export(tmp_path / name, tmp_path / f"{name}-model")).reconstruct(
            views
        )
        errors.append(relative_error(image, Reconstructor.classical(geometry).reconstruct(clean)))
    assert errors[1] < 0.8 * errors[0]


def test_a_slow_scan_of_one_part_teaches_fast_scans_of_another(lfbp, tmp_path):
    geometry, rng = load_geometry(_FINE), np.random.default_rng(0)
    parts = [cluttered_scan(geometry, 16, seed) for seed in (1, 2)]
    for name, clean in zip(("slow", "new"), parts, strict=True):
        np.save(tmp_path / f"{name}.npy", clean + rng.normal(0, 0.08, clean.shape))
    recipe = write_yaml(tmp_path / "recipe.yaml", {"geometry": _FINE, "training": {"steps": 60}})
    lfbp("train", recipe, "--reference", tmp_path / "slow.npy", "-o", tmp_path / "run", refused="--every")
    lfbp("train", recipe, "--reference", tmp_path / "slow.npy", "--every", 8, "-o", tmp_path / "run")
    model = lfbp_train.export(tmp_path / "run", tmp_path / "model")
    lfbp("reconstruct", tmp_path / "new.npy", "--every", 8, "--model", model, "-o", tmp_path / "out.npy")
    lfbp("evaluate", model, "-o", tmp_path / "report", refused="--pairs or --phantom")
    truth, fast = (
        Reconstructor.classical(geometry).reconstruct(parts[1]),
        geometry.select_views(slice(None, None, 8)),
    )
    fixed = (
        Reconstructor.classical(fast, name).reconstruct(np.load(tmp_path / "new.npy")[::8]) for name in WINDOWS
    )
    assert relative_error(np.load(tmp_path / "out.npy"), truth) < 0.85 * min(
        relative_error(image, truth) for image in fixed
    )


def test_like_needs_no_recipe_when_the_scan_states_its_geometry(data, lfbp, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "lfbp_train.training.trainer.Trainer.fit", lambda trainer, run: run.save(trainer.network, None, [])
    )
    lfbp(
        "train",
        "--like",
        data / "tooth/tooth.h5",
        "--center",
        "auto",
        "--every",
        4,
        "--bin",
        2,
        "-o",
        tmp_path / "run",
    )
    run = read_run(tmp_path / "run")
    assert run.geometry.projection_shape == (46, 1, 320)
    assert run.recipe.data.specimen.radius == pytest.approx(170, rel=0.1)
    model = lfbp_train.export(run.folder, tmp_path / "model")
    said = lfbp(
        "reconstruct", data / "tooth/tooth.h5", "--every", 4, "--bin", 2, "--model", model, "-o", tmp_path / "v.tif"
    )
    assert "Drift" not in said.err


def test_synthetic_training_beats_fixed_filters_on_sparse_helsinki(data, tmp_path):
    geometry = load_geometry(data / "helsinki/geometry.yaml").select_views(slice(None, None, 16))
    views, reference = (tifffile.imread(data / f"helsinki/ta_{name}.tif") for name in ("sinogram", "reference"))
    recipe = {"geometry": describe(geometry), "data": {"samples": 8}, "training": {"steps": 80}}
    run = lfbp_train.train(recipe, tmp_path / "run")
    learned = Reconstructor.load(lfbp_train.export(run, tmp_path / "model"))
    fixed = min(
        relative_error(Reconstructor.classical(geometry, name).reconstruct(views[::16]), reference)
        for name in WINDOWS
    )
    assert relative_error(learned.reconstruct(views[::16]), reference) ** 2 < 0.8 * fixed**2


def test_overwrite_keeps_the_scan_the_recipe_and_notes_in_a_run(lfbp, tmp_path):
    job, views = tmp_path / "job", cluttered_scan(load_geometry(CONE), 9)
    recipe = write_yaml(tmp_path / "r.yaml", {"geometry": CONE, "training": {"steps": 1}, "data": {"samples": 1}})
    lfbp("train", recipe, "-o", job)
    scan, inside = scanner_folder(job / "scan", views), shutil.copy(recipe, job / "recipe.yaml")
    lfbp("train", recipe, "--like", scan, "-o", job, "--overwrite", refused="in use")
    lfbp("train", inside, "-o", job, "--overwrite", refused="in use")
    lfbp("train", recipe, "--set", "angles.count=12", "-o", job, "--overwrite")
    assert (len(list(scan.iterdir())), inside.read_text(), load_geometry(job).views) == (25, recipe.read_text(), 12)


def test_a_gpu_that_runs_out_of_memory_is_named(lfbp, tmp_path, monkeypatch):
    def fail(*_):
        raise torch.cuda.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr("lfbp_train.training.trainer.Trainer.fit", fail)
    lfbp("train", write_yaml(tmp_path / "g.yaml", CONE), "-o", tmp_path / "run", refused="--device cpu")


def test_a_run_whose_check_was_interrupted_is_exported_and_checked_later(lfbp, tmp_path, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    np.save(tmp_path / "scan.npy", cluttered_scan(load_geometry(FAN), 12))
    recipe = write_yaml(tmp_path / "r.yaml", {"geometry": FAN, "data": {"samples": 1}, "training": {"steps": 1}})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("lfbp_train.api.check_on_scan", interrupted)
        lfbp_train.train(recipe, tmp_path / "run", like=tmp_path / "scan.npy")
    assert "has not been checked" in lfbp("export", tmp_path / "run", "-o", tmp_path / "model").err
    said = lfbp("train", recipe, "--like", tmp_path / "scan.npy", "-o", tmp_path / "run").err
    assert "already finished" in said and "Check 4 of 4" in said
    assert "held_back" in read_run(tmp_path / "run").validation and not read_run(tmp_path / "run").awaits_check
