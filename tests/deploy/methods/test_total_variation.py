import json

import h5py
import numpy as np
import pytest
import tifffile
from scipy.optimize import minimize

from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.projector import Projector
from lfbp_deploy import Reconstructor, total_variation
from lfbp_deploy.methods.classical import variation_method
from lfbp_deploy.methods.iterative.noise import measure_noise, sample_of
from lfbp_deploy.methods.iterative.preconditioner import Preconditioner
from lfbp_deploy.methods.iterative.scales import measure_scales
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from support import (
    CONE,
    FAN,
    LARGE_FAN,
    NOISY_CONE,
    ball_scan,
    cluttered_scan,
    distances,
    lopsided_keys,
    noisy_block,
    relative_error,
    write_yaml,
)

_SPARSE = merge(LARGE_FAN, {"angles.count": 30})


def _noisy(views, share=0.02):
    return (views + np.random.default_rng(0).normal(0, share * views.max(), views.shape)).astype(np.float32)


def test_it_converges_to_the_minimum_that_scipy_finds():
    geometry = load_geometry(merge(FAN, {"angles.count": 12, "detector.shape": 24, "volume.shape": [16, 16]}))
    views, projector = _noisy(cluttered_scan(geometry, 5.5)), Projector(get_backend("cpu"), geometry)
    matrix = (
        projector.forward(np.eye(256, dtype=np.float32).reshape(256, 1, 16, 16)).reshape(256, -1).T.astype(float)
    )
    sample, steps = (
        sample_of(views.__getitem__, views.shape),
        np.vstack([np.diff(np.eye(16), axis=0), np.zeros(16)]),
    )
    weight = measure_scales(sample, measure_noise(sample), geometry).weight * Preconditioner(geometry).eigenvalue
    slopes = np.stack([np.kron(steps, np.eye(16)), np.kron(np.eye(16), steps)])

    def cost(image):
        residual, lengths = matrix @ image - views.ravel(), np.sqrt(np.square(slopes @ image).sum(axis=0) + 1e-10)
        gradient = matrix.T @ residual + weight * np.einsum("aij,ai->j", slopes, slopes @ image / lengths)
        return residual @ residual / 2 + weight * lengths.sum(), gradient

    best = minimize(
        cost, np.zeros(256), jac=True, bounds=[(0, None)] * 256, options={"ftol": 1e-14, "maxiter": 3000}
    )
    assert relative_error(total_variation(views, geometry, iterations=300).ravel(), best.x) < 0.005
    assert relative_error(total_variation(views, geometry).ravel(), best.x) < 0.05


@pytest.mark.parametrize("kind", ["parallel", "fan", "elliptical", "stack", "cone", "tilt30", "flat30"])
def test_a_ball_has_its_true_value_in_any_geometry_and_unit(kind):
    geometry = load_geometry(merge(lopsided_keys(kind, 1, 1e-3), {"angles.count": 24}))
    image = total_variation(_noisy(ball_scan(geometry, radius=8e-3, value=300), 0.01), geometry)
    assert image.min() >= 0
    assert image[distances(geometry) < 5e-3].mean() == pytest.approx(300, rel=0.05)
    assert image[distances(geometry) > 12e-3].mean() < 3


@pytest.mark.parametrize(
    "changes",
    [
        {"detector.roll": 40},
        {"angles": [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 45, 90, 135, 200, 250, 300]},
        {"source_origin": 22, "source_detector": 44},
        {"volume": {"shape": [6, 10, 10], "voxel_size": 2.4}},
        {"volume": {"shape": [28, 40, 40], "voxel_size": 0.4}},
        {"detector.center": [9.5, 3]},
    ],
)
def test_it_stays_stable_where_its_step_is_hard_to_guess(changes):
    geometry = load_geometry(merge(CONE, changes))
    views = _noisy(ball_scan(geometry, radius=4.5), 0.01)
    image = total_variation(views, geometry)
    assert image.sum() * np.prod(geometry.volume.voxel_size) == pytest.approx(4 / 3 * np.pi * 4.5**3, rel=0.12)
    assert relative_error(image, total_variation(views, geometry, iterations=150)) < 0.1


def test_a_step_that_is_far_too_long_is_shortened(monkeypatch):
    geometry = load_geometry(FAN)
    views = _noisy(cluttered_scan(geometry, 11))
    expected = total_variation(views, geometry)
    monkeypatch.setattr("lfbp_deploy.methods.iterative.preconditioner._USUAL_EXCESS", 0.15)
    assert relative_error(total_variation(views, geometry, strength=10), expected) < 0.03


@pytest.mark.parametrize("noise", [0.002, 0.02, 0.1])
def test_the_weight_follows_the_noise(noise):
    geometry, rng = load_geometry(_SPARSE), np.random.default_rng(3)
    shapes = [upright("box", (3, -2, 0), (50, 40, 99), 0.02, 0.5)]
    shapes += [upright("cylinder", (*rng.uniform(-25, 25, 2), 0), (size, size, 99), 0.015) for size in range(2, 12)]
    views, truth = _noisy(line_integrals(shapes, geometry), noise), voxelise(shapes, geometry.volume)
    errors = [relative_error(total_variation(views, geometry, strength=each), truth) ** 2 for each in (1, 0.4, 2.5)]
    assert errors[0] < 1.25 * min(errors)
    assert (
        errors[0] < 0.2 * relative_error(Reconstructor.classical(geometry, "hann").reconstruct(views), truth) ** 2
    )


