import json
import logging
import shutil
import signal
from itertools import count

import numpy as np
import pytest
import torch
import yaml

import lfbp_train
from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.model.manifest import read_model
from lfbp_deploy import Reconstructor, reconstruct
from lfbp_deploy.analysis.qualification.results import LIMITS
from lfbp_deploy.engine.choosing import MethodChoice
from lfbp_deploy.engine.excerpt import Excerpt
from lfbp_deploy.methods.pretrained import _STEP, GRAPH, TILING
from lfbp_deploy.options.groups import MethodOptions, ScanOptions
from lfbp_deploy.pipeline.stacking import prepare_scan
from lfbp_train.denoising.fitting import _loss, _lost_contrast
from lfbp_train.denoising.from_scan import _bootstrap_noise
from lfbp_train.denoising.pretraining import pretrain
from lfbp_train.evaluation.held_back import held_views
from lfbp_train.exporting.denoiser_graph import read_denoiser, verify_denoiser
from lfbp_train.network.denoisers import FastDenoiser, denoiser_for
from support import (
    FAN,
    LAMINOGRAPHY,
    LARGE_FAN,
    NOISY_CONE,
    box_scan,
    brief_model,
    noisy_block,
    relative_error,
    with_noise,
)

_BRIEF = {"data": {"samples": 2}, "training": {"steps": 2}}


def test_training_ends_with_a_report_whose_verdict_the_model_keeps(denoising):
    results = json.loads((denoising / "run/qualification/results.json").read_text(encoding="utf-8"))
    manifest = yaml.safe_load((denoising / "model/manifest.yaml").read_text(encoding="utf-8"))
    assert manifest["validation"]["qualification"] == results["verdict"]
    assert [step["step"] for step in manifest["steps"]] == ["fbp", "denoise"]
    assert manifest["format_version"] == 4


def test_a_model_that_fails_says_so_and_runs_at_the_strength_that_passed(tmp_path, monkeypatch, caplog):
    monkeypatch.setitem(LIMITS, "contrast", 0.97)
    monkeypatch.setattr("lfbp_train.denoising.adding._GENTLER", (0.01,))
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(LARGE_FAN))[0])
    model = brief_model(
        tmp_path, {"geometry": LARGE_FAN, "training": {"steps": 6}}, like=tmp_path / "scan.npy", denoise=True
    )
    assert "FAILS its qualification" in caplog.text
    passing = yaml.safe_load((model / "manifest.yaml").read_text(encoding="utf-8"))["validation"][
        "passing_strength"
    ]
    assert f"It passes with --strength {passing}" in caplog.text
    views = np.load(tmp_path / "scan.npy")
    default, stated = (Reconstructor.load(model, strength=each).reconstruct(views) for each in (None, passing))
    np.testing.assert_array_equal(default, stated)
    assert "may hide flaws" not in caplog.text
    assert relative_error(Reconstructor.load(model, strength=1).reconstruct(views), default) > 1e-3
    assert "may hide flaws" in caplog.text
    manifest = model / "manifest.yaml"
    manifest.write_text(manifest.read_text().replace(f"passing_strength: {passing}", "passing_strength: null"))
    with pytest.raises(LfbpError, match=r"at every strength.*--strength"):
        Reconstructor.load(model)
    np.testing.assert_array_equal(Reconstructor.load(model, strength=passing).reconstruct(views), stated)


def test_bootstrap_noise_is_like_the_true_noise_in_any_order_of_the_views(tmp_path):
    order = np.random.default_rng(0).permutation(360)
    keys = merge(LARGE_FAN, {"angles": order.tolist()})
    views, clean = noisy_block(load_geometry(keys), photons=1000)
    np.save(tmp_path / "scan.npy", views)
    scan, choice = prepare_scan([tmp_path / "scan.npy"], ScanOptions(geometry=keys)), MethodChoice(MethodOptions())
    excerpt = Excerpt(scan, choice, scan.geometry.volume, 10**9, tmp_path)
    true, drawn = (
        excerpt.image(choice, views - clean),
        excerpt.image(choice, _bootstrap_noise(excerpt, np.random.default_rng(0))),
    )
    for region in (np.s_[:, 60:100, 50:90], np.s_[:, :20, 50:110]):  # in the block, and in air
        assert drawn[region].std() == pytest.approx(true[region].std(), rel=0.1)
    assert abs(np.corrcoef(true.ravel(), drawn.ravel())[0, 1]) < 0.1


