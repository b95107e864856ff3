import numpy as np
import pytest
from PIL import Image

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from support import (
    FAN,
    LAMINOGRAPHY,
    ball_scan,
    stored_scan,
)


@pytest.mark.parametrize(
    ("keys", "flag", "values"),
    [(merge(FAN, {"detector.center": 24.5}), "--center", "21.5:30.5:3"), (LAMINOGRAPHY, "--tilt", "25:85:20")],
)
def test_a_sweep_is_sharpest_at_the_true_value(lfbp, tmp_path, keys, flag, values):
    scan = stored_scan(tmp_path, merge(keys, {"angles.count": 90}))
    np.save(scan[0], ball_scan(load_geometry(scan[2]), (7, 3, 0), 2))
    lfbp("sweep", *scan, flag, values, "--input", "attenuation", "-o", tmp_path / "sweep.png")
    sheet = np.array(Image.open(tmp_path / "sweep.png"), dtype=float)
    tiles = [tile[30:500, :500] for half in np.array_split(sheet, 2) for tile in np.array_split(half, 2, axis=1)]
    assert np.argmax([np.sort(tile.ravel())[-3000:].mean() for tile in tiles]) == 1