def test_an_empty_scan_gives_an_empty_volume():
    assert not total_variation(np.zeros((40, 48)), FAN).any()


@pytest.mark.parametrize(("shift", "explained"), [(0, True), (4, False)])
def test_a_wrong_axis_is_reported(lfbp, tmp_path, shift, explained):
    balls = (((0, 0, 0), 55), ((25, -14, 0), 18), ((-20, 12, 0), 12), ((-5, -35, 0), 9))
    views = _noisy(sum(ball_scan(load_geometry(_SPARSE), *ball, 0.01) for ball in balls), 0.005)
    np.save(tmp_path / "scan.npy", np.roll(views, shift, axis=2))
    geometry = write_yaml(tmp_path / "geometry.yaml", _SPARSE)
    flags = ["--geometry", geometry, "--trust-geometry", "--method", "TV"]
    said = lfbp("reconstruct", tmp_path / "scan.npy", *flags, "-o", tmp_path / "v.h5")
    assert ("The image explains the scan" if explained else "Warning: The image does not explain") in said.err
    with h5py.File(tmp_path / "v.h5") as file:
        provenance = json.loads(file["volume"].attrs["provenance"])
    assert (provenance["method"], provenance["strength"]) == ("tv", 1)
    assert provenance["trust"]["explains_scan"] is explained
    assert provenance["trust"]["noise"] == pytest.approx(0.005 * views.max() / (4 * np.pi) ** 0.25, rel=0.25)


def test_coarse_voxels_raise_no_false_alarm(caplog):
    geometry = load_geometry(merge(_SPARSE, {"volume": {"shape": [40, 40], "voxel_size": 4}}))
    total_variation(_noisy(cluttered_scan(geometry, 60), 0.002), geometry)
    assert "does not explain" not in caplog.text
    total_variation(np.roll(_noisy(cluttered_scan(geometry, 60), 0.002), 12, axis=2), geometry)
    assert "does not explain" in caplog.text


def test_bad_choices_are_refused(lfbp, tmp_path):
    command = ("reconstruct", tmp_path / "scan.npy", "-o", tmp_path / "out.npy")
    lfbp(*command, "--strength", 2, refused="--method tv")
    lfbp(*command, "--method", "tv", "--filter", "hann", refused="Choose one")
    lfbp(*command, "--method", "tv", "--iterations", 0, refused="1 or more")
    for strength in ("0", "-1", "nan", "inf"):
        lfbp(*command, "--method", "tv", "--strength", strength, refused="positive factor")
    with pytest.raises(LfbpError, match="NaN"):
        total_variation(np.full((40, 48), np.nan), FAN)


def test_on_a_real_scan_it_leaves_a_fraction_of_the_error_of_fbp(data):
    geometry = load_geometry(data / "helsinki/geometry.yaml").select_views(slice(None, None, 16))
    views, reference = (tifffile.imread(data / f"helsinki/ta_{name}.tif") for name in ("sinogram", "reference"))
    seen = distances(geometry)[0] < 37
    images = (
        total_variation(views[::16], geometry),
        Reconstructor.classical(geometry, "hann").reconstruct(views[::16]),
    )
    errors = [relative_error(image[seen], reference[seen]) ** 2 for image in images]
    assert errors[0] < 0.15 * errors[1]


_MANY = merge(NOISY_CONE, {"angles.count": 140, "detector.shape": [12, 72], "volume.shape": [12, 62, 62]})


@pytest.mark.parametrize(
    "changes", [{}, {"angles.stop": 220}, {"detector.center": [5.5, 12], "detector.shape": [12, 50]}], ids=str
)
def test_many_views_converge_early_to_what_a_start_from_zero_gives(changes):
    geometry = load_geometry(merge(_MANY, changes))
    views, _ = noisy_block(geometry, 1000)
    truth = voxelise(
        [
            upright("box", (0, 0, 0), (20.46, 18.6, 500), 0.03, np.deg2rad(20)),
            upright("box", (9.3, 0, 0), (3, 4, 500), -0.03, np.deg2rad(50)),
        ],
        geometry.volume,
    )
    quick, slow = variation_method(geometry), variation_method(geometry, from_zero=True)
    errors = [np.square(each.run(views) - truth).mean() for each in (quick, slow)]
    assert errors[0] < 1.03 * errors[1] < 0.03 * truth.var()
    assert quick.provenance()["iterations"] < 20
    assert slow.provenance()["iterations"] == 40


def test_a_count_that_is_given_is_taken_in_full_and_repeats_the_image():
    geometry = load_geometry(_MANY)
    views, method, longer = (
        noisy_block(geometry)[0],
        variation_method(geometry),
        variation_method(geometry, iterations=30),
    )
    image = method.run(views)
    np.testing.assert_array_equal(total_variation(views, geometry, iterations=method.iterations), image)
    assert relative_error(longer.run(views), image) < 0.01
    assert longer.iterations == 30


def test_a_thin_scan_is_padded_only_as_far_as_its_rays_go():
    geometry = load_geometry(merge(_MANY, {"source_origin": 120, "source_detector": 240}))
    padded = variation_method(geometry).padded_grid(noisy_block(geometry)[0].__getitem__)
    assert padded.geometry.volume.shape[0] == 16  # 31 voxels behind the axis, the top ray is at 6 * 151 / 120
