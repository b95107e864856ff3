import pytest

from lfbp_core import get_backend, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import nesterov
from support import ball_scan, distances, lopsided_keys, relative_error


@pytest.mark.parametrize("kind", ["fan", "elliptical", "cone", "tilt 30"])
def test_nesterov_approaches_the_object(kind):
    geometry = load_geometry(merge(lopsided_keys(kind, 0, 1.0), {"angles.count": 32}))
    views, radius = ball_scan(geometry, (3, -2, 0), 8), distances(geometry, (3, -2, 0))
    volume = nesterov(views, geometry, iterations=30, nonnegative=True)
    assert volume.min() == 0
    assert volume[radius < 5].mean() == pytest.approx(1, rel=0.05)
    assert relative_error(get_backend("cpu").project(volume, geometry), views) < 0.08
