"""A denoiser in the runtime. It is trained only briefly, so these tests ask for little of its quality."""

import logging
import shutil
from dataclasses import replace

import numpy as np
import pytest
import tifffile
import zarr
from scipy.ndimage import gaussian_filter

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, reconstruct
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from lfbp_deploy.engine.budget import plan_slabs
from lfbp_deploy.methods.graphs import DenoiserGraph
from lfbp_deploy.methods.iterative.smoothing import smoothed
from support import NOISY_CONE, ball_scan, counts_of, noisy_block, relative_error, write_folder

GEOMETRY = load_geometry(NOISY_CONE)
VIEWS, CLEAN = noisy_block(GEOMETRY, seed=1)
MATERIAL = np.s_[4:-4, 24:38, 18:32]
FDK = Reconstructor.classical(GEOMETRY).reconstruct


@pytest.fixture
def model(denoising):
    return denoising / "model"


@pytest.fixture
def whole(model):
    return Reconstructor.load(model).reconstruct(VIEWS)


def test_binomial_smoothing_is_near_the_gaussians_that_it_stands_for():
    volume = np.random.default_rng(0).random((20, 40, 40), dtype=np.float32)
    for level, width in ((2, 2.5**0.5), (3, 10.5**0.5)):
        expected = gaussian_filter(volume, width, mode="mirror")
        assert np.std(smoothed(volume, level) - expected) < 0.2 * expected.std()


def test_it_removes_most_of_the_noise_of_a_new_scan_and_keeps_the_grey_value(whole):
    truth = FDK(CLEAN)
    assert relative_error(whole, truth) < 0.5 * relative_error(FDK(VIEWS), truth)
    assert whole[MATERIAL].mean() == pytest.approx(0.03, rel=0.02)


def test_it_keeps_a_pore_that_its_training_scan_never_had(model, whole):
    pore = ball_scan(GEOMETRY, (-6, 0, 0), 1.5, -0.03)
    shown, plain = Reconstructor.load(model).reconstruct(VIEWS + pore) - whole, FDK(pore)
    assert np.vdot(shown, plain) / np.vdot(plain, plain) > 0.5


def test_more_strength_is_smoother_and_hardly_any_is_fdk(model, whole):
    gentle, strong, none = (Reconstructor.load(model, strength=each).reconstruct(VIEWS) for each in (0.5, 2, 1e-4))
    assert gentle[MATERIAL].std() > 1.1 * whole[MATERIAL].std() > 1.15 * strong[MATERIAL].std()
    assert relative_error(none, FDK(VIEWS)) < 0.01


def test_strength_is_refused_for_a_model_with_no_denoiser(models):
    with pytest.raises(LfbpError, match="trained with --denoise"):
        Reconstructor.load(models("fan"), strength=2)


@pytest.mark.parametrize(("photons", "warns"), [(100, False), (1000, False), (30000, True)])
def test_it_follows_the_noise_of_each_scan_and_needs_a_strength_for_one_far_from_its_training(
    model, caplog, photons, warns
):
    views, truth = noisy_block(GEOMETRY, photons, seed=2)[0], FDK(CLEAN)
    if warns:
        with pytest.raises(LfbpError, match=r"unlike those.*--strength"):
            Reconstructor.load(model).reconstruct(views)
    image = Reconstructor.load(model, strength=1 if warns else None).reconstruct(views)
    assert relative_error(image, truth) < (2 if warns else 0.7) * relative_error(FDK(views), truth)
    assert ("unlike those that the denoiser was trained on" in caplog.text) == warns


