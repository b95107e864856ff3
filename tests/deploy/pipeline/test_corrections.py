from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st

from lfbp_core import LfbpError, Scan, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_deploy.options.groups import ScanOptions
from lfbp_deploy.pipeline.corrections.input_kind import guess_input
from lfbp_deploy.pipeline.setting_up import completed, described, surveyed
from support import (
    CONE,
    FAN,
    LARGE_FAN,
    ball_scan,
    cluttered_scan,
    counts_of,
    distances,
    relative_error,
    stored_scan,
    with_noise,
    write_folder,
    write_yaml,
)


def _acquisition(views, flat=None, dark=None, **options):
    stored = Scan(shape=np.shape(views), read_view=lambda view: views[view], flat=flat, dark=dark)
    options = ScanOptions(
        geometry={"kind": "parallel", "angles": {"stop": 10, "unit": "degrees"}}, trust_flat=True, **options
    )
    return completed(surveyed(described(Path("scan"), stored, options), "none"))


def test_flat_and_dark_give_back_the_line_integrals_and_faults_are_counted():
    rng = np.random.default_rng(0)
    truth = np.tile(np.linspace(0.2, 1, 30), (8, 1))
    dark, gain = rng.uniform(90, 110, (8, 30)), rng.uniform(3e4, 4e4, (8, 30))
    gain[2, 5] = gain[6] = 0
    stored = np.rint(dark + gain * np.exp(-truth)).astype(np.uint16)
    faulty = stored.copy()
    faulty[3, 7:9], faulty[4, 20] = 0, 65535
    scan = _acquisition([stored, stored, faulty, stored, stored], dark + gain, dark)
    np.testing.assert_allclose(scan.read([2, 2]), [truth, truth], atol=2e-3)
    assert scan.tallies[2].repairs == {"dead": 31, "failed in one view": 2, "zingers": 1}


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_no_input_gives_a_nan(seed, intensity, has_flat):
    rng = np.random.default_rng(seed)
    view, flat = rng.choice([np.nan, np.inf, -np.inf, 0, -3, 0.01, 5, 7e4], (2, rng.integers(1, 6), 12))
    view[0, 0], flat[0] = 5, 9e4
    scan = _acquisition([view, view], flat if has_flat else None, input="intensity" if intensity else "attenuation")
    assert np.isfinite(scan.read([0])).all()


def test_a_view_with_no_number_in_it_is_refused():
    with pytest.raises(LfbpError, match="View 4 has no usable pixel"):
        _acquisition([*np.ones((4, 3, 9)), np.full((3, 9), np.nan)], input="intensity").read([4])


@pytest.mark.parametrize("radius", [9, 14], ids=["small", "filling the view"])
def test_auto_tells_intensities_from_line_integrals(radius):
    views = ball_scan(load_geometry(CONE), radius=radius, value=1 / radius)[:3]
    forms = [views, 500 * views, counts_of(views), np.exp(-views), 1e4 * np.exp(-views)]
    assert [guess_input(list(form))[0] for form in forms] == ["attenuation"] * 2 + ["intensity"] * 3
    with pytest.raises(LfbpError, match="--input"):
        guess_input(list(np.ones_like(views)))


def test_a_tube_that_overfills_the_view_is_not_taken_for_intensities():
    geometry = load_geometry(FAN)
    with pytest.raises(LfbpError, match="--input"):
        guess_input(list(ball_scan(geometry, radius=28, value=0.1) - ball_scan(geometry, radius=25, value=0.1)))


def test_the_air_level_follows_a_flickering_source(lfbp, tmp_path):
    geometry, rng = load_geometry(merge(LARGE_FAN, {"angles.count": 90})), np.random.default_rng(0)
    views = cluttered_scan(geometry, 60)
    np.save(tmp_path / "scan.npy", rng.poisson(rng.uniform(39000, 41000, (90, 1, 1)) * np.exp(-views)))
    said = lfbp(
        "reconstruct",
        tmp_path / "scan.npy",
        "--geometry",
        write_yaml(tmp_path / "g.yaml", dict(geometry.description)),
        "-o",
        tmp_path / "v.npy",
    )
    assert "taken as intensity" in said.err
    assert np.load(tmp_path / "v.npy").sum() == pytest.approx(
        Reconstructor.classical(geometry).reconstruct(views).sum(), rel=0.01
    )


