import numpy as np
import pytest
import tifffile
from scipy.ndimage import binary_erosion, binary_fill_holes, distance_transform_edt, gaussian_filter

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_core.model.hardening import Hardening
from lfbp_deploy import Reconstructor, open_scan, total_variation
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from lfbp_deploy.calibration.slices import curve_through
from lfbp_train.data.shapes import line_integrals, upright, voxelise
from polychromatic import inserted, rod, spectrum, thin_grey, tube_scan
from support import (
    LAMINOGRAPHY,
    LARGE_FAN,
    ball_scan,
    brief_model,
    counts_of,
    distances,
    relative_error,
    write_folder,
    write_yaml,
)

KEYS = merge(LARGE_FAN, {"angles.count": 180})
GEOMETRY = load_geometry(KEYS)


def _part(seed):
    rng = np.random.default_rng(seed)
    pores = sum(
        ball_scan(GEOMETRY, (20 * k - 40, rng.uniform(-30, 30), 0), rng.uniform(0.5, 8), 0.015) for k in range(5)
    )
    return ball_scan(GEOMETRY, (3, -2, 0), 65, 0.015) - pores


def _read(folder, views, **options):
    np.save(folder / "scan.npy", views)
    with open_scan(folder / "scan.npy", input="attenuation", **{"geometry": KEYS, **options}) as scan:
        return scan.read()


@pytest.mark.parametrize(("seed", "photons"), [(0, 1e9), (1, 1e4), (2, 2e3)])
def test_a_scan_with_no_hardening_is_left_as_it_is(tmp_path, seed, photons):
    views = -np.log(np.random.default_rng(seed).poisson(photons * np.exp(-_part(seed))) / photons)
    assert relative_error(_read(tmp_path, views, beam_hardening="auto"), views) < 0.01


def _of_two_energies(lines):
    return -np.log((np.exp(-0.6 * lines) + np.exp(-1.4 * lines)) / 2)


def test_the_line_integrals_of_two_energies_are_straightened(tmp_path):
    hardened = _of_two_energies(lines := _part(0))
    assert relative_error(hardened, lines) > 0.1
    assert relative_error(_read(tmp_path, hardened, beam_hardening="auto"), lines) < 0.025
    np.testing.assert_allclose(
        _read(tmp_path, hardened, beam_hardening=0.1), hardened + 0.1 * hardened**2, atol=1e-5
    )


TUBE = {**LARGE_FAN, "angles": {"count": 240}, "detector": {"shape": 240, "pixel_size": 0.4}, "volume": {}}
BEAM, ONE_ENERGY = spectrum(160, 0.5), (np.array([70.0]), np.ones(1))
_PORES = [
    rod(x, y, 0.35, -1)
    for x, y in np.random.default_rng(0).permutation(np.mgrid[-11:12:1.3, -11:12:1.3].reshape(2, -1).T)[:200]
]
_CAVITIES = [
    rod(x + 0.4 * np.sin(y), y, 1.1 + 0.3 * np.cos(x * y), -1)
    for x, y in np.mgrid[-14:15:3.5, -14:15:3.5].reshape(2, -1).T
    if np.hypot(x, y) < 13.5
]
_BLOCKS = [upright("box", (x, 0, 0), (4, 9, 200), 1, 0.3) for x in (-7, 7)]
PARTS = {
    "porous": {"aluminium": [rod(1, 0, 19), *_PORES]},
    "hollow": {"steel": [rod(1, 1, 12), rod(1, 1, 9, -1)]},
    "cracked, in a holder": {
        "steel": [*_BLOCKS, upright("box", (7, 0, 0), (0.15, 6, 200), -1, 0.6)],
        "plastic": [rod(0, 0, 22), rod(0, 0, 19, -1)],
    },
    "dense skin": {"aluminium": [rod(1, 0, 19, 1.12), rod(1, 0, 16, -0.12)]},
    "two materials": inserted([rod(1, 0, 19)], {"plastic": [rod(3, 0, 10)]}, "aluminium"),
}


