"""Passes and total variation with the scan and the volume on disk."""

import json
import tracemalloc
from functools import cache

import h5py
import numpy as np
import pytest
import zarr

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_train.data.shapes import line_integrals, upright
from support import (
    CONE,
    LAMINOGRAPHY,
    brief_model,
    cluster_that_loses_a_worker,
    cluttered_scan,
    relative_error,
    write_yaml,
)

BOARD = merge(
    LAMINOGRAPHY,
    {
        "source_origin": 600,
        "source_detector": 1200,
        "angles.count": 200,
        "detector.shape": [120, 128],
        "volume.shape": [26, 90, 90],
    },
)
ROD = merge(
    CONE,
    {
        "source_origin": 300,
        "source_detector": 600,
        "angles.count": 200,
        "detector.shape": [120, 128],
        "volume": {"shape": [50, 60, 60], "voxel_size": 1.5},
    },
)


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    @cache
    def arguments(name, size):
        folder, keys = tmp_path_factory.mktemp(name), {"board": BOARD, "rod": ROD}[name]
        recipe = {
            "geometry": keys,
            "filter": {"passes": 2},
            "training": {"steps": 6, "reduction": {"width": 3, "path": 2, "views": 10}},
        }
        views = cluttered_scan(load_geometry(keys), size)
        if name == "board" and size > 40:
            views = line_integrals(
                [upright("box", (0, 0, 0), (300, 300, 12), 0.01)], load_geometry(keys)
            ) + cluttered_scan(load_geometry(keys), 11)
        np.save(folder / "scan.npy", views)
        return [
            "reconstruct",
            folder / "scan.npy",
            "--input",
            "attenuation",
            "--model",
            brief_model(folder, recipe),
            "--no-preview",
        ]

    return arguments


@pytest.mark.parametrize(("name", "size"), [("board", 11), ("board", 300), ("rod", 80)])
def test_a_small_budget_is_kept_and_gives_the_same_volume(lfbp, scanned, tmp_path, monkeypatch, name, size):
    monkeypatch.setenv("LFBP_THREADS", "1")
    arguments = scanned(name, size)
    assert "slabs of" not in lfbp(*arguments, "-o", tmp_path / "whole.npy").err
    tracemalloc.start()
    said = lfbp(*arguments, "--memory", "14MB", "-o", tmp_path / "tiles.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "Pass 2." in said.err
    assert peak < 14e6
    assert relative_error(np.load(tmp_path / "tiles.npy"), np.load(tmp_path / "whole.npy")) < 1e-3
    assert not list(tmp_path.glob(".*"))


@pytest.fixture(scope="module")
def primal_dual(tmp_path_factory):
    """Scans that are tall or deep enough for the prior to need several blocks."""

    @cache
    def arguments(name):
        folder = tmp_path_factory.mktemp(name)
        keys = merge({"board": BOARD, "rod": ROD}[name], {"angles.count": 24})
        geometry = load_geometry(keys)
        views = cluttered_scan(geometry, 11 if name == "board" else 80)
        if name == "board":
            views += line_integrals([upright("box", (0, 0, 0), (300, 300, 12), 0.01)], geometry)
        np.save(folder / "scan.npy", views + np.random.default_rng(0).normal(0, 0.01, views.shape))
        how = ["--method", "tv", "--iterations", 3, "--geometry", write_yaml(folder / "geometry.yaml", keys)]
        if name == "board":
            training = {"steps": 2, "reduction": {"width": 4, "path": 3, "views": 2}}
            how = ["--model", brief_model(folder, {"geometry": keys, "training": training}, passes="auto")]
        return ["reconstruct", folder / "scan.npy", "--input", "attenuation", "--no-preview", *how]

    return arguments


def _with_provenance(path):
    with h5py.File(path) as file:
        return file["volume"][:], json.loads(file["volume"].attrs["provenance"])


@pytest.mark.parametrize(("name", "megabytes"), [("board", 32), ("rod", 12)])
def test_primal_dual_iterations_keep_a_small_budget_and_give_the_same_volume(
    lfbp, primal_dual, tmp_path, monkeypatch, name, megabytes
):
    monkeypatch.setenv("LFBP_THREADS", "1")
    arguments = primal_dual(name)
    assert "slabs of" not in lfbp(*arguments, "-o", tmp_path / "whole.h5").err
    tracemalloc.start()
    said = lfbp(*arguments, "--memory", f"{megabytes}MB", "-o", tmp_path / "tiles.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "Pass 3." in said.err
    assert peak < 1e6 * megabytes
    (tiled, tiled_notes), (whole, whole_notes) = (
        _with_provenance(tmp_path / f"{each}.h5") for each in ("tiles", "whole")
    )
    assert relative_error(tiled, whole) < 1e-3
    assert ("solver" in tiled_notes) == (name == "board")
    assert tiled_notes["trust"] == pytest.approx(whole_notes["trust"], rel=0.01)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize("name", ["board", "rod"])
def test_primal_dual_iterations_survive_the_loss_of_a_worker(lfbp, primal_dual, tmp_path, caplog, name):
    arguments = primal_dual(name)
    lfbp(*arguments, "-o", tmp_path / "whole.npy")
    with cluster_that_loses_a_worker(tmp_path, lambda: "Pass 2." in caplog.text) as address:
        lfbp(*arguments, "--scheduler", address, "--memory", "50MB", "-o", tmp_path / "shared.zarr")
    assert relative_error(zarr.open_array(tmp_path / "shared.zarr/0")[:], np.load(tmp_path / "whole.npy")) < 1e-3


def test_a_box_of_a_long_part_needs_only_its_own_rows(lfbp, scanned, tmp_path):
    arguments = [*scanned("rod", 45), "--box", "20:24"]
    lfbp(*arguments, "-o", tmp_path / "whole.npy")
    lfbp(*arguments, "--memory", "20MB", "-o", tmp_path / "tiles.npy")
    assert np.load(tmp_path / "whole.npy").shape == (4, 60, 60)
    assert relative_error(np.load(tmp_path / "tiles.npy"), np.load(tmp_path / "whole.npy")) < 1e-3


def test_a_cluster_gives_the_same_volume_though_a_worker_is_killed_in_a_pass(lfbp, scanned, tmp_path, caplog):
    arguments = scanned("board", 300)
    lfbp(*arguments, "-o", tmp_path / "whole.npy")
    with cluster_that_loses_a_worker(tmp_path, lambda: "Pass 1." in caplog.text) as address:
        lfbp(*arguments, "--scheduler", address, "--memory", "30MB", "-o", tmp_path / "shared.zarr")
    assert relative_error(zarr.open_array(tmp_path / "shared.zarr/0")[:], np.load(tmp_path / "whole.npy")) < 1e-3
