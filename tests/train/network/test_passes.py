"""Correction passes, judged through the runtime on objects that training never saw."""

from functools import cache

import numpy as np
import pytest

import lfbp_train
from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, nesterov
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from support import LAMINOGRAPHY, ball_scan, relative_error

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
        return Reconstructor.load(lfbp_train.export(lfbp_train.train(recipe, folder / "run"), folder / "model"))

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


@pytest.mark.parametrize(("half_width", "warnings"), [(19, 0), (26, 2)])
def test_an_object_wider_than_the_volume_is_reported(trained, caplog, half_width, warnings):
    views = line_integrals([upright("cylinder", (0, 0, 0), (half_width, half_width, 3), 1.0)], GEOMETRY)
    trained(passes=0).reconstruct(views)
    trained(passes=2).reconstruct(views)
    nesterov(views, GEOMETRY, iterations=1)
    assert caplog.text.count("lies beside the volume") == warnings


def test_a_few_slices_of_a_tall_object_are_not_reported(caplog):
    keys = {
        "kind": "parallel",
        "angles": {"count": 9},
        "detector": {"shape": [12, 16]},
        "volume": {"shape": [2, 16, 16]},
    }
    geometry = load_geometry(keys)
    nesterov(ball_scan(geometry, radius=6), geometry, iterations=1)
    assert "beside the volume" not in caplog.text
