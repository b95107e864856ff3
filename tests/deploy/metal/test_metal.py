from functools import cache

import numpy as np
import pytest
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import qualify, reconstruct
from lfbp_deploy.metal import reduction
from lfbp_deploy.metal.inpainting import inpainted
from lfbp_deploy.metal.survey import Survey
from lfbp_deploy.methods.method import Method
from lfbp_train.data.shapes import upright, voxelise
from polychromatic import inserted, rod, screwed_block, spectrum, tube_scan, with_same_noise
from support import brief_model, cluster_that_loses_a_worker, distances, relative_error

FAN = {
    "kind": "fan",
    "source_origin": 200,
    "source_detector": 400,
    "angles": {"count": 360},
    "detector": {"shape": 288, "pixel_size": 0.42},
}
CONE = merge(FAN, {"kind": "cone", "angles.count": 72, "detector": {"shape": [24, 80], "pixel_size": 1.5}})
PLATE = {"kind": "laminography", "tilt": 45, "source_origin": 50, "source_detector": 400, "angles": {"count": 48}}
PLATE |= {
    "detector": {"shape": [64, 64], "pixel_size": 0.64},
    "volume": {"shape": [20, 44, 44], "voxel_size": 0.08},
}
BEAM = spectrum(160, 1)


def _image(folder, views, keys, **options):
    np.save(scan := folder / "scan.npy", views)
    options = {"geometry": keys, "input": "attenuation", "overwrite": True, "preview": False, **options}
    volume = np.load(reconstruct(scan, folder / "volume.npy", **options))
    return volume.reshape(-1, *volume.shape[-2:])


@cache
def _block(kind, seed=5, photons=5e5):
    """The scans with and without voids, and where the plastic, the voids and the metal are."""
    geometry = load_geometry({"fan": FAN, "cone": CONE}[kind])
    flawed, sound, voids = screwed_block(geometry, seed)
    scans = with_same_noise([tube_scan(each, geometry, BEAM, 0.01) for each in (flawed, sound)], photons)
    plastic = voxelise(flawed["plastic"], geometry.volume) > 0.99
    plastic = binary_erosion(plastic, np.ones((1, 3, 3)), 3 if kind == "fan" else 1)
    metal = voxelise(flawed["steel"] + flawed["copper"], geometry.volume)
    return *scans, plastic, voxelise(voids, geometry.volume) < -0.99, metal


def _deviation(image, plastic):
    return image[plastic].std() / np.median(image[plastic])


@pytest.mark.parametrize("seed", [5, 6])
def test_plastic_becomes_even_and_keeps_its_voids_and_the_metal_its_size(tmp_path, caplog, seed):
    caplog.set_level("INFO", "lfbp")
    flawed, sound, plastic, voids, metal = _block("fan", seed)
    assert _deviation(_image(tmp_path, flawed, FAN), plastic) > 0.25
    assert "add --metal" in caplog.text
    caplog.clear()
    image, without_voids = (_image(tmp_path, each, FAN, metal=True) for each in (flawed, sound))
    assert "WARNING" not in caplog.text
    assert _deviation(image, plastic) < 0.08
    assert (without_voids - image)[voids].mean() > 0.7 * np.median(image[plastic])
    assert np.sum(image > np.median(image[metal > 0.99]) / 2) == pytest.approx(metal.sum(), rel=0.04)


def test_a_void_inside_the_metal_is_kept(tmp_path):
    geometry = load_geometry(FAN)
    part = inserted([rod(0, 0, 22)], {"steel": [rod(-7, 0, 3), rod(7, 2, 3), rod(7.5, 2, 0.5, -1)]})
    part["plastic"].pop()
    image = _image(tmp_path, tube_scan(part, geometry, BEAM, 0.01, 5e5), FAN, metal=True)
    steel, void = (voxelise([each], geometry.volume) for each in part["steel"][::2])
    assert image[void < -0.99].mean() < 0.2 * np.median(image[steel > 0.99])


