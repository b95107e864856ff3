"""Correction passes, judged through the runtime on objects that training never saw."""

from functools import cache

import numpy as np
import pytest

import lfbp_train
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, nesterov, reconstruct
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from support import FAN, LAMINOGRAPHY, ball_scan, brief_model, relative_error

KEYS = merge(LAMINOGRAPHY, {"detector.shape": [44, 56], "volume.shape": [10, 40, 40]})
GEOMETRY = load_geometry(KEYS)
PLATE = upright("box", (0, 0, 1), (14, 11, 3), 1.0, 0.3)


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    @cache
    def reconstructor(**options):
        folder = tmp_path_factory.mktemp("passes")
        recipe = {
            "geometry": KEYS,
            "data": {"snr_db": 35},
            "filter": options,
            "training": {"steps": 80, "batch": 1},
        }
        loaded = Reconstructor.load(lfbp_train.export(lfbp_train.train(recipe, folder / "run"), folder / "model"))
        loaded.folder = folder / "model"
        return loaded

    return reconstructor


def _image(reconstructor, *shapes):
    return reconstructor.reconstruct(line_integrals(shapes, GEOMETRY))


def test_the_edge_prior_finds_the_depth_of_a_wide_plate(trained):
    truth, views = voxelise([PLATE], GEOMETRY.volume), line_integrals([PLATE], GEOMETRY)
    rivals = [
        trained(passes=0).reconstruct(views),
        trained(passes=2, edge_prior=False).reconstruct(views),
        nesterov(views, GEOMETRY, nonnegative=True),
    ]
    error = np.square(trained(passes=2).reconstruct(views) - truth).mean()
    assert error < 0.6 * min(np.square(image - truth).mean() for image in rivals)


@pytest.mark.parametrize("value", [-1.0, -0.1])
def test_a_small_flaw_keeps_its_contrast_even_if_it_is_too_faint_to_count_as_an_edge(trained, value):
    flaw = upright("ellipsoid", (3.5, -2.5, 0.5), [1.5] * 3, value)
    true = voxelise([flaw], GEOMETRY.volume)
    found = _image(trained(passes=2), PLATE, flaw) - _image(trained(passes=2), PLATE)
    assert 0.7 < (found * true).sum() / (true * true).sum() < 1.2


def test_a_sound_plate_shows_no_flaw(trained):
    inside = _image(trained(passes=2), PLATE)[4:8, 14:26, 12:28]
    assert np.abs(inside - np.median(inside, axis=(1, 2), keepdims=True)).max() < 0.15


def test_the_image_scales_with_the_scan(trained):
    views = line_integrals([PLATE], GEOMETRY)
    image = trained(passes=2).reconstruct(views)
    assert relative_error(trained(passes=2).reconstruct(1e-3 * views), 1e-3 * image) < 1e-3
    assert not trained(passes=2).reconstruct(0 * views).any()


def test_passes_with_neither_prior_are_linear(trained):
    reconstructor = trained(passes=1, edge_prior=False, nonnegative=False)
    plate, ball = line_integrals([PLATE], GEOMETRY), ball_scan(GEOMETRY, (4, 0, 0), 3)
    separately = reconstructor.reconstruct(plate) - reconstructor.reconstruct(ball)
    assert relative_error(reconstructor.reconstruct(plate - ball), separately) < 1e-4


def _wide_plate():
    """Three times as wide as the view, with dense discs at two depths."""
    rng = np.random.default_rng(5)
    discs = [
        upright("cylinder", (*rng.uniform(-45, 45, 2), rng.choice([-2, 2])), (*[rng.uniform(1.5, 4)] * 2, 1), 2.0)
        for _ in range(120)
    ]
    return [upright("box", (0, 0, 0), (85, 85, 5), 0.3), *discs]


def test_passes_gain_on_a_plate_that_is_wider_than_the_view(trained):
    truth, views = voxelise(_wide_plate(), GEOMETRY.volume), line_integrals(_wide_plate(), GEOMETRY)
    with_passes, without = (np.square(trained(passes=n).reconstruct(views) - truth).mean() for n in (2, 0))
    assert with_passes < 0.6 * without
    assert with_passes < 0.3 * truth.var()


def test_a_few_slices_or_a_box_of_a_plate_look_as_in_the_whole(trained, tmp_path):
    views = line_integrals(_wide_plate(), GEOMETRY)
    whole, model = trained(passes=2).reconstruct(views), trained(passes=2).folder
    slices = Reconstructor.load(model, geometry={"volume": {"shape": [2, 40, 40], "center": [2, 0, 0]}})
    assert relative_error(slices.reconstruct(views), whole[6:8]) < 1e-4
    np.save(tmp_path / "scan.npy", views)
    box = np.s_[5:9, 8:24, 14:34]
    reconstruct(tmp_path / "scan.npy", tmp_path / "box.npy", input="attenuation", model=model, box=box)
    truth = voxelise(_wide_plate(), GEOMETRY.volume)[box]
    assert relative_error(np.load(tmp_path / "box.npy"), truth) < 1.3 * relative_error(whole[box], truth)


def test_passes_do_not_diverge_with_half_the_views(tmp_path):
    keys = merge(
        FAN,
        {
            "angles.count": 32,
            "detector.shape": 96,
            "detector.pixel_size": 1,
            "volume": {"shape": [80, 80], "voxel_size": 0.5},
        },
    )
    model = brief_model(
        tmp_path,
        {
            "geometry": keys,
            "data": {"samples": 8, "snr_db": 40},
            "filter": {"passes": 3},
            "training": {"steps": 60},
        },
    )
    half = load_geometry(merge(keys, {"angles.count": 16}))
    shapes = [upright("box", (1, 0, 0), (12, 9, 99), 1, 0.4), upright("cylinder", (4, 2, 0), (3, 3, 99), -1)]
    views, truth = line_integrals(shapes, half), voxelise(shapes, half.volume)
    learned, fixed = Reconstructor.load(model, geometry=half), Reconstructor.classical(half, "hann")
    assert relative_error(learned.reconstruct(views), truth) < 0.6 * relative_error(fixed.reconstruct(views), truth)
