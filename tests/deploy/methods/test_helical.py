import re

import numpy as np
import pytest
import tifffile
import zarr

import lfbp_deploy
import lfbp_train
from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_core.fbp.sufficiency import complete_heights
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan, total_variation
from lfbp_deploy.pipeline.prepared import PreparedScan
from long_parts import CIRCLE, GREY, ROWS, as_vectors, bar_regions, bar_scan, check_bar, helix_keys, raised
from support import (
    NOISY_CONE,
    box_scan,
    brief_model,
    cluster_that_loses_a_worker,
    counts_of,
    noisy_block,
    relative_error,
    with_noise,
    write_folder,
    write_yaml,
)

HELIX = load_geometry(helix_keys())
VIEWS = bar_scan(HELIX)


def _stored(folder, keys, views=None):
    np.save(folder / "scan.npy", bar_scan(load_geometry(keys)) if views is None else views)
    return folder / "scan.npy", "--geometry", write_yaml(folder / "geometry.yaml", keys)


@pytest.mark.parametrize(
    "keys",
    [
        helix_keys(0.5, 4),
        helix_keys(1),
        helix_keys(-1, angles={"count": 200, "start": 30, "stop": -1000}),
        helix_keys(0.9, **{"detector.roll": 1.5, "detector.center": [10.2, 24.4], "detector.mirror": "rows"}),
        helix_keys(0.5, 5, **{"detector.center": 12}),
        helix_keys(1, **{"detector.center": 27.5}),
    ],
    ids=["pitch 0.5", "pitch 1", "reversed", "misaligned", "offset", "steep and off centre"],
)
def test_grey_values_are_right_all_along_a_helix(keys):
    geometry = load_geometry(keys)
    check_bar(
        Reconstructor.classical(geometry).reconstruct(bar_scan(geometry)), geometry, *complete_heights(geometry)
    )


def test_vectors_may_state_a_parallel_helix_or_an_uneven_feed():
    parallel = load_geometry(
        {"kind": "parallel", "angles": helix_keys()["angles"], "detector": {"shape": [ROWS, 48]}}
    )
    circles, place = load_geometry({**CIRCLE, "angles": helix_keys()["angles"]}), np.linspace(-1, 1, 216)
    for geometry in (
        as_vectors(raised(parallel, 50 * place)),
        as_vectors(raised(circles, 22 * place + 5 * place**3)),
    ):
        check_bar(Reconstructor.classical(geometry).reconstruct(bar_scan(geometry)), geometry, -20, 20)


def test_thin_discs_are_clearer_than_at_the_edge_of_a_circular_cone():
    def modulation(geometry):
        views = sum(box_scan(geometry, (0, 0, z), (14, 14, 1)) for z in np.arange(-39.5, 40, 4))
        z, profile = (
            geometry.volume.coordinates()[0],
            Reconstructor.classical(geometry).reconstruct(views)[:, 24, 24],
        )
        return np.ptp(profile[(z > 6.2) & (z < 10.7)])

    wide = {"source_origin": 70, "source_detector": 140}
    assert modulation(load_geometry(helix_keys(0.5, **wide))) > 1.5 * modulation(load_geometry(CIRCLE | wide))


def test_a_pitch_with_gaps_is_refused_and_the_one_that_is_named_works(lfbp, tmp_path):
    said = lfbp("reconstruct", *_stored(tmp_path, helix_keys(1.8)), "-o", tmp_path / "v.tif", refused="leaves gaps")
    pitch, feed = map(
        float, re.search(r"would do is ([\d.]+), a feed of ([\d.]*\d)", " ".join(said.err.split())).groups()
    )
    assert feed == pytest.approx(pitch * ROWS, rel=0.01)
    geometry = load_geometry(helix_keys(feed=feed))
    check_bar(Reconstructor.classical(geometry).reconstruct(bar_scan(geometry)), geometry, -25, 25, tolerance=0.04)
    with pytest.raises(LfbpError, match="leaves gaps"):
        Reconstructor.classical(helix_keys(1.03 * pitch))
    with pytest.raises(LfbpError, match="turns, and a complete slice takes"):
        Reconstructor.classical(helix_keys(1, 0.5))


def test_a_helix_about_another_axis_is_left_to_total_variation():
    keys = {"kind": "vectors", "detector": {"shape": [ROWS, 48]}}
    lying = load_geometry({**keys, "vectors": HELIX.vectors.reshape(-1, 4, 3)[..., [2, 0, 1]].reshape(-1, 12)})
    with pytest.raises(LfbpError, match=r"helical.*--method tv"):
        Reconstructor.classical(lying)


