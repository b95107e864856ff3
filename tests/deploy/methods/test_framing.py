"""Where the object is, as the iterative methods see it, and what users can say about that."""

import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.truncation.detection import Truncation
from lfbp_core.truncation.padding import truncation_of
from lfbp_deploy import total_variation
from lfbp_deploy.methods.iterative.noise import measure_noise, sample_of
from lfbp_deploy.methods.iterative.scales import measure_scales
from support import CONE, FAN, LAMINOGRAPHY, ball_scan, box_scan, cluttered_scan, relative_error, write_yaml

TALL = {"kind": "parallel", "angles": {"count": 20, "stop": 180}, "detector": {"shape": [900, 128]}}


def _noisy(views, sigma=0.01):
    return (views + np.random.default_rng(0).normal(0, sigma, views.shape)).astype(np.float32)


def _weight(views, geometry):
    sample = sample_of(views.__getitem__, views.shape)
    return measure_scales(sample, measure_noise(sample), geometry).weight


@pytest.mark.parametrize("row", [3, 300, 446, 890])
def test_a_thin_part_anywhere_on_a_tall_detector_sets_the_weight_as_if_it_were_alone(row):
    alone = load_geometry(merge(TALL, {"detector.shape": [24, 128]}))
    part, views = box_scan(alone, (5, 0, 0), (30, 20, 4), 0.02, 20), np.zeros((20, 900, 128))
    views[:, row : row + 8] = part[:, 8:16]
    assert _weight(_noisy(views), load_geometry(TALL)) == pytest.approx(_weight(_noisy(part), alone), rel=0.1)


def test_a_thin_part_that_is_wider_than_the_view_is_noticed():
    views = np.zeros((20, 900, 128), np.float32)
    views[:, 447:453] = ball_scan(load_geometry(merge(TALL, {"detector.shape": 128})), radius=100, value=0.01)
    assert truncation_of(load_geometry(TALL), _noisy(views).__getitem__) == Truncation(lateral=True)


def test_the_weight_changes_smoothly_with_the_number_of_slices():
    geometry = load_geometry(CONE)
    views = _noisy(cluttered_scan(geometry, 9), 0.1)
    weights = [_weight(views, geometry.with_volume(geometry.volume.slab(slice(depth)))) for depth in range(3, 12)]
    assert np.abs(np.diff(np.log(weights))).max() < 0.1


@pytest.fixture
def tv(lfbp, tmp_path):
    def run(keys, views, *flags):
        np.save(tmp_path / "scan.npy", views)
        scan = tmp_path / "scan.npy", "--input", "attenuation", "--geometry", write_yaml(tmp_path / "g.yaml", keys)
        said = lfbp("reconstruct", *scan, "--method", "tv", *flags, "--overwrite", "-o", tmp_path / "v.npy")
        return np.load(tmp_path / "v.npy"), said.err

    return run


@pytest.mark.parametrize(("text", "box"), [("20:22", np.s_[20:22]), ("3:9,8:16,10:", np.s_[3:9, 8:16, 10:])])
def test_a_box_is_that_part_of_the_whole(tv, text, box):
    keys = merge(CONE, {"angles.count": 16, "detector.shape": [48, 32], "volume.shape": [40, 24, 24]})
    geometry = load_geometry(keys)
    pins = sum(box_scan(geometry, (x, y, 0), (1, 1, 16), 0.3) for x, y in ((7, 5), (-8, -6)))
    views = _noisy(box_scan(geometry, (0, 0, 0), (9, 8, 17), 0.03) + pins + cluttered_scan(geometry, 8))
    boxed, said = tv(keys, views, "--box", text)
    assert "With --box" not in said
    assert relative_error(boxed, tv(keys, views)[0][box]) < 0.02


def test_the_verdicts_on_a_plate_and_on_truncation_are_named_and_can_be_overridden(tv):
    geometry = load_geometry(LAMINOGRAPHY)
    views = _noisy(box_scan(geometry, (0, 0, 0), (99, 99, 2), 0.05))
    said = tv(LAMINOGRAPHY, views, "--iterations", 2)[1]
    assert "--no-plate" in said and "--truncation" in said
    assert "--no-plate" not in tv(LAMINOGRAPHY, views, "--iterations", 2, "--no-plate")[1]
    assert "reaches past" not in tv(LAMINOGRAPHY, views, "--iterations", 2, "--truncation", "none")[1]
    assert "Warning: With --box" in tv(LAMINOGRAPHY, views, "--iterations", 2, "--box", ":,5:15")[1]
    inside = _noisy(cluttered_scan(load_geometry(FAN), 12))
    assert "1 x 48 x 48 voxels" in tv(FAN, inside, "--iterations", 2, "--truncation", "lateral")[1]
    with pytest.raises(LfbpError, match="run level"):
        total_variation(inside, FAN, plate=True)


@pytest.mark.parametrize(
    ("fault", "words"), [("metal", "behind dense parts"), ("fringes", "negative"), ("axis", ". Check the axis")]
)
def test_the_warning_on_consistency_names_the_likely_cause(caplog, fault, words):
    geometry = load_geometry(
        merge(FAN, {"detector": {"shape": 96, "pixel_size": 1}, "volume": {"shape": [80, 80], "voxel_size": 0.5}})
    )
    views = cluttered_scan(geometry, 16)
    if fault == "metal":
        views = np.minimum(views + sum(box_scan(geometry, (x, 2, 0), (3, 1, 9), 2) for x in (-8, 0.5, 8)), 5)
    elif fault == "fringes":
        views = views - 3 * np.gradient(np.gradient(views, axis=2), axis=2) - 0.1
    else:
        views = np.roll(views, 7, axis=2)
    total_variation(_noisy(views, 0.002), geometry)
    assert words in caplog.text