def _unevenness(views, geometry, materials, beam):
    """The RMS of the image's slow errors, over the grey value. Also the image's scale, over a thin piece's."""
    image = Reconstructor.classical(geometry).reconstruct(views)
    truth = sum(thin_grey(name, beam) * voxelise(shapes, geometry.volume) for name, shapes in materials.items())
    scale = np.vdot(image, truth) / np.vdot(truth, truth)
    errors = gaussian_filter(image / scale - truth, (0, 2, 2))[distances(geometry) < 17]
    return np.sqrt(np.mean(errors**2)) / truth.max(), scale


@pytest.mark.parametrize("name", PARTS)
def test_hardening_and_scatter_are_removed_in_spite_of_a_wrong_air_level(tmp_path, name):
    geometry = load_geometry(TUBE)
    views = tube_scan(PARTS[name], geometry, BEAM, 0.015, 1e5) + 0.25
    before, _ = _unevenness(views, geometry, PARTS[name], BEAM)
    after, scale = _unevenness(
        _read(tmp_path, views, geometry=TUBE, beam_hardening="auto"), geometry, PARTS[name], BEAM
    )
    assert after < min(0.025, before / 2)
    assert scale == pytest.approx(1, abs=0.45 if "steel" in PARTS[name] else 0.08)


def test_a_casting_that_is_full_of_large_pores_loses_its_bright_rim(tmp_path):
    geometry = load_geometry(TUBE)
    part = {"steel": [rod(0, 0, 16), *_CAVITIES]}
    solid = binary_erosion(voxelise(part["steel"], geometry.volume)[0] > 0.99)
    radii = distances(geometry)[0]
    views = tube_scan(part, geometry, BEAM, 0.015, 1e5)
    images = (views, _read(tmp_path, views, geometry=TUBE, beam_hardening="auto"))
    before, after = (
        image[solid & (radii > 15)].mean() / image[solid & (radii < 8)].mean()
        for image in (Reconstructor.classical(geometry).reconstruct(each)[0] for each in images)
    )
    assert before > 1.6
    assert abs(after - 1) < (before - 1) / 4
    plain = tube_scan(part, geometry, (np.array([120.0]), np.ones(1)), 0, 3e4)
    assert relative_error(_read(tmp_path, plain, geometry=TUBE, beam_hardening="auto"), plain) < 1e-6


@pytest.mark.parametrize("beam", [BEAM, ONE_ENERGY], ids=["hardened", "not hardened"])
def test_a_dense_skin_keeps_its_density(tmp_path, beam):
    geometry = load_geometry(TUBE)
    views = _read(
        tmp_path, tube_scan(PARTS["dense skin"], geometry, beam, 0, 1e5), geometry=TUBE, beam_hardening="auto"
    )
    image, radii = Reconstructor.classical(geometry).reconstruct(views), distances(geometry, (1, 0, 0))
    assert image[abs(radii - 17.5) < 0.8].mean() / image[radii < 8].mean() == pytest.approx(1.12, abs=0.015)


@pytest.mark.parametrize("name", PARTS)
def test_no_part_is_changed_if_the_beam_has_one_energy(tmp_path, name):
    views = tube_scan(PARTS[name], load_geometry(TUBE), (np.array([120.0]), np.ones(1)), 0, 3e4)
    np.testing.assert_array_equal(
        _read(tmp_path, views, geometry=TUBE, beam_hardening="auto"), _read(tmp_path, views, geometry=TUBE)
    )