def test_a_backend_with_no_weights_is_passed_over_but_still_iterates(install):
    source = """
class Plain(Backend):
    name = "plain"
    def speed(self, geometry): return 9.0
    def add_backprojection(self, *given): get_backend("cpu").add_backprojection(*given)
    def compute_transpose(self, *given): return get_backend("cpu").compute_transpose(*given)

@hookimpl
def lfbp_backends(): return [Plain()]
"""
    install("plain_backend", source)
    assert get_backend("auto", HELIX).name == "plain"
    check_bar(Reconstructor.classical(HELIX).reconstruct(VIEWS), HELIX, -25, 25)
    with pytest.raises(LfbpError, match="'plain' cannot weight each voxel"):
        Reconstructor.classical(HELIX, backend="plain")
    check_bar(total_variation(VIEWS, HELIX, iterations=25, backend="plain"), HELIX, -25, 25)
    stack = as_vectors(*(raised(load_geometry(CIRCLE), level) for level in (-14, 0, 15)))
    check_bar(Reconstructor.classical(stack, backend="plain").reconstruct(bar_scan(stack)), stack, -22, 23)


def test_slabs_and_a_box_equal_the_whole_and_read_only_their_views(lfbp, tmp_path, monkeypatch):
    keys = helix_keys(turns=12, per_turn=48)
    arguments = "reconstruct", *_stored(tmp_path, keys), "--keep-blank-views"
    assert "completely measured" in lfbp(*arguments, "-o", tmp_path / "whole.tif").err
    whole = tifffile.imread(tmp_path / "whole.tif")
    assert "slabs of" in lfbp(*arguments, "--memory", "6MB", "-o", tmp_path / "slabs.tif").err
    assert relative_error(tifffile.imread(tmp_path / "slabs.tif"), whole) < 1e-4
    asked, read = [], PreparedScan.read
    monkeypatch.setattr(
        PreparedScan,
        "read",
        lambda scan, views, *rows, **more: asked.extend(views) or read(scan, views, *rows, **more),
    )
    lfbp(*arguments, "--box", "100:104,8:30,11:40", "-o", tmp_path / "box.tif")
    assert relative_error(tifffile.imread(tmp_path / "box.tif"), whole[100:104, 8:30, 11:40]) < 1e-4
    assert len(asked) < 2 * 48


def test_total_variation_gives_a_box_and_a_part_wider_than_the_view(tmp_path):
    np.save(tmp_path / "scan.npy", VIEWS)
    options = {"geometry": helix_keys(), "method": "tv", "iterations": 25}
    lfbp_deploy.reconstruct(tmp_path / "scan.npy", tmp_path / "box.npy", box="50:62", **options)
    box = HELIX.with_volume(HELIX.volume.slab(slice(50, 62)))
    check_bar(np.load(tmp_path / "box.npy"), box, -99, 99)
    narrow = load_geometry(helix_keys(**{"detector.shape": [ROWS, 22]}))
    volume = total_variation(bar_scan(narrow), narrow, iterations=25)
    assert np.median(volume[30:66][bar_regions(narrow)[0][30:66]]) == pytest.approx(GREY, rel=0.1)


@pytest.mark.parametrize("pores", [True, False])
@pytest.mark.parametrize(
    ("pitch", "column", "roll"), [(1, 26.3, 0), (0.5, 21.9, 1.0), (-1.05, 24.1, 0), (0.5, 13.4, 0)]
)
def test_the_axis_is_found(tmp_path, caplog, pitch, column, roll, pores):
    true = load_geometry(helix_keys(pitch, **{"detector.center": column, "detector.roll": roll}))
    np.save(tmp_path / "scan.npy", with_noise(bar_scan(true, pores=pores), 35))
    with open_scan(tmp_path / "scan.npy", geometry=helix_keys(pitch), center="auto") as scan:
        assert scan.geometry.description["detector"]["center"][-1] == pytest.approx(column, abs=0.2)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize("pores", [True, False])
def test_a_feed_with_the_wrong_sign_is_put_right_where_it_matters(tmp_path, pores):
    np.save(tmp_path / "scan.npy", with_noise(bar_scan(HELIX, pores=pores), 40))
    for sign in (1, -1):
        with open_scan(tmp_path / "scan.npy", geometry=helix_keys(sign)) as scan:
            assert scan.geometry.description["feed"] == (24 if pores else 24 * sign)


