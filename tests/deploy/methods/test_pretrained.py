"""`--denoise`, with the network that comes with lfbp."""

import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_volume, qualify, reconstruct
from lfbp_deploy.methods.iterative.noise import Noise, sample_noise
from lfbp_deploy.methods.iterative.smoothing import smoothed
from lfbp_deploy.methods.pretrained import GRAPH, error_image
from support import (
    LAMINOGRAPHY,
    LARGE_FAN,
    NOISY_CONE,
    ball_scan,
    box_scan,
    distances,
    noisy_block,
    relative_error,
    write_yaml,
)

_STACK = {
    "kind": "parallel",
    "angles": {"count": 120, "start": 0, "stop": 180},
    "detector": {"shape": [12, 96], "pixel_size": 1},
}
_SCANS = {
    "cone": NOISY_CONE,
    "fan": LARGE_FAN,
    "parallel": _STACK,
    "three slices": merge(_STACK, {"detector.shape": [3, 96]}),
    "slices between rows": merge(_STACK, {"volume": {"shape": [11, 96, 96], "voxel_size": 1}}),
    "large voxels": merge(
        _STACK, {"detector.shape": [36, 192], "volume": {"shape": [12, 64, 64], "voxel_size": 3}}
    ),
    "small voxels": merge(_STACK, {"volume": {"shape": [12, 140, 140], "voxel_size": 0.6}}),
    "golden angles": merge(_STACK, {"angles": (np.arange(120) * 111.246 % 180).tolist()}),
}


def _fbp(geometry, views):
    return Reconstructor.classical(geometry).reconstruct(views)


def test_the_network_is_small():
    assert GRAPH.stat().st_size < 10**6


@pytest.mark.parametrize("blur", [0, 0.8])
@pytest.mark.parametrize("name", _SCANS)
def test_the_error_level_is_that_of_the_image_at_every_scale(name, blur):
    geometry = load_geometry(_SCANS[name])
    radius = 0.35 * geometry.volume.shape[2] * geometry.volume.voxel_size[2]
    clean = ball_scan(geometry, (0, 0, 0), radius, 0.5 / radius)
    rng = np.random.default_rng(0)
    model = Noise(0.05, 0.5, (blur * (geometry.detector_shape[0] > 1), blur))
    noise = np.stack([model.drawn(view, rng) for view in clean])
    views = (clean + noise).astype(np.float32)
    found = error_image(sample_noise(views.__getitem__, views.shape), geometry)
    true, inside = _fbp(geometry, noise), distances(geometry) < radius
    least = 0.6 if name == "golden angles" else 0.75  # the noise model, which those rely on, is a lower bound
    for level in range(3):
        assert least < smoothed(found, level).std() / smoothed(true, level)[inside].std() < 1.25


@pytest.mark.parametrize("name", ["cone", "fan", "three slices", "golden angles"])
def test_it_lowers_the_error_and_keeps_the_grey_value_and_a_pore_below_the_noise(name):
    geometry = load_geometry(_SCANS[name])
    views, clean = noisy_block(geometry)
    pore = ball_scan(geometry, (-6, 0, 0), 2, -0.004)
    denoise = Reconstructor.denoising(geometry).reconstruct
    image, plain, truth = denoise(views), _fbp(geometry, views), _fbp(geometry, clean)
    assert relative_error(image, truth) < 0.6 * relative_error(plain, truth)
    inside = distances(geometry, (-6, 0, 0)) < 8
    assert image[inside].mean() == pytest.approx(plain[inside].mean(), rel=0.01)
    shown, whole = denoise(views + pore) - image, _fbp(geometry, pore)
    assert np.vdot(shown, whole) / np.vdot(whole, whole) > 0.6


def test_it_does_no_harm_to_a_scan_with_no_noise():
    geometry = load_geometry(LARGE_FAN)
    views, pore = box_scan(geometry, (5, 0, 0), (30, 20, 500), 0.03, 20), ball_scan(geometry, (9, 4, 0), 1, -0.03)
    denoise = Reconstructor.denoising(geometry).reconstruct
    whole = _fbp(geometry, pore) * (distances(geometry, (9, 4, 0)) < 3)  # without its streaks
    assert np.vdot(denoise(views + pore) - denoise(views), whole) / np.vdot(whole, whole) > 0.9
    inside = distances(geometry, (5, 0, 0)) < 18
    assert np.abs(denoise(views) - 0.03)[inside].max() <= np.abs(_fbp(geometry, views) - 0.03)[inside].max()
    assert not Reconstructor.denoising(geometry).reconstruct(0 * views).any()


def test_the_unit_of_length_does_not_matter():
    views = noisy_block(load_geometry(_STACK))[0]
    images = [
        Reconstructor.denoising(merge(_STACK, {"detector.pixel_size": size})).reconstruct(views) * size
        for size in (1, 0.004)
    ]
    assert relative_error(*images) < 1e-3


def test_it_passes_qualify_on_a_very_noisy_scan(tmp_path):
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(LARGE_FAN), photons=100)[0])
    found = qualify(tmp_path / "scan.npy", tmp_path / "report", geometry=LARGE_FAN, denoise=True)
    assert found["verdict"] == "pass"
    assert "denoiser" in found["method_name"]


def test_the_flag_outranks_a_saved_method_and_is_recorded(tmp_path):
    np.save(tmp_path / "scan.npy", views := noisy_block(load_geometry(_STACK))[0])
    settings = write_yaml(tmp_path / "settings.yaml", {"method": "tv", "iterations": 3})
    reconstruct(tmp_path / "scan.npy", tmp_path / "v.tif", geometry=_STACK, settings=settings, denoise=True)
    volume = open_volume(tmp_path / "v.tif")
    assert volume.provenance["denoised"]
    assert relative_error(volume.read(), Reconstructor.denoising(_STACK).reconstruct(views)) < 0.02


@pytest.mark.parametrize(
    "keys", [LAMINOGRAPHY, merge(_STACK, {"angles.stop": 100}), merge(_STACK, {"angles.count": 12})]
)
def test_it_is_refused_where_data_are_missing(keys):
    with pytest.raises(LfbpError, match="--method tv"):
        Reconstructor.denoising(keys)


def test_it_goes_with_no_other_method(models, tmp_path):
    for other in ({"method": "tv"}, {"filter": "hann"}, {"model": models("fan")}):
        with pytest.raises(LfbpError, match=r"Choose one of --model.*--denoise"):
            reconstruct(tmp_path / "scan.npy", tmp_path / "v.npy", denoise=True, **other)