def test_a_cone_beam_part_above_the_middle_plane_is_corrected_in_every_slice(tmp_path):
    keys = merge(TUBE, {"kind": "cone", "angles.count": 90, "detector.shape": [40, 96], "detector.pixel_size": 1})
    geometry, part = load_geometry(keys), {"aluminium": [rod(1, 0, 19, height=8, z=5)]}
    views = _read(tmp_path, tube_scan(part, geometry, BEAM, 0.01, 1e5), geometry=keys, beam_hardening="auto")
    image = Reconstructor.classical(geometry, "hann").reconstruct(views)[25:35]
    radii = distances(geometry, (1, 0, 0.25))[20]
    np.testing.assert_allclose(image[:, abs(radii - 16.5) < 1].mean(1) / image[:, radii < 6].mean(1), 1, atol=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_any_fitted_curve_rises_and_starts_with_a_slope_of_one(seed):
    rng = np.random.default_rng(seed)
    curve = curve_through(np.r_[1, rng.exponential(1, 4) * (rng.random(4) < 0.6)], rng.uniform(0.5, 6))
    hardening = Hardening(curve=curve, scatter=((0.3, rng.random()),), glare=((0.05, rng.random()),))
    view, corrected = rng.uniform(0, 3, (5, 60)).astype(np.float32), []
    for view[2, 30] in np.linspace(-0.5, 90, 200):
        corrected.append(hardening.corrected(view)[2, 30])
    assert (np.diff(corrected) > 0).all()
    assert curve[1][1] / curve[1][0] == pytest.approx(1, abs=0.25)


def test_a_part_wider_than_the_view_is_refused(tmp_path):
    with pytest.raises(LfbpError, match="wider than the view"):
        _read(tmp_path, ball_scan(GEOMETRY, radius=120, value=0.01), beam_hardening="auto")


def test_a_model_remembers_the_curve(tmp_path):
    views = _of_two_energies(_part(0))
    corrected = _read(tmp_path, views, beam_hardening="auto")
    model = brief_model(tmp_path, {"geometry": KEYS}, like=tmp_path / "scan.npy", beam_hardening="auto")
    np.testing.assert_array_equal(_read(tmp_path, views, model=model), corrected)
    np.testing.assert_array_equal(_read(tmp_path, views, beam_hardening=model), corrected)
    np.testing.assert_allclose(_read(tmp_path, views, model=model, beam_hardening=0), views, rtol=1e-6)


def test_a_calibration_serves_another_part_and_streams(lfbp, tmp_path, caplog):
    np.save(scan := tmp_path / "first.npy", _of_two_energies(_part(0)))
    wrong = write_yaml(tmp_path / "stated.yaml", merge(KEYS, {"detector.center": 103}))
    lfbp("calibrate", scan, "--geometry", wrong, "--beam-hardening", "auto", "-o", saved := tmp_path / "saved.yaml")
    views = _of_two_energies(lines := _part(1))
    corrected = _read(tmp_path, views, geometry=saved)
    assert relative_error(corrected, lines) < 0.03
    np.testing.assert_array_equal(_read(tmp_path, views, beam_hardening=saved), corrected)
    np.testing.assert_allclose(_read(tmp_path, views, geometry=saved, beam_hardening=0), views, rtol=1e-6)

    caplog.set_level("INFO", "lfbp")
    write_folder(tmp_path / "scans/part", counts_of(views))
    watcher = Watcher(tmp_path / "scans", tmp_path / "out", Setups({"geometry": saved, "air": 40000}), patience=1)
    for now in range(0, 6, 2):
        watcher.poll(now)
    assert "back-projected as they arrived" in caplog.text
    expected = Reconstructor.classical(load_geometry(saved)).reconstruct(corrected)
    assert relative_error(tifffile.imread(tmp_path / "out/part.tif"), expected) < 0.01


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("-0.1", "a strength such as"),
        ("atuo", "a strength such as"),
        ({"curve": [[0, 0], [1, 2], [2, 1]]}, "above the one before"),
        ({"curve": [[0, 0], [1, 1]], "glair": []}, "glare"),
    ],
)
def test_a_bad_correction_is_refused(tmp_path, given, cause):
    with pytest.raises(LfbpError, match=cause):
        _read(tmp_path, _part(0), beam_hardening=given)