@pytest.mark.parametrize("network", ["erases", "inverts", "invents"])
def test_the_floor_holds_whatever_the_network_does(model, monkeypatch, network):
    def correction(graph, channels):
        image = channels[0, 2:-2]
        if network == "invents":  # a lattice of deep pores
            return 1e3 * (np.indices(image.shape)[1:] % 8 < 2).all(axis=0).astype(np.float32)
        return image * (1 if network == "erases" else 3)

    monkeypatch.setattr(DenoiserGraph, "__call__", correction)
    views, pore = noisy_block(GEOMETRY, 3000)[0], ball_scan(GEOMETRY, (-6, 0, 0), 2, -0.03)
    run, plain = Reconstructor.load(model, strength=1).reconstruct, FDK(pore)
    assert np.vdot(run(views + pore) - run(views), plain) / np.vdot(plain, plain) > 0.6
    noise = (FDK(views) - FDK(CLEAN))[MATERIAL].std()
    assert np.abs(smoothed(run(views) - FDK(views), 1))[MATERIAL].max() < 2 * noise


def test_small_tiles_slabs_and_a_box_give_the_whole_image(model, whole, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    monkeypatch.setattr("lfbp_deploy.methods.steps.denoise._FLAT_TILE", (1, 12, 20))
    monkeypatch.setattr("lfbp_deploy.methods.steps.denoise._FLOOR_TILE", (5, 17, 30))
    monkeypatch.setattr("lfbp_deploy.engine.runner.plan_slabs", _in_thin_slabs)
    np.save(tmp_path / "scan.npy", VIEWS)
    for box in (np.s_[:], np.s_[13:14], np.s_[1:9, 51:, 5:11]):
        reconstruct(tmp_path / "scan.npy", tmp_path / "v.npy", model=model, box=box, overwrite=True)
        assert relative_error(np.load(tmp_path / "v.npy").ravel(), whole[box].ravel()) < 1e-4
    assert "slabs of 3 slices" in caplog.text


def _in_thin_slabs(*arguments, **keywords):
    return replace(plan_slabs(*arguments, **keywords), slab=3, holds_volume=False)


def test_a_cluster_gives_the_whole_image(model, whole, tmp_path):
    distributed = pytest.importorskip("distributed")
    np.save(tmp_path / "scan.npy", VIEWS)
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, **options) as local:
        reconstruct(tmp_path / "scan.npy", tmp_path / "v.zarr", model=model, scheduler=local.scheduler_address)
    assert relative_error(zarr.open_array(tmp_path / "v.zarr/0")[:], whole) < 1e-4


def test_views_streamed_in_any_order_give_the_whole_image(model, whole):
    stream = Reconstructor.load(model).stream()
    for index in np.random.default_rng(0).permutation(len(VIEWS)):
        stream.add(index, VIEWS[index])
    assert relative_error(stream.finish(), whole) < 1e-4


def test_the_watcher_streams_a_box_as_reconstruct_makes_it(model, tmp_path, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    (scans := tmp_path / "scans").mkdir()
    watcher = Watcher(
        scans, tmp_path / "out", Setups({"air": 20000, "model": model, "box": "9:12", "preview": False})
    )
    for now, first in enumerate((0, 30, 60)):
        write_folder(scans / "part", counts_of(VIEWS[first : first + 30], 20000), first=first)
        watcher.poll(2 * now)
        watcher.poll(2 * now + 2)
    assert "as they arrived" in caplog.text
    reconstruct(scans / "part", tmp_path / "v.npy", model=model, air=20000)
    assert relative_error(tifffile.imread(tmp_path / "out/part.tif"), np.load(tmp_path / "v.npy")[9:12]) < 1e-4


def test_fewer_views_do_not_blur_it(model):
    fewer = load_geometry(merge(NOISY_CONE, {"angles.count": 45}))
    image = Reconstructor.load(model, geometry=fewer, strength=1e-4).reconstruct(VIEWS[::2])
    assert relative_error(image, Reconstructor.classical(fewer).reconstruct(VIEWS[::2])) < 0.01


def test_a_changed_network_is_refused(model, tmp_path):
    copy = shutil.copytree(model, tmp_path / "model")
    (copy / "denoiser.onnx").write_bytes((copy / "filter.onnx").read_bytes())
    with pytest.raises(LfbpError, match=r"denoiser\.onnx fails its checksum"):
        Reconstructor.load(copy)