@pytest.mark.parametrize("method", [{}, {"method": "tv", "iterations": 8}], ids=["fbp", "tv"])
def test_rays_that_the_metal_starves_leave_no_streaks(tmp_path, method):
    keys = merge(FAN, {"angles.count": 180, "detector": {"shape": 160, "pixel_size": 0.75}})
    geometry, part = load_geometry(keys), inserted([rod(0, 0, 24)], {"solder": [rod(-8, 0, 3), rod(9, 3, 3)]})
    views = tube_scan(part, geometry, spectrum(100, 1), 0, 2e4)
    assert views.max() == pytest.approx(np.log(2e4))
    plastic = binary_erosion(voxelise(part["plastic"], geometry.volume) > 0.99, np.ones((1, 9, 9)))
    before, after = (_image(tmp_path, views, keys, metal=metal, **method) for metal in (False, True))
    assert _deviation(after, plastic) < min(0.15, _deviation(before, plastic) / 4)


@pytest.mark.parametrize(
    "materials", [{"aluminium": [rod(0, 0, 20)]}, inserted([rod(0, 0, 22)], {"aluminium": [rod(3, 0, 5, 0.8)]})]
)
def test_a_part_with_no_dense_insert_is_left_alone_and_gets_no_advice(tmp_path, caplog, materials):
    views = tube_scan(materials, load_geometry(FAN), BEAM, 0.01, 3e3)
    plain = _image(tmp_path, views, FAN)
    assert "metal" not in caplog.text
    assert relative_error(_image(tmp_path, views, FAN, metal=True), plain) < 1e-5
    assert "finds no dense inserts" in caplog.text


@pytest.mark.parametrize("method", ["hann", "nesterov", "model", "passes"])
def test_it_combines_with_every_method(tmp_path, method):
    keys = merge(FAN, {"angles.count": 90, "detector": {"shape": 96, "pixel_size": 1.25}})
    geometry = load_geometry(keys)
    part = screwed_block(geometry, 5)[1]
    views = tube_scan(part, geometry, BEAM, 0.01, 5e5)
    plastic = binary_erosion(voxelise(part["plastic"], geometry.volume) > 0.99, np.ones((1, 5, 5)))
    options = {"hann": {"filter": "hann"}, "nesterov": {"method": "nesterov", "iterations": 25}}.get(method)
    options = options or {"model": brief_model(tmp_path, {"geometry": keys}, passes=2 * (method == "passes"))}
    before, after = (
        _deviation(_image(tmp_path, views, keys, metal=metal, **options), plastic) for metal in (False, True)
    )
    assert after < before / 2


def test_tiles_a_box_and_a_cluster_give_the_same_volume(tmp_path, monkeypatch, caplog):
    zarr = pytest.importorskip("zarr")
    views, _, plastic, _, _ = _block("cone")
    whole = _image(tmp_path, views, CONE, metal=True)
    assert (
        _deviation(whole[8:16], plastic[8:16]) < _deviation(_image(tmp_path, views, CONE)[8:16], plastic[8:16]) / 3
    )
    box = _image(tmp_path, views, CONE, metal=True, box="11:13,20:50,30:60")
    assert np.abs(box - whole[11:13, 20:50, 30:60]).mean() < 0.02 * np.median(whole[plastic])
    caplog.set_level("INFO", "lfbp")
    with monkeypatch.context() as patch:
        patch.setenv("LFBP_THREADS", "1")
        patch.setattr(Method, "memory_needed", lambda *_: np.inf)
        assert relative_error(_image(tmp_path, views, CONE, metal=True, memory="21MB"), whole) < 1e-3
    assert "slabs of" in caplog.text
    caplog.clear()
    with cluster_that_loses_a_worker(tmp_path, lambda: "as dense as" in caplog.text) as address:
        options = {"geometry": CONE, "input": "attenuation", "metal": True, "scheduler": address}
        reconstruct(tmp_path / "scan.npy", tmp_path / "shared.zarr", **options)
    assert relative_error(zarr.open_array(tmp_path / "shared.zarr/0")[:], whole) < 1e-3


def test_a_part_wider_than_the_view_gets_an_exterior_of_its_own_in_each_run(tmp_path):
    keys = merge(FAN, {"angles.count": 90, "detector": {"shape": 96, "pixel_size": 0.8}})
    geometry, part = load_geometry(keys), inserted([rod(0, 0, 26)], {"steel": [rod(-6, 0, 2), rod(6, 2, 2)]})
    image = _image(
        tmp_path, tube_scan(part, geometry, BEAM, 0, 5e5), keys, metal=True, method="nesterov", iterations=8
    )
    plastic = binary_erosion(voxelise(part["plastic"], geometry.volume) > 0.99, np.ones((1, 7, 7)))
    assert _deviation(image, plastic & (distances(geometry) < 14)) < 0.2


