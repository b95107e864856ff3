import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from support import CONE, ball_scan, brief_model, relative_error

WIDE = merge(CONE, {"detector.shape": [20, 40], "detector.center": 20.5})
del WIDE["volume"]


def _ball(geometry):
    return ball_scan(geometry, (1, -2, 1), 9, 0.05)


@pytest.fixture
def scan(tmp_path):
    np.save(tmp_path / "scan.npy", _ball(load_geometry(WIDE)))
    return tmp_path / "scan.npy"


@pytest.mark.parametrize(
    "keys", [WIDE, describe(load_geometry(WIDE).select_views(slice(None)))], ids=["cone", "vectors"]
)
@pytest.mark.parametrize("options", [{"crop": "3:17,5:-2"}, {"crop": np.s_[:, 4:], "bin": 2, "every": 2}])
def test_the_geometry_follows_the_crop(scan, keys, options):
    with open_scan(scan, geometry=keys, **options) as cropped:
        assert cropped.shape == ((24, 14, 33) if len(options) == 1 else (12, 10, 18))
        assert relative_error(cropped.read(), _ball(cropped.geometry)) < (1e-5 if len(options) == 1 else 0.06)


def test_the_centre_is_counted_before_the_crop_and_the_rows_choose_the_slices(scan):
    with open_scan(scan, geometry=merge(WIDE, {"detector.center": 3}), center=20.5, crop="12:16,3:") as cropped:
        assert cropped.geometry.matrices[0, 0, 3] == pytest.approx(17.5)
        np.testing.assert_allclose(cropped.geometry.volume.coordinates()[0], [2.5, 3.5, 4.5, 5.5])
    with pytest.raises(LfbpError, match="leaves nothing"):
        open_scan(scan, geometry=WIDE, crop="30:40")


@pytest.mark.parametrize(("trained", "given"), [(":,3:-1", None), (":,3:-1", ":,4:-3"), (None, "2:,4:-3")])
def test_a_model_remembers_its_crop_and_takes_another(scan, tmp_path, trained, given):
    model = brief_model(
        tmp_path, {"geometry": merge(WIDE, {"angles.count": 24})}, like=scan, crop=trained, skip=[3]
    )
    with open_scan(scan, model=model, crop=given) as cropped:
        assert cropped.shape[::2] == (24, 33 if given else 36)
        assert relative_error(cropped.read(), _ball(cropped.geometry)) < 1e-5
        volume = Reconstructor.load(model, geometry=cropped.geometry).reconstruct(cropped.read())
    assert volume[10, 16, 19] == pytest.approx(0.05, rel=0.3)
