from itertools import cycle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from lfbp_core import get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_train.data.dataset import Dataset
from lfbp_train.data.noise import add_noise
from lfbp_train.data.resemblance import most_alike
from lfbp_train.data.shapes import Shape, line_integrals, upright, voxelise
from lfbp_train.recipes.schema import Data, Recipe, Specimen
from support import CONE, FAN, LAMINOGRAPHY, ball_scan, relative_error


@pytest.mark.parametrize(
    "keys", [CONE, LAMINOGRAPHY, {"kind": "parallel", "angles": [0, 33, 90], "detector": CONE["detector"]}]
)
def test_a_ball_has_its_exact_chords(keys):
    geometry = load_geometry(keys)
    found = line_integrals([upright("ellipsoid", (2, -3, 1), (5, 5, 5), 0.7, turn=1)], geometry)
    halved = load_geometry(merge(keys, {"detector": {"shape": [40, 64], "pixel_size": 1.0}}))
    expected = ball_scan(halved, (2, -3, 1), 5, 0.7).reshape(-1, 20, 2, 32, 2).mean(axis=(2, 4))
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    ("form", "unit_volume"), [("ellipsoid", 4 / 3 * np.pi), ("cylinder", 2 * np.pi), ("box", 8)]
)
def test_voxels_and_line_integrals_show_the_same_tilted_shape(form, unit_volume):
    geometry = load_geometry(
        merge(
            CONE,
            {"detector": {"shape": [70, 70], "pixel_size": 1}, "volume": {"shape": [56] * 3, "voxel_size": 0.5}},
        )
    )
    shapes = [
        Shape(form, np.array([1.0, -2, 0.5]), Rotation.from_rotvec([0.4, 0.7, -0.3]).as_matrix() * (8, 5, 4), 2.0)
    ]
    volume = voxelise(shapes, geometry.volume)
    assert volume.sum() * 0.5**3 == pytest.approx(2 * unit_volume * 160, rel=0.005)
    assert relative_error(get_backend("cpu").project(volume, geometry), line_integrals(shapes, geometry)) < 0.08


@given(
    st.integers(0, 10**6),
    st.sampled_from(["parts", "mixed", "circles", "layers"]),
    st.sampled_from([FAN, CONE, LAMINOGRAPHY]),
)
def test_phantoms_are_never_negative_or_empty(seed, phantom, keys):
    recipe = Recipe(data={"phantom": phantom}, training={"seed": seed})
    projections, volume = Dataset(recipe, load_geometry(keys)).pair("training", seed % 3)
    assert min(projections.min(), volume.min()) > -1e-3
    assert projections.max() > 0
    assert phantom in ("parts", "mixed") or volume.max() < 1.001


@pytest.mark.parametrize(("phantom", "even"), [("mixed", True), ("layers", False)])
def test_only_layers_prefer_some_depths(phantom, even):
    keys = merge(
        LAMINOGRAPHY,
        {"angles.count": 2, "detector.shape": [2, 2], "volume": {"shape": [15, 40, 40], "voxel_size": 0.5}},
    )
    dataset = Dataset(Recipe(data={"phantom": phantom, "samples": 150}), load_geometry(keys))
    filled = sum(dataset.pair("training", index)[1].sum(axis=(1, 2)) for index in range(150 if even else 10))
    assert (filled.min() > 0.65 * filled.max()) == even


def test_the_splits_share_no_object():
    dataset = Dataset(Recipe(data={"samples": 8}), load_geometry(FAN))
    objects = [dataset.pair(split, index)[1].tobytes() for split in ("training", "test") for index in range(8)]
    assert len({*objects, dataset.pair("validation", 0)[1].tobytes()}) == 17


def test_noise_has_the_stated_strength():
    clean, rng = np.tile(np.float32([0, 4]), (200, 20, 10)), np.random.default_rng(0)
    assert (add_noise(clean, Data(snr_db=20), rng) - clean).std() == pytest.approx(np.sqrt(8) / 10, rel=0.02)
    poisson = add_noise(clean, Data(photons=1e4), rng) - clean  # the thickest part is given an attenuation of 2
    assert poisson[clean == 0].std() == pytest.approx(2 / 100, rel=0.02)
    assert poisson[clean == 4].std() == pytest.approx(2 * np.e / 100, rel=0.02)


def test_a_phantom_that_no_ray_crosses_is_never_the_most_alike():
    unseen, seen = ([upright("ellipsoid", (0, 0, z), (5, 5, 5), 1.0)] for z in (60, 0))
    draws = cycle([unseen, seen])
    assert most_alike(lambda: next(draws), Specimen(spectrum=(-9, -8)), load_geometry(CONE)) is seen


@pytest.mark.parametrize("keys", [{"filter": {"passes": 1}}, {"data": {"phantom": "circles"}}])
def test_the_views_of_a_thin_parallel_stack_match_its_volume(keys):
    geometry = load_geometry({"kind": "parallel", "angles": {"count": 9}, "detector": {"shape": [2, 96]}})
    dataset = Dataset(Recipe.model_validate(keys), geometry)
    for index in (index for index in range(8) if not dataset.truncation(index)):
        views, volume = dataset.pair("training", index)
        assert relative_error(views[0].sum(axis=1), volume.sum(axis=(1, 2))) < 0.02


def test_given_pairs_overhang_each_in_its_own_way(tmp_path):
    geometry = load_geometry(LAMINOGRAPHY)
    for index, half_width in enumerate((7, 60, 8, 70, 6, 80)):
        shapes = [upright("box", (0, 0, 0), (half_width, half_width, 2), 1)]
        np.save(tmp_path / f"{index}.projections.npy", line_integrals(shapes, geometry))
        np.save(tmp_path / f"{index}.volume.npy", voxelise(shapes, geometry.volume))
    dataset = Dataset(Recipe(data={"pairs": str(tmp_path)}), geometry)
    for index in range(dataset.count("training")):
        assert dataset.truncation(index).lateral == bool(dataset.pair("training", index)[1][3, 0, 0])