@pytest.mark.parametrize("flags", [[], ["--method", "nesterov", "--iterations", 20]], ids=["in pieces", "whole"])
def test_rings_are_removed(lfbp, tmp_path, flags):
    scan = stored_scan(tmp_path, merge(LARGE_FAN, {"angles.count": 120}))
    clean = ball_scan(load_geometry(scan[2]), (25, 10, 0), 45, 0.01)

    def image(views, *more):
        np.save(scan[0], views)
        lfbp("reconstruct", *scan, *flags, *more, "--keep-rings", "--overwrite", "-o", tmp_path / "v.npy")
        return np.load(tmp_path / "v.npy")

    striped = clean + 0.15 * np.isin(np.arange(200), [60, 85, 130])
    assert relative_error(image(striped, "--rings"), image(clean)) < 0.4 * relative_error(
        image(striped), image(clean)
    )


@pytest.mark.parametrize("form", ["one image", "stack", "folder"])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_flags_flat_and_dark_undo_an_uneven_detector(lfbp, tmp_path, form, transposed):
    rng, views = np.random.default_rng(0), cluttered_scan(load_geometry(CONE), 9)
    dark, gain = rng.uniform(500, 3000, (20, 32)), rng.uniform(2e4, 4e4, (20, 32))
    turn = np.matrix_transpose if transposed else np.asarray
    np.save(tmp_path / "scan.npy", turn(dark + gain * np.exp(-views)))
    flags = ["--geometry", write_yaml(tmp_path / "g.yaml", CONE), *["--transpose"] * transposed]
    for name, frame in (("flat", turn(dark + gain)), ("dark", turn(dark))):
        frames, path = np.stack([frame - 90, frame + 30, frame + 60]), tmp_path / f"{name}.tif"
        if form == "folder":
            path = write_folder(tmp_path / name, frames)
        else:
            tifffile.imwrite(path, frames if form == "stack" else frame, photometric="minisblack")
        flags += [f"--{name}", path]
    lfbp("reconstruct", tmp_path / "scan.npy", *flags, "-o", tmp_path / "v.npy")
    assert relative_error(np.load(tmp_path / "v.npy"), Reconstructor.classical(CONE).reconstruct(views)) < 1e-4


def test_ring_removal_keeps_a_thin_round_wall_and_takes_a_strength(lfbp, tmp_path):
    scan = stored_scan(tmp_path, merge(LARGE_FAN, {"angles.count": 120, "detector.center": 101.3}))
    geometry = load_geometry(scan[2])
    clean = ball_scan(geometry, radius=50, value=0.02) - ball_scan(geometry, radius=48.5, value=0.02)
    clean = with_noise(clean + ball_scan(geometry, (9, 5, 0), 30, 0.005), 40)
    wall = np.abs(distances(geometry) - 49.25)[0] < 0.5

    def image(views, *more):
        np.save(scan[0], views)
        flags = ["--input", "attenuation", "--keep-rings", "--overwrite"]
        lfbp("reconstruct", *more, *scan, *flags, "-o", tmp_path / "v.npy")
        return np.load(tmp_path / "v.npy")

    plain = image(clean)
    assert image(clean, "--rings")[wall].mean() == pytest.approx(plain[wall].mean(), rel=0.08)
    striped = clean + 0.15 * (np.arange(200) == 30)
    gentle, usual, strong = (image(striped, *flags) for flags in (["--rings=0.4"], ["--rings"], ["--rings", 3]))
    assert np.std(gentle - plain) < min(0.3 * np.std(image(striped) - plain), 0.5 * np.std(strong - plain))
    np.testing.assert_array_equal(usual, image(striped, "--rings", 1))
    np.testing.assert_array_equal(image(striped, "--rings", 0), image(striped))
    lfbp("reconstruct", *scan, "--rings", -1, "-o", tmp_path / "w.npy", refused="--rings takes a strength")
