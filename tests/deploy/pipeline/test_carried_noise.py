"""The noise that a method is told of is that of the corrected views."""

from contextlib import closing

import numpy as np
import pytest

from lfbp_core import load_geometry
from lfbp_deploy.options.groups import ScanOptions, options_from
from lfbp_deploy.pipeline.stacking import prepare_scan
from support import ball_scan

KEYS = {"kind": "parallel", "angles": {"count": 60}, "detector": {"shape": [64, 96], "pixel_size": 0.002}}
CORRECTIONS = {
    "none": {},
    "a strength": {"beam_hardening": 0.5},
    "a curve": {"beam_hardening": {"curve": [[0, 0], [1, 1.2], [2, 4], [3, 9]], "scatter": [[0.3, 0.02]]}},
    "phase retrieval": {"paganin": 150, "energy": 25, "distance": 30},
}


@pytest.mark.parametrize("name", CORRECTIONS)
def test_it_matches_the_difference_from_a_scan_without_noise(tmp_path, name):
    counts = 3000 * np.exp(-ball_scan(load_geometry(KEYS), radius=0.06, value=20))
    np.save(tmp_path / "clean.npy", counts)
    np.save(tmp_path / "noisy.npy", np.random.default_rng(0).poisson(counts))
    options = options_from({"geometry": KEYS, "air": 3000, **CORRECTIONS[name]}, ScanOptions)
    with (
        closing(prepare_scan([tmp_path / "clean.npy"], options)) as clean,
        closing(prepare_scan([tmp_path / "noisy.npy"], options)) as noisy,
    ):
        lines = clean.read(range(60))
        errors = noisy.read(range(60)) - lines
        noise = noisy.views.noise().noise
    behind = lines > 0.05 * lines.max()
    assert np.sqrt(noise.variance(lines[behind]).mean()) == pytest.approx(errors[behind].std(), rel=0.15)
