"""What a run does with a value that the scan contradicts, by where that value came from."""

import numpy as np
import pytest
import tifffile

import lfbp_deploy
from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Previewer, Reconstructor, open_scan
from support import CONE, LARGE_FAN, box_scan, brief_model, cluttered_scan, relative_error, scanner_folder

KEYS = merge(LARGE_FAN, {"angles.count": 90, "detector.shape": 96, "volume.shape": [72, 72]})
TRUE = load_geometry(merge(KEYS, {"detector.center": 52.5, "angles.stop": -360}))
VIEWS = cluttered_scan(TRUE, 30).astype("f4")


@pytest.fixture
def scan(tmp_path):
    np.save(tmp_path / "scan.npy", VIEWS)
    return tmp_path / "scan.npy"


def _made(scan, name="v.tif", **options):
    path = lfbp_deploy.reconstruct(scan, scan.parent / name, **options)
    return tifffile.imread(path).squeeze(), lfbp_deploy.inspect(path)


def _error(image):
    return relative_error(image, Reconstructor.classical(TRUE).reconstruct(VIEWS).squeeze())


def test_a_files_values_give_way_and_both_are_recorded(scan):
    image, record = _made(scan, geometry=merge(KEYS, {"detector.center": 47}))
    assert _error(image) < 0.02
    assert record["warnings"] == []
    assert record["geometry_check"][0]["verdict"] == "confirmed"
    changes = {
        each["parameter"]: (each["stated"], each["measured"]) for each in record["geometry_check"][0]["changes"]
    }
    assert changes == {"detector.center": (47, pytest.approx(52.5, abs=0.1)), "direction": (1, -1)}
    np.testing.assert_array_equal(_made(scan, "again.tif", settings=scan.parent / "v.tif")[0], image)
    np.testing.assert_allclose(
        _made(scan, "stated.tif", geometry=record["geometry"], trust_geometry=True)[0], image, atol=1e-6
    )


def test_a_headers_axis_gives_way(tmp_path):
    true = load_geometry(merge(CONE, {"detector.center": 18}))
    with open_scan(scanner_folder(tmp_path / "part", cluttered_scan(true, 9))) as opened:
        assert opened.geometry.matrices[:, 0, 3] == pytest.approx(18, abs=0.1)


def test_a_models_axis_gives_way(scan, tmp_path):
    model = brief_model(tmp_path, {"geometry": merge(KEYS, {"angles.stop": -360})})
    with open_scan(scan, model=model) as opened:
        assert opened.geometry.matrices[:, 0, 3] == pytest.approx(52.5, abs=0.1)


@pytest.mark.parametrize(
    ("flags", "named"),
    [({"center": 49}, "column 52.5"), ({"set": {"angles.stop": 360}}, "direction of rotation is the opposite")],
)
def test_a_flag_is_never_overruled_but_refused(scan, flags, named):
    with pytest.raises(LfbpError, match=f"contradicts the flags.*{named}.*--trust-geometry"):
        _made(scan, geometry=KEYS, **flags)
    assert not (scan.parent / "v.tif").exists()


def test_a_flag_that_is_nearly_right_stays_as_it_is(scan):
    with open_scan(scan, geometry=KEYS, center=52) as opened:
        assert opened.geometry.matrices[:, 0, 3] == pytest.approx(52, abs=1e-6)


def test_trusted_and_previewed_geometries_are_used_as_they_are_stated(scan):
    image, record = _made(scan, geometry=KEYS, trust_geometry=True)
    assert relative_error(image, Reconstructor.classical(KEYS).reconstruct(VIEWS).squeeze()) < 1e-5
    assert record["geometry_check"] == [{"verdict": "not checked", "changes": []}]
    with Previewer(scan) as previews:
        assert relative_error(previews.slice(0, geometry=KEYS).image, image) < 1e-3


def test_a_scan_that_no_geometry_explains_is_refused(scan):
    np.save(scan, np.random.default_rng(0).permutation(VIEWS))
    with pytest.raises(LfbpError, match=r"No geometry explains the scan.*angles"):
        _made(scan, geometry=KEYS)


@pytest.mark.parametrize(("half", "is_wide"), [(25, False), (60, True)])
@pytest.mark.parametrize("air", [0, 0.4])
def test_a_part_that_is_wider_than_the_view_is_named(scan, half, is_wide, air):
    np.save(scan, box_scan(load_geometry(KEYS), (2, 1, 0), (half, 20, 99), 0.01) + air)
    with open_scan(scan, geometry=KEYS, input="attenuation") as opened:
        assert ("wider than the view" in str(opened.assumptions)) == is_wide