@pytest.mark.parametrize("after_passes", [False, True])
@pytest.mark.parametrize("in_3d", [False, True])
def test_no_network_looks_further_than_its_tiling_says(after_passes, in_3d):
    torch.manual_seed(0)
    network = denoiser_for(after_passes=after_passes, in_3d=in_3d)
    tiling = network.tiling
    depth = tiling.stride[0] + 2 * (tiling.context + tiling.reach[0]) + 4 * bool(tiling.reach[0])
    tile = torch.randn(1, 1 + after_passes, depth, 52, 52, requires_grad=True)
    first = tiling.reach[0] + 2 * bool(tiling.reach[0])
    network(tile)[0, first : first + tiling.stride[0], 24:28, 24:28].sum().backward()
    places = np.argwhere(tile.grad[0].abs().sum(0).numpy())
    reach = np.maximum((first, 24, 24) - places.min(axis=0), places.max(axis=0) + 1 - (depth - first, 28, 28))
    assert (reach <= tiling.reach).all()


def test_after_passes_it_gives_the_same_image_in_tiles(tmp_path, monkeypatch, caplog):
    keys = merge(LAMINOGRAPHY, {"volume.shape": [9, 22, 26]})
    model = brief_model(tmp_path, {"geometry": keys, **_BRIEF}, passes="auto", denoise=True)
    assert "has not been qualified" in caplog.text
    np.save(tmp_path / "scan.npy", views := with_noise(box_scan(load_geometry(keys), (1, 0, 1), (6, 4, 2)), 25))
    whole = Reconstructor.load(model, strength=1).reconstruct(views)
    assert 1e-3 < relative_error(whole, Reconstructor.load(model, strength=1e-6).reconstruct(views)) < 0.3
    monkeypatch.setattr("lfbp_deploy.methods.steps.denoise._DEEP_TILE", (2, 8, 12))
    monkeypatch.setattr("lfbp_deploy.methods.method.Method.memory_needed", lambda *_: 10**15)
    reconstruct(tmp_path / "scan.npy", tmp_path / "v.npy", model=model, strength=1)
    assert relative_error(np.load(tmp_path / "v.npy"), whole) < 1e-3

    # A wide plate goes in bands of rows.
    wide = merge(keys, {"volume.shape": [9, 150, 26]})
    whole = Reconstructor.load(model, geometry=wide, allow_drift=True, strength=1).reconstruct(views)
    monkeypatch.setattr("lfbp_deploy.methods.steps.denoise._BAND", 15)
    monkeypatch.setattr("lfbp_deploy.methods.steps.denoise.Denoise._takes_bands", lambda *_: True)
    in_bands = Reconstructor.load(model, geometry=wide, allow_drift=True, strength=1).reconstruct(views)
    assert relative_error(in_bands, whole) < 1e-4


@pytest.mark.parametrize("source", ["phantoms", "passes", "reference"])
def test_it_trains_from_every_source_and_the_same_seed_gives_the_same_model(tmp_path, source):
    np.save(tmp_path / "scan.npy", views := noisy_block(load_geometry(FAN))[0])
    recipe, options = {"geometry": FAN, **_BRIEF}, {"passes": int(source == "passes")}
    if source == "reference":
        recipe, options, views = {"geometry": FAN}, {"reference": tmp_path / "scan.npy", "every": 2}, views[::2]
    first, second = (
        Reconstructor.load(brief_model(tmp_path / name, recipe, denoise=True, **options)) for name in "ab"
    )
    assert np.array_equal(first.reconstruct(views), second.reconstruct(views))


def test_a_finished_run_is_kept_and_a_damaged_one_refused(denoising, tmp_path, caplog):
    run = shutil.copytree(denoising / "run", tmp_path / "run")
    recipe, before = {"geometry": NOISY_CONE, "training": {"steps": 20}}, (run / "denoiser.npz").read_bytes()
    lfbp_train.train(recipe, run, like=denoising / "scan.npy", denoise=True)
    assert (run / "denoiser.npz").read_bytes() == before
    with pytest.raises(LfbpError, match="another recipe"):
        lfbp_train.train(recipe, run, like=denoising / "scan.npy")
    (run / "denoiser.npz").write_bytes(before[:1000])
    with pytest.raises(LfbpError, match=r"denoiser\.npz is damaged"):
        lfbp_train.export(run, tmp_path / "model")


