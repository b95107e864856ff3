from dataclasses import replace

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, calibrate, open_scan
from support import (
    CONE,
    ball_scan,
    brief_model,
    cluttered_scan,
    relative_error,
    spheres_and_rods,
    with_noise,
    write_yaml,
)

PLATE = {
    "kind": "laminography",
    "source_origin": 200,
    "source_detector": 400,
    "tilt": 35,
    "angles": {"count": 48},
    "detector": {"shape": [56, 72], "pixel_size": 2},
    "volume": {"shape": [10, 48, 48]},
}
PARALLEL_PLATE = {
    "kind": "parallel",
    "tilt": 35,
    "angles": {"count": 48},
    "detector": {"shape": [56, 72]},
    "volume": PLATE["volume"],
}


def _beads(geometry):
    """A plate of them, wider than the view."""
    places = np.random.default_rng(0).uniform(-1, 1, (150, 3)) * (60, 60, 3)
    return with_noise(sum(ball_scan(geometry, place, 2, 0.1) for place in places), 30)


@pytest.fixture
def saved(tmp_path):
    def save(views):
        np.save(tmp_path / "scan.npy", views)
        return tmp_path / "scan.npy"

    return save


@pytest.mark.parametrize(
    ("keys", "stop"), [(PLATE, 360), (PARALLEL_PLATE, -360)], ids=["cone", "parallel, reversed"]
)
def test_a_plate_gives_its_axis_roll_tilt_and_direction(saved, tmp_path, keys, stop):
    true = {"detector.center": 43.3, "detector.roll": 1.5, "tilt": 38}
    scan = saved(_beads(load_geometry(merge(keys, {**true, "angles.stop": stop}))))
    found = calibrate(scan, tmp_path / "g.yaml", geometry=keys, input="attenuation")
    for (key, value), limit in zip(
        true.items(), (0.1, 0.2, 0.7), strict=True
    ):  # each moves a shadow by 0.2 pixels or less
        assert abs(found[key][0] - value) < min(limit, 4 * found[key][1]), key
    expected = load_geometry(merge(keys, {key: value for key, (value, _) in found.items()} | {"angles.stop": stop}))
    np.testing.assert_allclose(load_geometry(tmp_path / "g.yaml").vectors, expected.vectors, atol=1e-9)
    before, after = np.array_split(np.array(Image.open(tmp_path / "g.yaml.preview.png"), float)[22:], 2, axis=1)
    assert after.std() > 1.3 * before.std()


def test_parallel_laminography_is_the_limit_of_a_far_source():
    far = merge(PLATE, {"source_origin": 1e7, "source_detector": 1e7, "detector.pixel_size": 1})
    views = ball_scan(load_geometry(far), (5, -3, 1), 4)
    found, expected = (Reconstructor.classical(keys).reconstruct(views) for keys in (PARALLEL_PLATE, far))
    assert relative_error(found, expected) < 1e-3


def test_the_file_describes_the_stored_scan_and_says_what_is_unknown(lfbp, saved, tmp_path):
    keys = {"kind": "parallel", "angles": {"count": 90}, "detector": {"shape": [4, 120]}}
    scan = saved(cluttered_scan(load_geometry(merge(keys, {"detector.center": 63.4})), 40))
    arguments = ["calibrate", scan, "--geometry", write_yaml(tmp_path / "stated.yaml", keys)]
    said = lfbp(*arguments, "--bin", 2, "--every", 3, "--crop", ":,6:", "-o", tmp_path / "g.yaml").err
    assert "detector.roll: not measured" in said
    assert "Direction of rotation: the scan does not show it" in said
    found = load_geometry(tmp_path / "g.yaml")
    assert (found.projection_shape, found.matrices[0, 0, 3]) == ((90, 4, 120), pytest.approx(63.4, abs=0.1))
    lfbp(*arguments, "-o", tmp_path / "stated.yaml", "--overwrite", refused="in use")


def test_a_plugins_own_key_is_fitted(install, saved, tmp_path):
    install(
        "leaning",
        """
from lfbp_core.geometry.kinds import Cone
class Leaning(Cone):
    name, calibrated = "leaning", ("lean",)
    lean: float
    def vectors(self): return self._tilted(100 * self.lean)
@hookimpl
def lfbp_geometries(): return [Leaning]
""",
    )
    keys = {key: value for key, value in PLATE.items() if key != "tilt"} | {"kind": "leaning", "lean": 0.33}
    found = calibrate(saved(_beads(load_geometry(PLATE))), tmp_path / "g.yaml", geometry=keys, input="attenuation")
    assert found["lean"][0] == pytest.approx(0.35, abs=0.007)


