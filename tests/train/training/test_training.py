import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tifffile

import lfbp_train
from exact_filter import excess_loss
from lfbp_core import LfbpError, load_geometry
from lfbp_core.fbp.filters import WINDOWS
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_train.data.dataset import Dataset
from lfbp_train.network.unrolled import Network
from lfbp_train.training.run_folder import read_run
from lfbp_train.training.trainer import Trainer
from support import CONE, FAN, LAMINOGRAPHY, ball_scan, cluttered_scan, distances, relative_error, write_yaml

QUICK = {"geometry": FAN, "data": {"samples": 6}, "training": {"steps": 20, "batch": 2}}
PARALLEL = {"kind": "parallel", "angles": {"count": 40, "stop": 180}, "detector": {"shape": 48}}


def _checkpoint(run):
    with np.load(run / "checkpoint.npz") as arrays:
        return dict(arrays)


def _error(reconstructor, samples):
    return np.mean([np.mean((reconstructor.reconstruct(sample.noisy) - sample.volume) ** 2) for sample in samples])


def _unseen(model):
    run = read_run(model.with_name("run"))
    return [Dataset(run.recipe, run.geometry).sample("test", index) for index in range(30)]


# At the fan's noise, the Hann window is already near the best that a 1D filter can do.
@pytest.mark.parametrize(("name", "share"), [("fan", 1.05), ("cone", 0.95), ("laminography", 0.8)])
def test_a_model_matches_or_beats_every_fixed_filter_on_unseen_objects(models, name, share):
    learned, samples = Reconstructor.load(models(name)), _unseen(models(name))
    fixed = min(_error(Reconstructor.classical(learned.geometry, window), samples) for window in WINDOWS)
    assert _error(learned, samples) < share * fixed


def test_a_default_model_keeps_grey_values_up_to_the_edge_of_the_view(tmp_path):
    recipe = {"geometry": merge(PARALLEL, {"detector.shape": 96}), "training": {"steps": 100}}
    learned = Reconstructor.load(lfbp_train.export(lfbp_train.train(recipe, tmp_path / "run"), tmp_path / "model"))
    volume, radius = learned.reconstruct(ball_scan(learned.geometry, radius=41)), distances(learned.geometry)
    assert volume[radius < 35].mean() == pytest.approx(1, rel=0.01)
    assert abs(volume[(radius > 45) & (radius < 47)].mean()) < 0.03


def test_adam_reaches_the_exact_least_squares_filter(tmp_path):
    recipe = {
        "geometry": PARALLEL,
        "data": {"phantom": "circles", "snr_db": 20},
        "filter": {"padding": "none"},
        "training": {"steps": 150},
    }
    assert 0 <= excess_loss(read_run(lfbp_train.train(recipe, tmp_path / "run")))["excess, %"] < 1


def test_smoothness_smooths_the_filter(tmp_path):
    def jaggedness(smoothness):
        run = lfbp_train.train(
            merge(QUICK, {"filter.smoothness": smoothness, "training.steps": 100}), tmp_path / f"run{smoothness}"
        )
        summary = np.load(lfbp_train.export(run, tmp_path / f"model{smoothness}") / "summary.npz")
        return np.square(np.diff(summary["response"])).sum()

    assert jaggedness(1) < 0.5 * jaggedness(0)


def test_the_seed_decides_the_result(tmp_path):
    first, again, other = (
        _checkpoint(lfbp_train.train(merge(QUICK, {"training.seed": seed}), tmp_path / name))
        for name, seed in (("a", 1), ("b", 1), ("c", 2))
    )
    np.testing.assert_equal(first, again)
    assert not np.array_equal(first["losses"], other["losses"])


def test_a_run_resumes_exactly_after_ctrl_c(lfbp, tmp_path, monkeypatch):
    recipe, step = write_yaml(tmp_path / "recipe.yaml", QUICK), Trainer.step

    def interrupted(trainer):
        if len(trainer.losses) == 7:
            signal.raise_signal(signal.SIGINT)
        step(trainer)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "step", interrupted)
        lfbp("train", recipe, "-o", tmp_path / "run", refused="Stopped")
    lfbp("export", tmp_path / "run", "-o", tmp_path / "model", refused="has not finished")
    assert "Resuming at step 8" in lfbp("train", recipe, "-o", tmp_path / "run").err
    np.testing.assert_equal(
        _checkpoint(tmp_path / "run"), _checkpoint(lfbp_train.train(recipe, tmp_path / "whole"))
    )


