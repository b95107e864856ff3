import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from lfbp_core import get_backend, load_geometry
from lfbp_deploy.methods.iterative.noise import measure_noise, sample_of


def _measured(views):
    views = views.astype(np.float32)
    return measure_noise(sample_of(views.__getitem__, views.shape))


def _porous(keys, radius):
    """Views of a grain that is half pores, each about two voxels wide."""
    geometry = load_geometry(keys)
    _, y, x = geometry.volume.coordinates()
    pores = gaussian_filter(np.random.default_rng(0).normal(size=geometry.volume.shape), 0.8) > 0
    views = get_backend("cpu").project((pores * (np.hypot(y[:, None], x) < radius)).astype(np.float32), geometry)
    return views.reshape(geometry.projection_shape) / views.max()


def test_pores_are_not_taken_for_noise_where_there_is_air():
    clean = _porous({"kind": "parallel", "angles": {"count": 45}, "detector": {"shape": 256, "pixel_size": 1}}, 90)
    noise = 0.002 * np.exp(clean / 2) * np.random.default_rng(1).normal(size=clean.shape)
    assert np.diff(clean[..., 60:200], 2).std() > 8 * np.diff(noise, 2).std()
    found = _measured(clean + noise)
    assert np.sqrt(found.variance(clean[..., 60:200]).mean()) == pytest.approx(noise[..., 60:200].std(), rel=0.25)


def test_with_no_air_texture_is_told_by_what_carries_over_to_the_next_view():
    keys = {"kind": "parallel", "angles": {"count": 400, "stop": 20}, "detector": {"shape": 200, "pixel_size": 1}}
    clean = _porous({**keys, "volume": {"shape": [260, 260]}}, 130)
    found = _measured(clean + np.random.default_rng(1).normal(0, 0.004, clean.shape))
    assert np.diff(clean, 2).std() / np.sqrt(6) > 0.01
    assert np.sqrt(found.variance(clean).mean()) == pytest.approx(0.004, rel=0.3)


def test_a_rim_of_air_that_is_a_few_pixels_wide_is_enough():
    clean = _porous({"kind": "parallel", "angles": {"count": 45}, "detector": {"shape": 256, "pixel_size": 1}}, 125)
    found = _measured(clean + np.random.default_rng(1).normal(0, 0.0005, clean.shape))
    assert np.diff(clean, 2).std() / np.sqrt(6) > 0.01
    assert 0.0004 < found.sigma < 0.001


def test_air_that_was_clipped_to_zero_does_not_hide_the_noise():
    x = np.linspace(-1, 1, 300)
    clean = np.tile(np.sqrt(np.maximum(0.5 - x**2, 0)), (20, 1, 1))
    found = _measured((clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)) * (clean > 0))
    assert np.sqrt(found.variance(0.6)) == pytest.approx(0.01, rel=0.2)


@pytest.mark.parametrize("shape", [(1, 1, 40), (2, 1, 16), (3, 17, 17), (5, 2, 4), (7, 300, 64)])
@pytest.mark.parametrize("sigma", [0, 0.1])
def test_any_scan_gives_an_answer(shape, sigma):
    found = _measured(1 + np.random.default_rng(0).normal(0, sigma, shape))
    assert 0 <= np.sqrt(found.variance(1.0)) <= 1.5 * sigma
