import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core import get_backend, load_geometry
from theory import error_parts, optimal_filter, spectral_gains


def _white(operator, noise):
    return operator @ operator.T + noise * np.eye(len(operator)), operator.T


@pytest.fixture(scope="module")
def operator():
    """A real scan of 36 voxels by 24 rays, so it has a null space."""
    keys = {"kind": "parallel", "angles": [5, 65, 125], "detector": {"shape": 8}, "volume": {"shape": [6, 6]}}
    geometry = load_geometry(keys)
    return np.stack(
        [get_backend("cpu").project(voxel.reshape(6, 6), geometry).ravel() for voxel in np.eye(36)], 1
    ).astype(float)


@given(st.integers(0, 10**6), st.floats(0.01, 2), st.floats(1e-3, 1))
def test_the_solver_and_the_spectral_gains_agree(seed, noise, penalty):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=rng.integers(2, 9, 2))
    left, values, _ = np.linalg.svd(matrix, full_matrices=False)
    expected = left * spectral_gains(values, noise, penalty) @ left.T
    np.testing.assert_allclose(optimal_filter(matrix, *_white(matrix, noise), penalty), expected, atol=1e-8)


def test_without_noise_or_penalty_the_filter_inverts():
    matrix = np.random.default_rng(0).normal(size=(4, 9))
    np.testing.assert_allclose(
        optimal_filter(matrix, *_white(matrix, 0), 0), np.linalg.inv(matrix @ matrix.T), atol=1e-9
    )


def test_the_three_parts_match_sampling(operator):
    rng, solution = np.random.default_rng(0), operator.T @ optimal_filter(operator, *_white(operator, 0.3), 0.05)
    x, noise = rng.normal(size=(36, 50_000)), np.sqrt(0.3) * rng.normal(size=(24, 50_000))
    seen = np.linalg.pinv(operator, 1e-10) @ operator @ x
    sampled = [
        np.square(part).sum(axis=0).mean() for part in (solution @ noise, solution @ operator @ x - seen, x - seen)
    ]
    parts = error_parts(operator, 0.3, 0.05)
    assert list(parts) == pytest.approx(sampled, rel=0.02)
    assert sum(parts) == pytest.approx(
        np.square(solution @ (operator @ x + noise) - x).sum(axis=0).mean(), rel=0.01
    )


def test_the_solution_minimises_the_loss_on_samples(operator):
    rng = np.random.default_rng(0)
    x = rng.random((36, 200))
    y = operator @ x + 0.2 * rng.normal(size=(24, 200))

    def loss(b):
        return np.square(operator.T @ b @ y - x).sum(axis=0).mean() + 0.1 * np.square(b).sum()

    best = optimal_filter(operator, y @ y.T / 200, x @ y.T / 200, 0.1)
    assert all(loss(best + step) > loss(best) < loss(best - step) for step in 1e-5 * rng.normal(size=(20, 24, 24)))


@pytest.mark.parametrize("penalty", [0.1, 1, 100])
def test_the_solution_moves_no_faster_than_the_distribution(operator, penalty):
    """Stretching white x by 1 + d is a Wasserstein-2 distance of d * sqrt(voxels)."""
    gram, start = operator @ operator.T, optimal_filter(operator, *_white(operator, 0.3), penalty)
    # The operator on the left of the equation is at least `penalty`, which bounds the change.
    constant = np.linalg.norm(gram - gram @ start @ gram) * 2.1 / 6
    rates = []
    for shift in (1e-1, 1e-2, 1e-3):
        moved = optimal_filter(
            operator, (1 + shift) ** 2 * gram + 0.3 * np.eye(24), (1 + shift) ** 2 * operator.T, penalty
        )
        rates.append(np.linalg.norm(moved - start) / (6 * shift))
    assert 0 < max(rates) <= constant / penalty
    assert max(rates) < 1.3 * min(rates)
