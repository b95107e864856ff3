import codecs

import numpy as np
import pytest
import yaml

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import describe, merge
from support import CONE, FAN, LAMINOGRAPHY, write_yaml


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


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_files_load_as_windows_saves_them(tmp_path, encoding):
    text = "# Prüfteil, 40 µm\n" + yaml.safe_dump({**FAN, "angles": "angles.txt"}).upper().replace(
        "ANGLES.TXT", "angles.txt"
    )
    (tmp_path / "g.yaml").write_bytes(text.replace("2.0\n", "2e0\n").replace("\n", "\r\n").encode(encoding))
    (tmp_path / "angles.txt").write_bytes("".join(f"{9 * n}\r\n" for n in range(40)).encode(encoding))
    np.testing.assert_allclose(load_geometry(tmp_path / "g.yaml").vectors, load_geometry(FAN).vectors, atol=1e-9)


@pytest.mark.parametrize("first", ["0,0", "NaN", "n/a", "#DIV/0!", "about 0"])
def test_a_bad_first_angle_is_not_taken_for_a_title(tmp_path, first):
    (tmp_path / "angles.txt").write_text(f"{first}\n90\n181 # a comment\n")
    with pytest.raises(LfbpError, match=r"line 1.*decimal point"):
        load_geometry(write_yaml(tmp_path / "g.yaml", {**FAN, "angles": "angles.txt"}))


_BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 8}]\n" for n in range(9)
)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (_BOMB.encode(), "limits for YAML"),
        (b"kind: " + b"[" * 50 + b"]" * 50, "limits for YAML"),
        (b"kind: fan\nkind: cone\n", "given twice"),
        (b"kind: !!python/object/apply:os.getcwd []\n", "not valid YAML"),
        (b"detector:\n\tshape: 3\n", "not tabs"),
        (codecs.BOM_UTF16_LE + b"k\x00i", "cut short"),
        (b"", "key: value"),
    ],
    ids=["aliases", "nesting", "repeat", "tag", "tab", "short", "empty"],
)
def test_bad_yaml_is_refused(tmp_path, content, cause):
    (tmp_path / "g.yaml").write_bytes(content)
    with pytest.raises(LfbpError, match=cause):
        load_geometry(tmp_path / "g.yaml")