def test_inspect_calibrate_sweep_and_watch_take_a_helix(lfbp, tmp_path):
    write_folder(tmp_path / "scans/bar", counts_of(VIEWS))
    flags = "--geometry", write_yaml(tmp_path / "geometry.yaml", helix_keys())
    found = lfbp_deploy.inspect(tmp_path / "scans/bar", geometry=flags[1], draw=tmp_path / "drawing.png")
    assert (found["helical_feed"], found["helical_pitch"]) == (pytest.approx(24), pytest.approx(1))
    lfbp("calibrate", tmp_path / "scans/bar", *flags, "--center", 22, "-o", tmp_path / "measured.yaml")
    np.testing.assert_allclose(load_geometry(tmp_path / "measured.yaml").vectors, HELIX.vectors, atol=0.3)
    lfbp("sweep", tmp_path / "scans/bar", *flags, "--center", "22:25:1", "-o", tmp_path / "sweep.png")
    lfbp("watch", tmp_path / "scans", *flags, "--once", "--settle", 0, "-o", tmp_path / "volumes")
    check_bar(tifffile.imread(tmp_path / "volumes/bar.tif"), HELIX, *found["complete_heights"])


def test_views_can_stream_in_any_order():
    reconstructor = Reconstructor.classical(HELIX)
    stream = reconstructor.stream()
    for view in np.random.default_rng(0).permutation(HELIX.views).tolist():
        stream.add(view, VIEWS[view])
    assert relative_error(stream.finish(), reconstructor.reconstruct(VIEWS)) < 1e-4
    assert relative_error(stream.finish(), reconstructor.reconstruct(VIEWS)) < 1e-4


def test_a_filter_that_is_learned_on_a_helix_beats_the_ramp_on_a_longer_one(tmp_path):
    recipe = {"geometry": helix_keys(), "data": {"snr_db": 15, "samples": 16}, "training": {"steps": 40}}
    model = lfbp_train.export(lfbp_train.train(recipe, tmp_path / "run"), tmp_path / "model")
    longer = load_geometry(helix_keys(turns=5))
    clean = Reconstructor.classical(longer).reconstruct(bar_scan(longer))[20:-20]
    noisy = with_noise(bar_scan(longer), 15)
    learned = Reconstructor.load(model, geometry=helix_keys(turns=5)).reconstruct(noisy)
    assert learned.shape == longer.volume.shape
    ramp = Reconstructor.classical(longer).reconstruct(noisy)
    assert relative_error(learned[20:-20], clean) < 0.7 * relative_error(ramp[20:-20], clean)
    with pytest.raises(LfbpError, match="helical"):
        Reconstructor.load(model, geometry=merge(helix_keys(), {"feed": 12}))


def test_a_cluster_gives_the_same_helix(tmp_path):
    np.save(scan := tmp_path / "scan.npy", VIEWS)
    with cluster_that_loses_a_worker(tmp_path, lambda: any(tmp_path.glob(".*/array-*"))) as address:
        lfbp_deploy.reconstruct(scan, tmp_path / "v.zarr", geometry=helix_keys(), scheduler=address)
    volume = zarr.open(tmp_path / "v.zarr", mode="r")["0"][:]
    assert relative_error(volume, Reconstructor.classical(HELIX).reconstruct(VIEWS)) < 1e-4


@pytest.mark.parametrize("options", [{"denoise": True}, {"passes": 1}], ids=["denoiser", "passes"])
def test_a_model_is_trained_like_a_noisy_helix(tmp_path, options):
    keys = merge(NOISY_CONE, {"kind": "helical", "feed": 25, "angles": {"count": 120, "stop": 720}})
    plain = Reconstructor.classical(keys)
    noisy, clean = noisy_block(plain.geometry)
    np.save(scan := tmp_path / "scan.npy", noisy)
    model = brief_model(tmp_path, {"geometry": keys, "training": {"steps": 12}}, like=scan, **options)
    learned, truth = (
        np.load(lfbp_deploy.reconstruct(scan, tmp_path / "v.npy", model=model)),
        plain.reconstruct(clean),
    )
    assert relative_error(learned, truth) < 0.85 * relative_error(plain.reconstruct(noisy), truth)
    assert (tmp_path / "run/qualification/report.html").exists() == ("denoise" in options)
