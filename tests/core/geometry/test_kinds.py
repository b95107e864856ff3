import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from support import CONE, FAN, LAMINOGRAPHY


@pytest.mark.parametrize("tilt", [30, 60, -20])
def test_vectors_follow_the_stated_convention(tilt):
    geometry = load_geometry(
        merge(LAMINOGRAPHY, {"tilt": tilt, "angles": [25, 100], "detector.pixel_size": [2, 3]})
    )
    t, p = np.deg2rad([25, tilt])
    toward_source = np.array([np.cos(p) * np.sin(t), np.cos(p) * np.cos(t), -np.sin(p)])
    across, down = [np.cos(t), -np.sin(t), 0], [np.sin(p) * np.sin(t), np.sin(p) * np.cos(t), np.cos(p)]
    expected = [100 * toward_source, -100 * toward_source, 3 * np.array(across), 2 * np.array(down)]
    np.testing.assert_allclose(geometry.vectors[0].reshape(4, 3), expected, atol=1e-12)


def test_an_ellipse_has_its_first_distance_along_y():
    keys = {"kind": "elliptical", "source_origin": [45, 120], "source_detector": [90, 300], "angles": [0, 90, 30]}
    vectors = load_geometry({**FAN, **keys}).vectors
    np.testing.assert_allclose(vectors[:2, :6], [[0, 45, 0, 0, -45, 0], [120, 0, 0, -180, 0, 0]], atol=1e-9)
    np.testing.assert_allclose(np.cross(vectors[2, :3], vectors[2, 3:6]), 0, atol=1e-9)
    assert (vectors[2, 3] / 180) ** 2 + (vectors[2, 4] / 45) ** 2 == pytest.approx(1)


def test_the_central_ray_lands_on_the_stated_centre():
    geometry = load_geometry(merge(CONE, {"detector.center": [7.25, 18.5], "detector.roll": 3}))
    np.testing.assert_allclose(geometry.matrices[:, :2, 3], [[18.5, 7.25]] * 24)


def test_the_default_volume_is_what_the_detector_sees():
    volume = load_geometry({key: value for key, value in CONE.items() if key != "volume"}).volume
    assert volume.shape == (20, 32, 32)
    assert volume.voxel_size == pytest.approx((1, 1, 1))


def test_a_derived_geometry_survives_being_described():
    geometry = load_geometry(LAMINOGRAPHY).select_views(slice(1, None, 5))
    again = load_geometry(describe(geometry))
    np.testing.assert_array_equal(again.vectors, geometry.vectors)
    assert again.volume == geometry.volume


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"source_orign": 3}, "Did you mean 'source_origin'"),
        ({"kind": "kone"}, "Did you mean 'cone'"),
        ({"source_detector": 50}, "measured from the source"),
        ({"source_origin": -1}, "source_origin"),
        ({"source_origin": float("nan")}, "finite"),
        ({"detector.pixel_size": True}, "not true or false"),
        ({"angles": np.linspace(0, 6.2, 24).tolist()}, "looks like radians"),
        ({"angles": {"count": 24, "stop": 3.1416}}, "looks like radians"),
        ({"angles": {"count": 10**9}}, "200000"),
        ({"detector.shape": [60000, 60000]}, "limits"),
        ({"source_origin": 0.1, "source_detector": 0.2}, "same unit"),
        ({"volume.center": [900, 0, 0]}, "No view sees the volume"),
        ({"kind": "fan"}, "Use kind: cone"),
    ],
)
def test_a_wrong_geometry_is_refused_with_its_cause(changes, cause):
    with pytest.raises(LfbpError, match=cause):
        load_geometry(merge(CONE, changes))
