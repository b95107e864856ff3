"""Objects that reach past the volume, from exact line integrals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.reference import voxel_centers
from lfbp_core.truncation.detection import Truncation, half_sizes
from lfbp_core.truncation.padding import padded_grid, truncation_of
from lfbp_deploy import nesterov
from lfbp_train.data.shapes import line_integrals, upright
from support import CONE, FAN, LAMINOGRAPHY, ball_scan, distances, relative_error

ROOMY = {key: value for key, value in CONE.items() if key != "volume"}
DEFAULT_FAN = {key: value for key, value in FAN.items() if key != "volume"}


def _views(geometry, *half_sizes, center=(0, 0, 0), form="cylinder"):
    views = line_integrals([upright(form, center, half_sizes, 0.1)], geometry)
    return views + np.random.default_rng(0).normal(0, 0.02 * views.max(), views.shape).astype(np.float32)


@pytest.mark.parametrize(
    ("keys", "half_sizes", "expected"),
    [
        (FAN, (15, 15, 99), Truncation()),
        (FAN, (19, 19, 99), Truncation(lateral=True)),
        (DEFAULT_FAN, (23, 23, 99), Truncation()),
        (DEFAULT_FAN, (48, 48, 99), Truncation(lateral=True)),
        (DEFAULT_FAN, (40, 8, 99), Truncation(lateral=True)),
        (merge(FAN, {"volume.shape": [100, 100]}), (40, 40, 99), Truncation()),
        ({"kind": "parallel", "angles": {"count": 9}, "detector": {"shape": [2, 32]}}, (12, 12, 99), Truncation()),
        (CONE, (11, 11, 6), Truncation()),
        (CONE, (11, 11, 40), Truncation(axial=True)),
        (ROOMY, (12, 12, 10), Truncation()),
        ({**ROOMY, "kind": "laminography", "tilt": 45}, (13, 13, 10), Truncation()),
        ({**ROOMY, "kind": "laminography", "tilt": 45}, (90, 90, 4), Truncation(lateral=True)),
        (ROOMY, (12, 12, 40), Truncation(axial=True)),
        (ROOMY, (30, 30, 40), Truncation(lateral=True, axial=True)),
        (LAMINOGRAPHY, (10, 10, 3), Truncation()),
        (LAMINOGRAPHY, (14, 14, 3), Truncation(lateral=True)),
        (merge(LAMINOGRAPHY, {"volume.shape": [6, 40, 40]}), (90, 90, 3), Truncation(lateral=True)),
    ],
)
def test_the_scan_shows_whether_the_object_overhangs(keys, half_sizes, expected):
    geometry = load_geometry(keys)
    assert truncation_of(geometry, _views(geometry, *half_sizes).__getitem__) == expected


def test_a_poor_flat_field_is_no_overhang():
    geometry = load_geometry(CONE)
    views = _views(geometry, 9, 9, 5)
    assert not truncation_of(geometry, (views + 0.03 * views.max()).__getitem__)


@given(st.integers(0, 10**6), st.booleans())
def test_no_ray_that_the_mask_keeps_meets_matter_past_the_halo(seed, plate):
    rng = np.random.default_rng(seed)
    changes = {
        "angles": {"count": 5, "start": rng.uniform(0, 90)},
        "detector.shape": [60, 64],
        "detector.roll": rng.uniform(-5, 5),
        "volume.center": rng.uniform(-2, 2, 3),
    }
    keys = merge(LAMINOGRAPHY, {"tilt": rng.uniform(35, 65) * rng.choice([-1, 1])}) if plate else CONE
    geometry = load_geometry(merge(keys, changes))
    padded = padded_grid(geometry, Truncation(lateral=plate, axial=not plate))
    center, halves = padded.geometry.volume.center[::-1], half_sizes(padded.geometry.volume)
    form, endless = ("box", (3, 3, 1)) if plate else ("cylinder", (1, 1, 5))
    cut, whole = (line_integrals([upright(form, center, halves * each, 1)], geometry) for each in (1, endless))
    weights = padded.mask.stacked()
    assert (weights * (whole - cut)).max() < 0.02 * whole.max()
    crossing = line_integrals(
        [upright("ellipsoid", geometry.volume.center[::-1], half_sizes(geometry.volume), 1)], geometry
    )
    assert weights[crossing > 0].mean() > 0.95


@pytest.mark.parametrize(
    ("keys", "half_sizes", "center", "form"),
    [
        (merge(LAMINOGRAPHY, {"detector.shape": [40, 48]}), (90, 90, 3), (0, 0, 0), "box"),
        (merge(CONE, {"detector.shape": [40, 32]}), (11, 11, 60), (0, 0, 0), "cylinder"),
        (merge(FAN, {"volume.shape": [14, 14]}), (20, 16, 99), (2, 0, 0), "cylinder"),
        (DEFAULT_FAN, (46, 46, 99), (0, 0, 0), "cylinder"),
        (DEFAULT_FAN, (42, 42, 99), (9, -6, 0), "cylinder"),
    ],
    ids=["wide plate", "long part", "region of interest", "twice the view", "off the axis"],
)
def test_nesterov_gives_an_overhanging_object_its_grey_value(keys, half_sizes, center, form):
    geometry = load_geometry(keys)
    volume = nesterov(line_integrals([upright(form, center, half_sizes, 0.1)], geometry), geometry)
    reach = {"box": 10, "cylinder": min(half_sizes[0] - 2.5, 22)}[form]
    inside = np.linalg.norm(voxel_centers(geometry)[..., :2], axis=-1) < reach
    local_means = uniform_filter(volume, (1, 3, 3))  # least squares leaves a fine ripple in any object
    assert relative_error(local_means[inside], np.full(inside.sum(), 0.1)) < 0.06


def test_an_orbit_about_another_axis_is_warned_of_only_if_its_object_overhangs(caplog):
    vectors = load_geometry(CONE).vectors.reshape(-1, 4, 3)[:, :, [0, 2, 1]].reshape(-1, 12)
    geometry = load_geometry(
        {"kind": "vectors", "vectors": vectors, "detector": {"shape": [20, 32]}, "volume": {"shape": [24, 12, 24]}}
    )
    for radius in (5, 11):
        volume = nesterov(ball_scan(geometry, radius=radius), geometry)
        assert volume[distances(geometry) < 3].mean() == pytest.approx(1, rel=0.05)
        assert ("axis other than z" in caplog.text) == (radius > 6)
