import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import lfbp_train
from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan, total_variation
from long_parts import CIRCLE, as_vectors, bar_scan, check_bar, raised
from support import CONE, FAN, LARGE_FAN, ball_scan, distances, relative_error, write_yaml


@pytest.mark.parametrize("tilt", [4, 6, 30, -45])
@pytest.mark.parametrize("center", [8, 39])
def test_a_tilted_offset_detector_gives_what_a_whole_one_does(tilt, center):
    keys = merge(CONE, {"kind": "laminography", "tilt": tilt, "angles.count": 90, "volume.shape": [12, 40, 40]})
    whole, offset = (
        load_geometry(merge(keys, {"detector": detector}))
        for detector in ({"shape": [56, 79]}, {"shape": [56, 48], "center": center})
    )
    found, expected = (
        Reconstructor.classical(each).reconstruct(ball_scan(each, (3, -2, 0), 15)) for each in (offset, whole)
    )
    inside = distances(whole, (3, -2, 0)) < 12
    assert relative_error(found[inside], expected[inside]) < 0.03


@pytest.mark.parametrize(("center", "arc", "limit"), [(6.8, 360, 0.08), (14.3, 360, 0.05), (14.3, 352, 0.08)])
def test_an_offset_detector_leaves_no_spot_on_the_axis(center, arc, limit):
    detector = {"shape": 100, "center": center}
    geometry = load_geometry(merge(LARGE_FAN, {"angles": {"count": arc, "stop": arc}, "detector": detector}))
    image = Reconstructor.classical(geometry).reconstruct(ball_scan(geometry, (3, -2, 0), 70))
    assert np.abs(image[distances(geometry) < 25] - 1).max() < limit


@pytest.mark.parametrize("heights", [(-36, 0, 36, 0, -36), (-24, -24, 0, 24, 24)], ids=["double", "with circles"])
def test_a_helix_that_turns_back_or_ends_in_circles_has_the_right_grey(heights):
    circle = load_geometry(merge(CIRCLE, {"angles": {"count": 432, "stop": 2160}}))
    geometry = as_vectors(raised(circle, np.interp(np.linspace(0, 4, 432), range(5), heights)))
    check_bar(Reconstructor.classical(geometry).reconstruct(bar_scan(geometry)), geometry, -20, 20, tolerance=0.03)


def test_a_released_model_of_a_tilted_offset_detector_stays_as_it_was(tmp_path):
    folder = Path(__file__).parents[2] / "fixtures/format-1/tilted-offset"
    run, stored = shutil.copytree(folder / "run", tmp_path / "run"), np.load(folder / "expected.npz")
    # As if it had been stopped after its last step, so that today's format is written.
    keys = yaml.safe_load((run / "run.yaml").read_text(encoding="utf-8"))
    write_yaml(run / "run.yaml", {**keys, "validation": None})
    for model in (
        folder / "model",
        lfbp_train.export(lfbp_train.train(folder / "recipe.yaml", run), tmp_path / "model"),
    ):
        found = Reconstructor.load(model, geometry={"source_origin": 60.001}).reconstruct(stored["projections"])
        assert relative_error(found, stored["volume"]) < 2e-3


def _moved(keys, heights):
    geometry = load_geometry(keys)
    vectors = geometry.vectors.copy()
    vectors[:, [2, 5] if geometry.beam == "cone" else [5]] += np.asarray(heights)[:, None]
    return {"kind": "vectors", "beam": geometry.beam, "vectors": vectors, "detector": {"shape": [12, 32]}}


TURNS = merge(CONE, {"angles": {"count": 72, "stop": 1080}})
STACK = {"kind": "parallel", "angles": TURNS["angles"], "detector": {"shape": [12, 32]}}


@pytest.mark.parametrize("keys", [TURNS, STACK], ids=["cone", "parallel"])
def test_a_helix_with_few_views_is_taken_by_total_variation(keys):
    geometry = load_geometry(_moved(keys, np.linspace(0, 20, 72)))
    assert geometry.volume.shape[0] == 32
    volume = total_variation(ball_scan(geometry, (1, 2, 10), 9), geometry)
    assert volume[distances(geometry, (1, 2, 10)) < 7].mean() == pytest.approx(1, abs=0.03)
    assert volume[distances(geometry, (1, 2, 10)) > 11].mean() < 0.01