def test_a_plate_of_one_material_is_left_alone(tmp_path, caplog):
    views = tube_scan({"steel": [upright("box", (0, 0, 0), (1, 0.8, 0.1), 1)]}, load_geometry(PLATE), BEAM, 0, 1e5)
    assert relative_error(_image(tmp_path, views, PLATE, metal=True), _image(tmp_path, views, PLATE)) < 1e-5
    assert "finds no dense inserts" in caplog.text


def test_a_void_in_a_board_shows_under_solder_balls_in_laminography(tmp_path):
    geometry = load_geometry(PLATE)
    balls = [upright("ellipsoid", (x, y, 0.4), [0.3] * 3, 1) for x in (-1.5, 0, 1.5) for y in (-1.5, 0, 1.5)]
    void, board = (
        upright("ellipsoid", (0.5, 0.2, -0.28), [0.2] * 3, -1),
        upright("box", (0, 0, -0.3), (20, 20, 0.4), 1),
    )
    views = tube_scan({"plastic": [board, void], "solder": balls}, geometry, spectrum(120, 0.1), 0, 1e6)
    inside = voxelise([void], geometry.volume)[6] < -0.9

    def stands_out(image):
        plane = gaussian_filter(image[6], 0.7)
        return (np.median(plane) - plane[inside].mean()) / plane[~binary_dilation(inside, iterations=3)].std()

    before, after = (_image(tmp_path, views, PLATE, metal=metal) for metal in (False, True))
    assert abs(stands_out(before)) < 3 < 8 < stands_out(after)
    solder = voxelise(balls, geometry.volume) > 0.99
    assert after[solder].mean() == pytest.approx(before[solder].mean(), rel=0.02)


@pytest.mark.parametrize("seed", range(6))
def test_inpainting_keeps_known_rays_and_stays_within_their_range(seed):
    rng = np.random.default_rng(seed)
    view = rng.random(shape := rng.integers((1, 9), 40)).astype(np.float32)
    known = rng.random(shape) < 0.4
    result = inpainted(np.where(known, view, 99), known.astype(np.float32))
    np.testing.assert_array_equal(result[known], view[known])
    assert view[known].min() - 1e-5 <= result.min() <= result.max() <= view[known].max() + 1e-5


def test_qualify_keeps_the_fit_of_the_untouched_scan(tmp_path, monkeypatch):
    keys = merge(FAN, {"angles.count": 60, "detector": {"shape": 200, "pixel_size": 0.6}})
    part, surveys = inserted([rod(0, 0, 26)], {"steel": [rod(-8, 0, 2), rod(8, 2, 2)]}), []
    np.save(scan := tmp_path / "scan.npy", tube_scan(part, load_geometry(keys), BEAM, 0, 1e4))
    monkeypatch.setattr(reduction, "Survey", lambda *given: surveys.append(given) or Survey(*given))
    qualify(scan, tmp_path / "report", geometry=keys, input="attenuation", metal=True)
    assert len(surveys) == len({given[1].views for given in surveys})


def test_a_fitted_curve_beside_it_is_warned_of(tmp_path, caplog):
    _image(tmp_path, _block("fan", 5)[0], FAN, metal=True, beam_hardening={"curve": [[0, 0], [1, 1.1], [4, 6]]})
    assert "try --beam-hardening 0" in caplog.text


def test_metal_outside_the_view_casts_no_streaks_into_it(tmp_path):
    keys = merge(FAN, {"detector.shape": 110})
    geometry = load_geometry(keys)
    part = inserted([rod(0, 0, 20)], {"steel": [rod(6, 3, 1.2), rod(-2, -14, 1.1), rod(15, -4, 1.1)]})
    views = tube_scan(part, geometry, BEAM, 0, 1e6)
    plastic = (distances(geometry) < 9.5) & (distances(geometry, (6, 3, 0)) > 2.4)
    before, after = (_image(tmp_path, views, keys, metal=each)[plastic].std() for each in (False, True))
    assert after < before / 2
