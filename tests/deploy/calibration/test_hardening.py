import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from support import LARGE_FAN, ball_scan, brief_model, distances, relative_error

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


@pytest.mark.parametrize(
    ("views", "cause"),
    [
        (ball_scan(GEOMETRY, radius=120, value=0.01), "wider than the view"),
        (ball_scan(GEOMETRY, radius=65, value=0.02) - ball_scan(GEOMETRY, (5, 0, 0), 40, 0.007), "one material"),
    ],
    ids=["wide", "two materials"],
)
def test_what_only_looks_like_hardening_is_refused(tmp_path, views, cause):
    with pytest.raises(LfbpError, match=cause):
        _read(tmp_path, views, beam_hardening="auto")


def test_a_model_remembers_the_strength(tmp_path):
    views = _of_two_energies(_part(0))
    corrected = _read(tmp_path, views, beam_hardening="auto")
    model = brief_model(tmp_path, {"geometry": KEYS}, like=tmp_path / "scan.npy", beam_hardening="auto")
    np.testing.assert_array_equal(_read(tmp_path, views, model=model), corrected)
    np.testing.assert_allclose(_read(tmp_path, views, model=model, beam_hardening=0), views, rtol=1e-6)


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
