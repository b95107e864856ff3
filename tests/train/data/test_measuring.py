import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy.methods.iterative.noise import sample_noise
from lfbp_train.data.measuring import blur_of, measure_specimen, noise_of
from support import CONE, ball_scan


@pytest.mark.parametrize("blur", [0, 0.6])
def test_noise_and_object_are_measured(blur):
    geometry = load_geometry(merge(CONE, {"detector": {"shape": [64, 200], "pixel_size": 0.3}}))
    clean = ball_scan(geometry, radius=11, value=1 / 11)
    noise = gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), (0, 0, blur))
    noise /= noise.std()
    views = (clean + 0.02 * np.exp(clean / 2) * noise).astype(np.float32)
    found = noise_of(sample_noise(views.__getitem__, views.shape))
    assert found.sigma == pytest.approx(0.02, rel=0.15)
    assert found.growth == pytest.approx(1, abs=0.15)
    assert found.correlation == pytest.approx((0, np.mean(noise[..., 1:] * noise[..., :-1])), abs=0.06)
    assert blur_of(found) == (pytest.approx(blur, abs=0.06) if blur else None)
    specimen = measure_specimen(views, geometry, found)
    assert (specimen.radius, specimen.peak) == pytest.approx((11, 2), rel=0.05)
