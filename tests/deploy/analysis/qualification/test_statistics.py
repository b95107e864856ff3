"""The statistics of `lfbp qualify`, against SciPy and against cases whose answer is known."""

import numpy as np
import pytest
from scipy import ndimage, optimize, special, stats

from lfbp_core import VolumeGrid
from lfbp_deploy.analysis.qualification.flaws import KINDS, Kind, Sites, volume_of
from lfbp_deploy.analysis.qualification.observer import frequency_at, read_flaws, transfer_function
from lfbp_deploy.analysis.qualification.pod import critical_deviate, fit_pod

SIZES = np.repeat(np.geomspace(1, 8, 8), 12)
PORE, CRACK = KINDS[:2]


def _hits(seed, a90=4.0, slope=4.0):
    return np.random.default_rng(seed).random(len(SIZES)) < special.expit(np.log(9) + slope * np.log(SIZES / a90))


@pytest.mark.parametrize("seed", range(5))
def test_a90_and_its_bound_agree_with_a_general_optimiser(seed):
    hits = _hits(seed)

    def deviance(line):
        return -2 * stats.bernoulli.logpmf(hits, special.expit(line[0] + line[1] * np.log(SIZES))).sum()

    def a90(line):
        return np.exp((special.logit(0.9) - line[0]) / line[1])

    best = optimize.minimize(deviance, [0, 1], method="Nelder-Mead", options={"xatol": 1e-6})
    inside = {"type": "ineq", "fun": lambda line: best.fun + critical_deviate(len(hits)) ** 2 - deviance(line)}
    bound = optimize.minimize(
        lambda line: -np.log(a90(line)), best.x, method="SLSQP", bounds=[(-30, 30), (1, 30)], constraints=inside
    )
    found = fit_pod(SIZES, hits)
    assert (found.a90, found.a90_95) == pytest.approx((a90(best.x), a90(bound.x)), rel=0.005)
    assert found.curve(SIZES) == pytest.approx(special.expit(best.x[0] + best.x[1] * np.log(SIZES)), abs=0.01)


@pytest.mark.parametrize("each", [3, 12])
def test_the_bound_covers_the_true_a90_in_95_of_100_studies(each):
    rng = np.random.default_rng(1)
    sizes = np.repeat(np.geomspace(1, 8, 8), each)
    covered = []
    for a90, slope in rng.uniform((2, 2), (6, 8), (200, 2)):
        hits = rng.random(len(sizes)) < special.expit(np.log(9) + slope * np.log(sizes / a90))
        covered.append((fit_pod(sizes, hits).a90_95 or np.inf) >= a90)
    assert 0.94 < np.mean(covered) < 1


def test_a90_is_sensible_when_all_or_none_or_only_the_larger_flaws_are_found():
    assert fit_pod(SIZES, SIZES < 0)[:2] == (None, None)
    assert fit_pod(SIZES, SIZES > 0).a90 == pytest.approx(1)
    sharp = fit_pod(SIZES, SIZES > 3)
    assert SIZES[SIZES < 3].max() < sharp.a90 <= sharp.a90_95 < 1.2 * SIZES[SIZES > 3].min()


def _even_material(shape):
    return Sites(np.argwhere(np.ones(shape)), np.ones(shape, np.float32), VolumeGrid(shape, (1, 1, 1)))


@pytest.mark.parametrize(
    ("shape", "kind", "size", "volume"),
    [
        ((24, 40, 40), PORE, 5, np.pi / 6 * 125),
        ((24, 40, 40), PORE, 0.5, np.pi / 6 / 8),
        ((24, 40, 40), CRACK, 0.1, 0.1 * np.pi * 16),
        ((24, 40, 40), CRACK, 2, 2 * np.pi * 16),
        ((1, 90, 90), PORE, 4, np.pi * 4),
        ((1, 90, 90), CRACK, 0.2, 0.2 * 8),
    ],
)
def test_flaws_have_their_stated_volume_and_never_touch(shape, kind, size, volume):
    rounds = _even_material(shape).arrange([(kind, size)] * 20, 20, np.random.default_rng(0))
    assert np.mean([-flaw.change.sum() for each in rounds for flaw in each]) == pytest.approx(volume, rel=0.15)
    for flaws in rounds:
        taken = np.zeros(shape)
        for flaw in flaws:
            taken[flaw.region] += 1
        assert taken.max() == 1


def test_in_white_noise_the_observer_gives_the_textbook_figures():
    sites, rng, sigma = _even_material((1, 600, 600)), np.random.default_rng(0), 0.05
    (flaws,) = sites.arrange([(Kind("faint", -0.12, (3, 3)), 3.0)] * 600, 1, rng)
    untouched = rng.normal(1, sigma, sites.grid.shape).astype(np.float32)
    flawed = untouched + 0.5 * volume_of(flaws, sites.grid)
    found = read_flaws(flaws, [flawed[flaw.region] for flaw in flaws], untouched, sites)
    expected = np.mean([0.5 * np.linalg.norm(flaw.change - flaw.change.mean()) / sigma for flaw in flaws])
    assert found.contrast == pytest.approx(0.5, abs=1e-3)
    assert found.detectability.mean() == pytest.approx(expected, rel=0.02)
    assert found.hits.mean() == pytest.approx(stats.norm.cdf(expected - 3), abs=0.06)
    assert found.false_calls.mean() == pytest.approx(stats.norm.sf(3), rel=0.3)


def test_the_mtf_of_a_gaussian_blur_is_that_gaussian():
    sites, width = _even_material((1, 200, 200)), 1.1
    (flaws,) = sites.arrange([(PORE, size) for size in np.linspace(5, 8, 16)], 1, np.random.default_rng(0))
    shown = ndimage.gaussian_filter(volume_of(flaws, sites.grid), (0, width, width))
    curve = transfer_function(flaws, [shown[flaw.region] for flaw in flaws])
    assert frequency_at(*curve, 0.5) == pytest.approx(np.sqrt(np.log(2) / 2) / (np.pi * width), rel=0.05)
    assert frequency_at(curve[0], np.ones(17), 0.5) is None
