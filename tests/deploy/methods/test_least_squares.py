import numpy as np
import pytest

from lfbp_core import get_backend, load_geometry
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_deploy import nesterov
from support import ball_scan, distances, relative_error


def _keys(kind, odd, unit):
    is_2d = kind in ("parallel", "fan", "elliptical")
    pitch = np.array([0.9, 0.8]) * unit * (1 if kind in ("parallel", "stack") else 2)
    keys = {
        "kind": {"stack": "parallel", "vectors": "cone"}.get(kind, kind),
        "angles": {"count": 120, "start": 10, "stop": 370},
        "detector": {"shape": [52 + odd, 70 + odd], "pixel_size": pitch.tolist(), "center": [24.2, 36.7]},
        "volume": {"shape": [26 + odd, 32 + odd, 36 + odd], "voxel_size": unit},
    }
    if is_2d:
        keys = merge(
            keys, {"detector.shape": 70 + odd, "detector.center": 36.7, "volume.shape": [32 + odd, 36 + odd]}
        )
    if kind == "elliptical":
        keys |= {"source_origin": [90 * unit, 200 * unit], "source_detector": [180 * unit, 420 * unit]}
    elif keys["kind"] != "parallel":
        keys |= {"source_origin": 120 * unit, "source_detector": 240 * unit}
    if kind[:4] in ("tilt", "flat"):
        keys |= {"kind": "laminography", "tilt": int(kind[-2:])}
    if kind[:4] == "flat":
        keys = merge(
            keys,
            {
                "detector.orientation": "flat",
                "detector.shape": [110 + odd, 70 + odd],
                "detector.center": [53.2, 36.7],
            },
        )
    return describe(load_geometry(keys).select_views(slice(None))) if kind == "vectors" else keys


@pytest.mark.parametrize("kind", ["fan", "elliptical", "cone", "tilt 30"])
def test_nesterov_approaches_the_object(kind):
    geometry = load_geometry(merge(_keys(kind, 0, 1.0), {"angles.count": 32}))
    views, radius = ball_scan(geometry, (3, -2, 0), 8), distances(geometry, (3, -2, 0))
    volume = nesterov(views, geometry, iterations=30, nonnegative=True)
    assert volume.min() == 0
    assert volume[radius < 5].mean() == pytest.approx(1, rel=0.05)
    assert relative_error(get_backend("cpu").project(volume, geometry), views) < 0.08
