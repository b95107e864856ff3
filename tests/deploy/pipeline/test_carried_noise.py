"""The noise that a method is told of suits the corrected views."""

from contextlib import closing

import numpy as np
import pytest

from lfbp_core import get_backend, load_geometry
from lfbp_deploy import reconstruct
from lfbp_deploy.options.groups import ScanOptions, options_from
from lfbp_deploy.pipeline.stacking import prepare_scan
from support import ball_scan

KEYS = {"kind": "parallel", "angles": {"count": 60}, "detector": {"shape": [64, 96], "pixel_size": 0.002}}
CORRECTIONS = {
    "none": {},
    "a strength": {"beam_hardening": 0.5},
    "a curve": {"beam_hardening": {"curve": [[0, 0], [1, 1.2], [2, 4], [3, 9]], "scatter": [[0.3, 0.02]]}},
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


def test_total_variation_keeps_the_pores_of_a_noisy_phase_contrast_scan(tmp_path):
    keys = {**KEYS, "angles": {"count": 100, "stop": 180}, "detector": {"shape": [24, 128], "pixel_size": 0.002}}
    z, y, x = np.ogrid[:24, :128, :128]
    part = np.repeat(np.hypot(y - 64, x - 64) < 50, 24, axis=0)
    pores = [(40, 50), (60, 85), (82, 45)]
    for row, column in pores:
        part &= (z - 12) ** 2 + (y - row) ** 2 + (x - column) ** 2 > 5
    beam = np.exp(-get_backend("cpu").project(np.float32(4) * part, load_geometry(keys)))
    # The transport of intensity, over 10 mm at 20 keV, for a ratio of 500.
    squares = np.fft.fftfreq(24, 0.002)[:, None] ** 2 + np.fft.fftfreq(128, 0.002) ** 2
    fringed = np.fft.ifft2(np.fft.fft2(beam) * (1 + np.pi * 6.2e-8 * 10 * 500 * squares)).real
    np.save(tmp_path / "scan.npy", np.random.default_rng(0).poisson(30 * fringed.clip(0.01)).astype(np.float32))
    options = {"geometry": keys, "air": 30, "keep_zingers": True, "paganin": 500, "energy": 20, "distance": 10}
    volume = np.load(reconstruct(tmp_path / "scan.npy", tmp_path / "v.npy", method="tv", **options))
    assert max(volume[12][pore] for pore in pores) < 0.3 * 4