def test_an_interrupted_denoiser_resumes_exactly(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    recipe = {"geometry": FAN, "data": {"samples": 2}, "training": {"steps": 2}}
    calls = count(1)

    def loss(*arguments):
        if next(calls) == 4:
            signal.raise_signal(signal.SIGINT)
        return _loss(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("lfbp_train.denoising.fitting._loss", loss)
        lfbp_train.train(recipe, tmp_path / "run", denoise=True)
    runs = [lfbp_train.train(recipe, tmp_path / name, denoise=True) for name in ("run", "whole")]
    assert "Resuming the denoiser at step 4" in caplog.text
    np.testing.assert_equal(*(dict(np.load(run / "denoiser.npz")) for run in runs))


@pytest.mark.parametrize("passes", [0, "auto"])
def test_a_denoiser_that_does_harm_is_left_out(tmp_path, monkeypatch, caplog, passes):
    def spoil(network, patch, steps, *, rate, run):
        with torch.no_grad():
            network.last.weight.normal_(0, 1, generator=torch.Generator().manual_seed(0))
        run.save(network, None, [], "denoiser.npz")

    monkeypatch.setattr("lfbp_train.denoising.adding.fit", spoil)
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(FAN), photons=3000)[0])
    model = read_model(
        brief_model(tmp_path, {"geometry": FAN}, like=tmp_path / "scan.npy", passes=passes, denoise=True)
    )
    assert "The model leaves out its denoiser" in caplog.text
    assert model.manifest.validation["dropped"] == ["denoiser"]
    assert (model.denoiser, bool(model.passes)) == (None, bool(passes))
    assert not (model.folder / "denoiser.onnx").exists()


def test_passes_that_do_harm_are_left_out(tmp_path, monkeypatch):
    def spoil(trainer, run):
        with torch.no_grad():
            for parameter in trainer.network.stages[-1].parameters():
                parameter.normal_(3, 1, generator=torch.Generator().manual_seed(0))
        run.save(trainer.network, None, [])

    monkeypatch.setattr("lfbp_train.training.trainer.Trainer.fit", spoil)
    np.save(tmp_path / "scan.npy", views := noisy_block(load_geometry(FAN), photons=3000)[0])
    model = Reconstructor.load(brief_model(tmp_path, {"geometry": FAN}, like=tmp_path / "scan.npy", passes=1))
    assert model.passes == 0
    assert relative_error(model.reconstruct(views), Reconstructor.classical(FAN).reconstruct(views)) < 0.3


def test_a_denoiser_never_learns_from_the_views_that_judge_it(tmp_path, monkeypatch):
    monkeypatch.setattr("lfbp_train.api._check_on_its_scan", lambda *_: {})
    geometry = load_geometry(FAN)
    views = noisy_block(geometry)[0]
    other = views.copy()
    other[held_views(geometry)] = noisy_block(geometry, seed=1)[0][held_views(geometry)]
    assert not np.array_equal(views, other)
    weights = []
    for name, each in {"a": views, "b": other}.items():
        np.save(tmp_path / f"{name}.npy", each)
        options = {
            "like": tmp_path / f"{name}.npy",
            "input": "attenuation",
            "trust_geometry": True,
            "keep_rings": True,
        }
        run = lfbp_train.train({"geometry": FAN, **_BRIEF}, tmp_path / name, denoise=True, **options)
        weights.append(dict(np.load(run / "denoiser.npz")))
    np.testing.assert_equal(*weights)


def test_lost_contrast_is_a_share_of_each_flaw_however_faint():
    flaws = torch.zeros(1, 4, 8, 16)
    flaws[0, 1:3, 2:5, 2:5] = 3
    flaws[0, 1:3, 2:5, 10:13] = -30
    assert _lost_contrast(0.5 * flaws, flaws) == pytest.approx(0.25, rel=0.01)
    assert _lost_contrast(flaws.clamp(min=0), flaws) == pytest.approx(0.5, rel=0.01)
    assert _lost_contrast(torch.ones_like(flaws) * (flaws == 0), flaws) == 0


def test_pretraining_writes_a_graph_that_training_can_start_from(tmp_path):
    pretrain(tmp_path / "network.onnx", steps=2, bank=3)
    tile = torch.randn(1, 1, 8, 24, 32, generator=torch.Generator().manual_seed(0))
    for path in (tmp_path / "network.onnx", GRAPH):
        network = FastDenoiser(in_3d=True)
        read_denoiser(network, path)
        assert network.tiling == TILING
        assert verify_denoiser(network, _STEP, path) < 1e-4
        assert network(tile).abs().max() > 0