def test_shifts_of_single_views_are_found_and_a_model_takes_them(saved, tmp_path):
    keys = merge(CONE, {"angles.count": 60, "detector.shape": [40, 56], "volume.shape": [20, 40, 40]})
    steady, moves = load_geometry(keys), np.random.default_rng(0).normal(0, 2, (60, 2))
    vectors = steady.vectors.copy()
    vectors[:, 3:6] += moves[:, :1] * vectors[:, 6:9] + moves[:, 1:] * vectors[:, 9:12]
    true = replace(steady, vectors=vectors)
    scan = saved(with_noise(cluttered_scan(true, 14), 30))
    calibrate(scan, tmp_path / "g.yaml", geometry=keys, input="attenuation", shifts=True)
    errors = (load_geometry(tmp_path / "g.yaml").matrices - true.matrices)[:, :2, 3].ravel()
    whole = (true.matrices[:, :2, :3] - true.matrices[:, :2, 3:] * true.matrices[:, 2:, :3]).reshape(-1, 3)
    assert np.sqrt(np.mean((errors - whole @ np.linalg.lstsq(whole, errors)[0]) ** 2)) < 0.25
    model = Reconstructor.load(brief_model(tmp_path, {"geometry": keys}), geometry=tmp_path / "g.yaml")
    expected = Reconstructor.classical(steady, "hann").reconstruct(cluttered_scan(steady, 14))
    assert relative_error(model.reconstruct(np.load(scan)), expected) < 0.3


def test_the_cylinder_needs_only_its_distances_and_pixel_size(data, tmp_path):
    stated = {"kind": "cone", "source_origin": 308.7, "source_detector": 457.7, "detector": {"pixel_size": 0.37026}}
    found = calibrate(data / "cylinder", tmp_path / "g.yaml", geometry=stated)
    assert (found["detector.center"][0], found["detector.roll"][0]) == pytest.approx((176.8, -1.1), abs=0.4)
    slab = {"volume": {"shape": [16, 120, 120], "center": [10, 0, 0]}}
    with open_scan(data / "cylinder", geometry=tmp_path / "g.yaml", set=slab) as scan:
        views, keys = scan.read(), dict(scan.geometry.description)

    def grid_strength(changes):
        image = Reconstructor.classical(merge(keys, changes), "hann").reconstruct(views).mean(axis=0)
        return np.sort(np.abs(np.fft.rfft2(image - gaussian_filter(image, 3))).ravel())[-6:].mean()

    assert keys["angles"]["stop"] == -360
    assert grid_strength({}) > 1.4 * grid_strength({"detector.center": 173})


def test_detail_that_repeats_does_not_hold_the_axis_of_a_wide_detector(saved, tmp_path):
    keys = {"kind": "parallel", "angles": {"count": 40}, "detector": {"shape": [200, 2000]}}
    small = {"detector": {"shape": [50, 500], "pixel_size": 4, "center": (1012.7 - 1.5) / 4, "roll": 0.4}}
    views = cluttered_scan(load_geometry(merge(keys, small)), 800).repeat(4, axis=1).repeat(4, axis=2)
    found = calibrate(saved(views), tmp_path / "g.yaml", geometry=keys, input="attenuation")
    assert found["detector.center"][0] == pytest.approx(1012.7, abs=0.5)


@pytest.mark.parametrize("tilt", [10, 30, 50])
@pytest.mark.parametrize(
    "part", [(4, -3, 8, 24), (7, -4, 6, 45), (3, 2, None, 20)], ids=["ball", "wide ball", "rod"]
)
def test_a_bulky_part_keeps_its_right_tilt(saved, tilt, part):
    geometry = load_geometry(keys := {**PLATE, "tilt": tilt})
    with open_scan(saved(spheres_and_rods(geometry, [(*part, 0.01)])), geometry=keys, input="attenuation") as scan:
        np.testing.assert_array_equal(scan.geometry.vectors, geometry.vectors)
