import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

from lfbp_core.model.primal_dual import Shrinkage
from lfbp_deploy.methods.iterative.proximal import Iterate, Prior, apply_prior
from lfbp_deploy.methods.iterative.shrinkage import Level, shrink
from lfbp_deploy.methods.iterative.variation import denoise
from lfbp_deploy.methods.workspace.blocks import blocks, least_block
from support import relative_error


def _noisy_ball(shape, sigma=0.1):
    places = np.indices(shape) - (np.reshape(shape, (-1,) + (1,) * len(shape)) - 1) / 2
    ball = 1 + np.clip(0.35 * max(shape) - np.linalg.norm(places, axis=0), 0, 1)
    return ball.astype(np.float32), (ball + np.random.default_rng(0).normal(0, sigma, shape)).astype(np.float32)


@pytest.mark.parametrize("shape", [(1, 24, 31), (9, 14, 17)])
def test_denoising_converges_to_scikit_images_total_variation(shape):
    noisy, field = _noisy_ball(shape)[1], np.zeros((2 + (shape[0] > 1), *shape), dtype=np.float32)
    for _ in range(100):
        found = denoise(noisy, field, 0.15)
    expected = denoise_tv_chambolle(noisy.squeeze().astype(float), 0.15, eps=1e-12, max_num_iter=12000)
    assert np.abs(found.squeeze() - expected).max() < 0.005


@pytest.mark.parametrize("shape", [(60, 71), (18, 27, 30)])
def test_shrinkage_removes_noise_and_keeps_edges_and_with_no_threshold_does_nothing(shape):
    ball, noisy = _noisy_ball(shape)
    kept, shrunk = (
        shrink(noisy, [Level(each * 0.6**at, 1, 0.5, 1.5, 0) for at in range(3)]) for each in (1e-4, 0.12)
    )
    assert relative_error(kept, noisy) < 0.01
    assert relative_error(shrunk, ball) < 0.4 * relative_error(noisy, ball)


@given(st.tuples(*[st.integers(1, 90)] * 3), st.integers(1, 12), st.integers(1, 50_000), st.integers(1, 8))
def test_blocks_cover_a_volume_once_and_keep_their_size(shape, reach, most, threads):
    covered = np.zeros(shape, dtype=int)
    for block in blocks(shape, reach, most, threads):
        covered[block.with_halo][block.within] += 1
        assert covered[block.with_halo].size <= max(most, least_block(shape, reach))
    assert (covered == 1).all()


def test_blocks_leave_no_seam():
    target = _noisy_ball((50, 52, 12))[1]
    shrinkage = Shrinkage(levels=(1, 0.6), depth_weight=1.3, twist_weight=0.5, sharpness=1.5, pull=0.2)
    prior, images = Prior(0.05, shrinkage, 0.1, 0.1), []
    for most in (target.size, 1):
        last, chosen = Iterate(target), blocks(target.shape, prior.reach, most)
        for _ in range(2):
            before, last = last, Iterate(np.empty_like(target), [np.empty_like(target) for _ in range(3)])
            change = sum(apply_prior(prior, target, before, *last, block).sum() for block in chosen)
        assert change == pytest.approx(np.square(last.image - before.image).sum(), rel=1e-4)
        images.append(last.image)
    assert len(chosen) == 16
    assert np.abs(images[0] - images[1]).max() < 1e-5
