import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lfbp_deploy
from lfbp_core import LfbpError, get_backend, load_geometry
from lfbp_core.conformance import check_backend
from lfbp_core.geometry.keys import merge
from lfbp_core.operators import reference
from lfbp_cpu._gridding import GriddingBackend
from lfbp_deploy import Reconstructor
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from support import FAN, relative_error

_STACK = {"kind": "parallel", "angles": {"count": 200, "stop": 180}, "detector": {"shape": [3, 128]}}


@given(st.integers(0, 10**6))
def test_it_matches_the_definition_on_any_grid_and_at_any_angles(seed):
    rng = np.random.default_rng(seed)
    rows, columns = int(rng.integers(1, 6)), int(rng.integers(40, 90))
    volume = {
        "shape": [rows, *rng.integers(20, 70, 2).tolist()],
        "voxel_size": [1, *rng.uniform(0.5, 3, 2).tolist()],
    }
    keys = {"kind": "parallel", "angles": rng.uniform(0, 360, 9).tolist()}
    keys["detector"] = {"shape": [rows, columns], "center": rng.uniform(0.3, 0.7) * columns}
    geometry = load_geometry({**keys, "volume": {**volume, "center": [0, *rng.normal(0, 5, 2).tolist()]}})
    waves = np.sin(np.arange(columns) * 0.4 + rng.uniform(0, 7, (9, rows, 1)))
    views = (np.hanning(columns) * waves).astype(np.float32)
    found = get_backend("gridding").backproject(views, geometry)
    assert relative_error(found, reference.backproject(views, geometry)) < 0.015


def test_it_keeps_a_thin_crack():
    geometry, crack = load_geometry(_STACK), [upright("box", (9, 4, 0), (20, 0.5, 99), 1, 0.4)]
    views, truth = line_integrals(crack, geometry), voxelise(crack, geometry.volume)
    exact, gridded = (
        (Reconstructor.classical(geometry, backend=name).reconstruct(views) * truth).sum()
        for name in ("cpu", "gridding")
    )
    assert gridded == pytest.approx(exact, rel=0.02)


def test_it_is_used_only_when_asked_for_and_only_where_it_applies():
    assert get_backend("auto", _STACK).name != "gridding"
    assert check_backend("gridding", tolerance=0.01) == ["2D parallel"]
    for keys in (FAN, merge(_STACK, {"detector.roll": 1})):
        with pytest.raises(LfbpError, match="parallel beam with no tilt or roll"):
            get_backend("gridding", keys)


def test_a_scan_that_does_not_fit_comes_in_slabs_with_all_their_views(tmp_path, monkeypatch):
    monkeypatch.setenv("LFBP_THREADS", "2")
    keys, counts, add = merge(_STACK, {"detector.shape": [120, 128]}), [], GriddingBackend.add_backprojection
    views = line_integrals([upright("ellipsoid", (9, 4, 3), (40, 30, 50), 1)], load_geometry(keys))
    np.save(tmp_path / "scan.npy", views)
    whole = Reconstructor.classical(keys, backend="gridding").reconstruct(views)
    monkeypatch.setattr(
        GriddingBackend, "add_backprojection", lambda *given: (counts.append(given[2].views), add(*given))
    )
    options = {"geometry": keys, "input": "attenuation", "backend": "gridding", "memory": "25MB"}
    lfbp_deploy.reconstruct(tmp_path / "scan.npy", tmp_path / "volume.npy", **options)
    assert len(counts) > 1
    assert set(counts) == {200}
    assert relative_error(np.load(tmp_path / "volume.npy"), whole) < 1e-3