def test_a_helix_is_known_in_any_order_and_a_wobble_is_none():
    turn, rng = np.linspace(0, 6 * np.pi, 72, endpoint=False), np.random.default_rng(0)
    helix = load_geometry(_moved(TURNS, 10 * turn))
    assert helix_of(helix.select_views(rng.permutation(72))).rise == pytest.approx(10 * turn[-1])
    for heights in (8 * np.sin(turn), 8 * np.sin(2 * turn), rng.normal(0, 2, 72), turn / 20):
        assert helix_of(load_geometry(_moved(TURNS, heights))) is None


def test_a_model_of_a_circle_refuses_a_helix(models):
    keys = {**_moved(CONE, np.linspace(-4, 4, 24)), "detector": {"shape": [20, 32]}, "volume": CONE["volume"]}
    with pytest.raises(LfbpError, match="helical"):
        Reconstructor.load(models("cone"), geometry=load_geometry(keys))


@pytest.mark.parametrize(("mirror", "axes"), [("columns", 2), ("rows", 0), ("both", (0, 2))])
@pytest.mark.parametrize(
    "keys", [FAN, merge(CONE, {"detector.center": [9, 16.2], "detector.roll": 2})], ids=["fan", "cone"]
)
def test_a_mirror_flips_the_volume_and_nothing_else(models, keys, mirror, axes):
    views, mirrored = (
        ball_scan(load_geometry(keys), (4, 2, keys["kind"] == "cone"), 5),
        merge(keys, {"detector.mirror": mirror}),
    )
    for make in (Reconstructor.classical, lambda each: Reconstructor.load(models(keys["kind"]), geometry=each)):
        assert (
            relative_error(make(mirrored).reconstruct(views), np.flip(make(keys).reconstruct(views), axes)) < 1e-4
        )


def test_angles_default_to_one_turn_with_a_warning(tmp_path, caplog):
    np.save(tmp_path / "scan.npy", ball_scan(load_geometry(CONE)))
    with open_scan(
        tmp_path / "scan.npy", geometry={key: CONE[key] for key in CONE if key != "angles"}, every=2
    ) as scan:
        np.testing.assert_allclose(scan.geometry.vectors, load_geometry(CONE).vectors[::2], atol=1e-9)
    assert "one even turn" in caplog.text


@pytest.mark.parametrize("factor", [3, 4])
@pytest.mark.parametrize("method", ["fbp", "tv"])
def test_coarse_voxels_keep_a_thin_layer_wherever_it_lies(factor, method):
    keys = {"kind": "parallel", "angles": {"count": 40, "stop": 180}, "detector": {"shape": [3 * factor, 48]}}
    coarse = load_geometry({**keys, "volume": {"voxel_size": [factor, 1, 1]}})
    disc = ball_scan(load_geometry(merge(keys, {"detector.shape": 48})), radius=15)[:, 0]
    for row in range(factor, 2 * factor):
        views = np.zeros(coarse.projection_shape, dtype=np.float32)
        views[:, row] = disc
        volume = (
            total_variation(views, coarse) if method == "tv" else Reconstructor.classical(coarse).reconstruct(views)
        )
        assert 0.6 < factor * volume[:, 20:28, 20:28].mean(axis=(1, 2)).sum() < 1.55


def test_coarse_voxels_average_the_noise_in_a_slice():
    keys = {"kind": "parallel", "angles": {"count": 200, "stop": 180}, "detector": {"shape": 96}}
    noise = np.random.default_rng(0).normal(size=(200, 96))
    averaged = Reconstructor.classical(keys).reconstruct(noise).reshape(24, 4, 24, 4).mean(axis=(1, 3))
    coarse = Reconstructor.classical({**keys, "volume": {"voxel_size": 4}}).reconstruct(noise)
    assert np.corrcoef(coarse.ravel(), averaged.ravel())[0, 1] > 0.85
    assert coarse.std() < 1.4 * averaged.std()