def test_a_real_castings_rim_and_air_become_even(data):
    options = {"geometry": data / "castings/motor.yaml", "center": 345.9, "beam_hardening": "auto"}
    with open_scan(data / "castings/motor.tif", **options) as scan:
        image = Reconstructor.classical(scan.geometry, "hann").reconstruct(scan.read())[0]
    depth = distance_transform_edt(binary_fill_holes(image > np.quantile(image, 0.9) / 2))
    core = np.median(image[depth > 35])
    assert np.median(image[(depth > 3) & (depth < 12)]) / core == pytest.approx(1, abs=0.05)
    assert np.abs(gaussian_filter(image, 4)[295:365, 240:570]).mean() < 0.05 * core


def test_a_real_discs_cupping_falls_by_two_thirds(data):
    def cupping(strength):
        options = {"geometry": data / "helsinki/geometry.yaml", "beam_hardening": strength}
        with open_scan(data / "helsinki/solid_disc_sinogram.tif", **options) as scan:
            image = Reconstructor.classical(scan.geometry, "hann").reconstruct(scan.read())
        solid = image > 0.5 * np.median(image[image > image.mean()])
        y, x = (
            axis[place].mean()
            for axis, place in zip(scan.geometry.volume.coordinates()[1:], np.nonzero(solid)[1:], strict=True)
        )
        radii = distances(scan.geometry, (x, y, 0)) / (
            np.sqrt(solid.sum() / np.pi) * scan.geometry.volume.voxel_size[2]
        )
        return image[(radii > 0.85) & (radii < 0.95)].mean() / image[radii < 0.3].mean() - 1

    before, after = cupping(0), cupping("auto")
    print(f"Cupping {before:.4f} before, {after:.4f} after")
    assert abs(after) < before / 3


def test_a_curve_from_a_piece_of_solder_corrects_a_board(lfbp, tmp_path):
    beam = spectrum(120, 0.0)
    thin = 0.04  # solder so diluted that a voxel is like 40 microns of it
    np.save(tmp_path / "wire.npy", tube_scan({"solder": [rod(2, 1, 60, thin / 8)]}, GEOMETRY, beam))
    reading = ["--input", "attenuation", "--beam-hardening"]
    wire = [tmp_path / "wire.npy", "--geometry", write_yaml(tmp_path / "wire.yaml", KEYS), *reading, "auto"]
    lfbp("calibrate", *wire, "-o", tmp_path / "alloy.yaml")

    keys = merge(LAMINOGRAPHY, {"detector.shape": [40, 44], "volume.shape": [14, 32, 32], "angles.count": 48})
    geometry = load_geometry(keys)
    balls = [upright("ellipsoid", (x, 0, 0), [radius] * 3, thin) for x, radius in ((-6, 6.5), (8, 2.5))]
    np.save(tmp_path / "board.npy", tube_scan({"solder": balls}, geometry, beam))
    board = ["reconstruct", tmp_path / "board.npy", "--geometry", write_yaml(tmp_path / "board.yaml", keys)]
    board += ["--method", "tv", "--overwrite", "-o", tmp_path / "image.npy", *reading]
    lfbp(*board, "auto", refused="--beam-hardening alloy.yaml")

    def large_over_small(image):
        large, small = (image[distances(geometry, (x, 0, 0)) < reach].mean() for x, reach in ((-6, 4), (8, 1.5)))
        return large / small

    unhardened = large_over_small(total_variation(line_integrals(balls, geometry), geometry))
    ratios = []
    for curve in (0, tmp_path / "alloy.yaml"):
        lfbp(*board, curve)
        ratios.append(large_over_small(np.load(tmp_path / "image.npy")) / unhardened)
    assert ratios[0] < 0.8
    assert ratios[1] == pytest.approx(1, abs=0.05)