def test_a_run_resumes_exactly_after_a_kill(tmp_path):
    recipe, run = write_yaml(tmp_path / "recipe.yaml", merge(QUICK, {"training.steps": 150})), tmp_path / "run"
    script = "import sys, lfbp_train.training.stepping as f; f._CHECKPOINT_SECONDS = 0;"
    script += "import lfbp_train; lfbp_train.train(*sys.argv[1:])"
    with subprocess.Popen([sys.executable, "-c", script, recipe, run], env=os.environ) as process:
        while not (run / "checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.005)
        process.kill()
    assert 0 < len(_checkpoint(run)["losses"]) < 150
    np.testing.assert_equal(
        _checkpoint(lfbp_train.train(recipe, run)), _checkpoint(lfbp_train.train(recipe, tmp_path / "whole"))
    )


def test_another_recipe_does_not_take_over_a_run(tmp_path):
    before = _checkpoint(lfbp_train.train(QUICK, tmp_path / "run"))
    with pytest.raises(LfbpError, match="another recipe"):
        lfbp_train.train(merge(QUICK, {"data.snr_db": 10}), tmp_path / "run")
    np.testing.assert_equal(_checkpoint(tmp_path / "run"), before)


def test_a_parallel_stack_trains_on_a_few_rows_and_serves_them_all(tmp_path):
    keys = merge(PARALLEL, {"detector.shape": [21, 48]})
    model = lfbp_train.export(
        lfbp_train.train({"geometry": keys, "training": {"steps": 100}}, tmp_path / "run"), tmp_path / "model"
    )
    geometry = load_geometry(keys)
    views = cluttered_scan(geometry, 18)
    assert (
        relative_error(
            Reconstructor.load(model).reconstruct(views),
            Reconstructor.classical(geometry, "hann").reconstruct(views),
        )
        < 0.15
    )


def test_a_folder_of_pairs_trains_and_a_broken_one_is_named(lfbp, tmp_path):
    pairs = tmp_path / "pairs"
    lfbp(
        "simulate",
        write_yaml(
            tmp_path / "noisy.yaml",
            {"geometry": FAN, "data": {"phantom": "circles", "circles": {"radius": [0.1, 0.2]}, "snr_db": 12}},
        ),
        "--samples",
        12,
        "-o",
        pairs,
    )
    tifffile.imwrite(pairs / "sample_0003.volume.TIF", np.load(pairs / "sample_0003.volume.npy"))
    (pairs / "sample_0003.volume.npy").unlink()
    keys = {"geometry": "pairs/geometry.yaml", "data": {"pairs": "pairs"}, "training": {"steps": 80}}
    recipe = write_yaml(tmp_path / "recipe.yaml", keys)
    lfbp("train", recipe, "-o", tmp_path / "run")
    model = lfbp_train.export(tmp_path / "run", tmp_path / "model")
    results = lfbp_train.evaluate(model, tmp_path / "report", iterations=0)
    assert results["samples"] == 2
    assert results["methods"]["learned"]["mse"]["mean"] < 0.5 * results["methods"]["ram-lak"]["mse"]["mean"]

    shutil.copy(pairs / "sample_0001.projections.npy", pairs / "sample_0001.volume.npy")
    lfbp("train", recipe, "-o", tmp_path / "other", refused="sample_0001.volume.npy")
    (pairs / "sample_0001.volume.npy").unlink()
    lfbp("train", recipe, "-o", tmp_path / "other", refused="has no sample_0001.volume")


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        ({"filter.smothness": 1}, [], "Did you mean 'smoothness'"),
        ({"data.snr_db": 20, "data.photons": 1000}, [], "only one of"),
        ({"data.circles": {"count": [1, 2]}}, [], "applies only to"),
        ({"geometry": "missing.yaml"}, [], "missing.yaml"),
        ({}, ["--device", "abacus"], "device 'abacus'"),
        ({}, ["--backend", "cpuu"], "Did you mean 'cpu'"),
        ({}, ["--bin", "2"], "go with --like"),
    ],
)
def test_a_wrong_recipe_is_refused_and_writes_nothing(lfbp, tmp_path, changes, flags, cause):
    lfbp(
        "train",
        write_yaml(tmp_path / "r.yaml", merge(QUICK, changes)),
        "-o",
        tmp_path / "run",
        *flags,
        refused=cause,
    )
    assert not (tmp_path / "run").exists()


def test_passes_lower_the_error_and_keep_voxels_non_negative(tmp_path):
    data = {"phantom": "circles", "circles": {"count": [3, 6], "radius": [0.05, 0.15]}, "samples": 16, "snr_db": 30}
    errors = {}
    for passes, nonnegative in ((0, True), (2, True), (2, False)):
        folder = tmp_path / f"{passes}-{nonnegative}"
        recipe = {"geometry": LAMINOGRAPHY, "data": data, "filter": {"passes": passes, "nonnegative": nonnegative}}
        model = lfbp_train.export(
            lfbp_train.train({**recipe, "training": {"steps": 60}}, folder / "run"), folder / "model"
        )
        samples = _unseen(model)
        errors[passes, nonnegative] = _error(Reconstructor.load(model), samples)
        assert (Reconstructor.load(model).reconstruct(samples[0].noisy).min() >= 0) == (passes > 0 and nonnegative)
    assert errors[2, True] < 0.8 * errors[0, True]
    assert errors[2, False] < errors[0, True]


def test_random_slabs_teach_nearly_as_much_as_the_whole_volume(tmp_path, monkeypatch):
    keys = merge(CONE, {"detector.shape": [36, 32], "volume.shape": [28, 24, 24]})
    recipe, errors, slabs = {"geometry": keys, "data": {"samples": 8}, "training": {"steps": 80}}, [], set()
    run = Network.run

    def noting(network, operators):
        slabs.add((operators.slices.start, operators.slices.stop))
        return run(network, operators)

    for name in ("whole", "slabs"):
        model = lfbp_train.export(lfbp_train.train(recipe, tmp_path / name / "run"), tmp_path / name / "model")
        errors.append(_error(Reconstructor.load(model), _unseen(model)))
        monkeypatch.setattr("lfbp_train.training.batches._STEP_WORK", 1)
        monkeypatch.setattr(Network, "run", noting)
    assert {(0, 8), (20, 28)} < slabs
    assert errors[1] < 1.1 * errors[0]
    assert errors[1] < 0.9 * _error(Reconstructor.classical(keys), _unseen(model))
