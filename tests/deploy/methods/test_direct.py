"""FBP and FDK against exact line integrals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import tifffile

from lfbp_core import LfbpError, load_geometry
from lfbp_core.fbp.filters import WINDOWS
from lfbp_core.fbp.weights import classical_weights
from lfbp_core.geometry.building import describe
from lfbp_core.geometry.keys import merge
from lfbp_core.operators.reference import voxel_centers
from lfbp_deploy import Reconstructor
from support import FAN, LAMINOGRAPHY, ball_scan, cluttered_scan, distances, lopsided_keys, relative_error

KINDS = ["parallel", "stack", "fan", "elliptical", "cone", "vectors", "tilt 30", "tilt 60", "flat 30", "flat 60"]


@pytest.mark.parametrize(("odd", "unit"), [(0, 1.0), (1, 0.001)], ids=["even, mm", "odd, m"])
@pytest.mark.parametrize("kind", KINDS)
def test_an_off_centre_ball_lands_in_place_with_its_grey_value(kind, odd, unit):
    geometry = load_geometry(lopsided_keys(kind, odd, unit))
    center = np.array([7.3, -4.6, 2.4 * (geometry.volume.shape[0] > 1)]) * unit
    volume = Reconstructor.classical(geometry).reconstruct(ball_scan(geometry, center, 6 * unit, 0.05 / unit))
    core = volume[distances(geometry, center) < 3.5 * unit].mean()
    mass = np.clip(volume - 0.5 * core, 0, 0.3 * core)
    np.testing.assert_allclose(
        np.tensordot(mass, voxel_centers(geometry), 3) / mass.sum() / unit, center / unit, atol=0.25
    )
    if kind[:4] not in ("tilt", "flat"):
        assert core == pytest.approx(0.05 / unit, rel=0.02)


@pytest.mark.parametrize("name", WINDOWS)
def test_every_window_keeps_the_grey_value_and_the_smoother_ones_lose_noise(name):
    geometry = load_geometry(FAN)
    reconstructor, noise = Reconstructor.classical(geometry, name), np.random.default_rng(0).normal(size=(40, 48))
    assert reconstructor.reconstruct(ball_scan(geometry, radius=12))[
        distances(geometry) < 8
    ].mean() == pytest.approx(1, rel=0.01)
    share = reconstructor.reconstruct(noise).std() / Reconstructor.classical(geometry).reconstruct(noise).std()
    assert share == 1 if name == "ram-lak" else 0.3 < share < 0.9


_WIDE = {
    "kind": "fan",
    "source_origin": 200,
    "source_detector": 400,
    "detector": {"shape": 128, "pixel_size": 2.0},
    "volume": {"shape": [112, 112], "voxel_size": 1.0},
}
_PARALLEL = {"kind": "parallel", "detector": {"shape": 128}, "volume": _WIDE["volume"]}
_UNEVEN = np.sort(np.r_[np.arange(0, 120, 0.5), np.arange(120, 360, 1.5)]).tolist()


@pytest.mark.parametrize(
    ("base", "changes", "limit"),
    [
        (_WIDE, {"angles": {"count": 220, "stop": 220}}, 0.03),
        (_WIDE, {"angles": {"count": 220, "start": 40, "stop": -180}}, 0.03),
        (_PARALLEL, {"angles": {"count": 270, "stop": 270}}, 0.03),
        (_PARALLEL, {"angles": {"count": 181, "stop": 180, "endpoint": True}}, 0.03),
        (_WIDE, {"angles": {"count": 720, "stop": 720}}, 0.03),
        (_WIDE, {"angles": {"count": 400, "stop": 400}}, 0.03),
        (_WIDE, {"angles": {"count": 360, "stop": -360}}, 0.03),
        (_WIDE, {"angles": {"count": 361, "endpoint": True}}, 0.03),
        (_WIDE, {"angles": _UNEVEN}, 0.03),
        (_WIDE, {"angles": {"count": 360}, "detector": {"shape": 80, "center": 15.8}}, 0.06),
        (_WIDE, {"angles": {"count": 360}, "detector": {"shape": 80, "center": 63.2}}, 0.06),
        (_PARALLEL, {"angles": {"count": 360}, "detector": {"shape": 80, "center": 15.8}}, 0.06),
    ],
)
def test_a_uniform_disc_keeps_its_grey_value_in_every_voxel(base, changes, limit):
    geometry = load_geometry(merge(base, changes))
    volume = Reconstructor.classical(geometry, "hann").reconstruct(ball_scan(geometry, (6, -4, 0), 42))
    assert np.abs(volume[distances(geometry, (6, -4, 0)) < 36] - 1).max() < limit


def test_a_fraction_of_a_pixel_switches_no_redundancy_weights_on():
    weights = classical_weights(load_geometry(merge(FAN, {"detector.center": 24.4})))
    assert weights.margins == (0, 0)
    np.testing.assert_allclose(weights.redundancy(np.arange(weights.geometry.views)), 0.5)


def test_an_object_wider_than_the_view_gets_no_bright_rim():
    geometry = load_geometry(merge(_PARALLEL, {"angles": {"count": 180, "stop": 180}, "volume.shape": [128, 128]}))
    volume, radius = (
        Reconstructor.classical(geometry).reconstruct(ball_scan(geometry, radius=90)),
        distances(geometry),
    )
    assert volume[(radius > 58) & (radius < 63)].max() < volume[radius < 10].mean()


def test_a_detector_on_its_side_gives_the_same_image():
    upright = load_geometry(lopsided_keys("cone", 0, 1.0))
    turned = merge(describe(upright.select_views(slice(None))), {"detector.shape": [70, 52]})
    turned["vectors"] = upright.vectors[:, [0, 1, 2, 3, 4, 5, 9, 10, 11, 6, 7, 8]]
    views = cluttered_scan(upright, 11)
    found = Reconstructor.classical(load_geometry(turned), "hann").reconstruct(views.swapaxes(1, 2))
    assert relative_error(found, Reconstructor.classical(upright, "hann").reconstruct(views)) < 0.03


def test_wrong_projections_are_refused():
    reconstructor, views = Reconstructor.classical(load_geometry(FAN)), np.zeros((40, 48))
    with pytest.raises(LfbpError, match="39 views"):
        reconstructor.reconstruct(views[1:])
    views[7, 3] = np.nan
    with pytest.raises(LfbpError, match="View 7 holds NaN"):
        reconstructor.reconstruct(views)


def test_helsinki_matches_the_organisers_image(data, lfbp, tmp_path):
    folder = data / "helsinki"
    lfbp(
        "reconstruct", folder / "ta_sinogram.tif", "--geometry", folder / "geometry.yaml", "-o", tmp_path / "ta.tif"
    )
    ours, theirs = (
        tifffile.imread(path).ravel().astype(float) for path in (tmp_path / "ta.tif", folder / "ta_reference.tif")
    )
    assert np.corrcoef(ours, theirs)[0, 1] > 0.995
    assert ours @ theirs / (theirs @ theirs) == pytest.approx(1, rel=0.02)


@pytest.mark.parametrize(("cycles", "kept"), [(0.1, 1), (0.3, 0)])
def test_the_cutoff_keeps_slower_ripples_and_removes_faster_ones(lfbp, tmp_path, cycles, kept):
    columns = np.arange(128) - 63.5
    np.save(tmp_path / "scan.npy", np.tile(np.cos(2 * np.pi * cycles * columns) * np.hanning(128), (90, 1)))
    arguments = ["reconstruct", tmp_path / "scan.npy", "--input", "attenuation", "--set", "angles.stop=180"]
    lfbp(*arguments, "-o", tmp_path / "all.npy")
    lfbp(*arguments, "--cutoff", 0.4, "-o", tmp_path / "cut.npy")  # 0.2 cycles a pixel
    assert np.load(tmp_path / "cut.npy").std() / np.load(tmp_path / "all.npy").std() == pytest.approx(
        kept, abs=0.01
    )


@pytest.mark.parametrize("orientation", ["facing", "flat"])
@pytest.mark.parametrize("tilt", [30, 60])
def test_laminography_keeps_the_share_of_a_balls_grey_value_that_it_measures(tilt, orientation):
    """A ball's spectrum is the same in all directions, and the missing cone takes 1 - cos(tilt) of them."""
    keys = {"source_origin": 900, "source_detector": 1800, "angles.count": 60, "tilt": tilt}
    detector = {"shape": [128, 96], "pixel_size": 1.0, "orientation": orientation}
    geometry = load_geometry(merge(LAMINOGRAPHY, {**keys, "detector": detector}))
    volume = Reconstructor.classical(geometry).reconstruct(ball_scan(geometry, radius=7, value=0.05))
    assert volume[distances(geometry) < 3].mean() == pytest.approx(0.05 * np.cos(np.deg2rad(tilt)), rel=0.02)


def test_threads_can_feed_one_stream():
    reconstructor = Reconstructor.classical(
        {"kind": "parallel", "angles": {"count": 96}, "detector": {"shape": [16, 128]}}
    )
    views, stream = ball_scan(reconstructor.geometry, radius=50), reconstructor.stream()
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(stream.add, range(96), views))
    np.testing.assert_allclose(stream.finish(), reconstructor.reconstruct(views), atol=1e-4)
