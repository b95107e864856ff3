"""Faults of real detectors and beams. Each scan is made from exact line integrals, which must come back."""

import numpy as np
import pytest

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor, open_scan
from support import (
    LAMINOGRAPHY,
    STACK,
    ball_scan,
    cluttered_scan,
    counts_of,
    relative_error,
    write_folder,
    write_nxtomo,
)

GEOMETRY = load_geometry(STACK)
LINES = cluttered_scan(GEOMETRY, 36)
FLAT = np.full((2, 8, 96), 40000, "u2")


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("with_flat", [False, True])
def test_a_sound_noisy_scan_is_left_alone(read, seed, with_flat):
    rng = np.random.default_rng(seed)
    air, lines = (
        rng.choice([2e3, 4e4]),
        cluttered_scan(GEOMETRY, rng.uniform(15, 44), seed) * rng.choice([0.3, 1, 2]),
    )
    counts = rng.poisson(air * np.exp(-lines)).astype("u2")
    views, _, warnings = read(counts, np.full((1, 8, 96), air) if with_flat else None)
    assert not warnings
    np.testing.assert_allclose(views, -np.log(counts / air), atol=1e-5 if with_flat else 0.02)


@pytest.mark.parametrize("blank", [0, 100, 40000, 65535], ids=["zeros", "no beam", "no object", "saturated"])
@pytest.mark.parametrize("with_flat", [False, True])
def test_blank_views_are_left_out_with_their_angles(read, blank, with_flat):
    counts, lost = counts_of(LINES), [0, 20, 21, 22]
    counts[lost] = blank
    views, geometry, warnings = read(counts, FLAT if with_flat else None)
    assert "left out: 0,20:23." in warnings
    np.testing.assert_allclose(views, np.delete(LINES, lost, axis=0), atol=1e-3)
    np.testing.assert_array_equal(geometry.vectors, np.delete(GEOMETRY.vectors, lost, axis=0))


def test_a_dim_view_and_one_of_nan_are_left_out(read):
    counts, lines = counts_of(LINES), LINES.copy()
    counts[8] //= 3
    lines[9] = np.nan
    assert "left out: 8." in read(counts, FLAT)[2]
    assert "left out: 9." in read(lines)[2]


def test_an_object_that_turns_out_of_view_is_no_blank(read):
    views, _, warnings = read(counts_of(ball_scan(GEOMETRY, (56, 0, 0), 7, 0.05)), FLAT, center=47.5)
    assert (len(views), warnings) == (60, "")


def test_skipped_views_are_counted_before_every(read):
    views, geometry, _ = read(LINES, skip="4,9:13", every=2)
    kept = [view for view in range(0, 60, 2) if view not in (4, 10, 12)]
    np.testing.assert_array_equal(views, LINES[kept])
    np.testing.assert_allclose(
        load_geometry(dict(geometry.description)).vectors, GEOMETRY.vectors[kept], atol=1e-12
    )
    with pytest.raises(LfbpError, match="0 to 59"):
        read(LINES, skip=[60])


def test_a_lost_file_is_refused_unless_the_other_angles_are_listed(lfbp, tmp_path):
    (write_folder(tmp_path / "scan", LINES) / "view_7.tif").unlink()
    np.savetxt(tmp_path / "angles.txt", np.delete(np.arange(60) * 3, 7))
    arguments = ["reconstruct", tmp_path / "scan", "--set", "kind=parallel", "-o", tmp_path / "v.npy", "--set"]
    lfbp(*arguments, "angles.stop=180", refused="number 7 is missing")
    lfbp(*arguments, f"angles={tmp_path / 'angles.txt'}")
    assert relative_error(np.load(tmp_path / "v.npy"), Reconstructor.classical(STACK).reconstruct(LINES)) < 0.08


@pytest.mark.parametrize("flats", [0, 1, 2, 5])
def test_zingers_go_from_views_and_flats(read, flats):
    rng = np.random.default_rng(0)
    frames = np.concatenate([np.full((flats, 8, 96), 5000), counts_of(LINES, 5000)]).astype("u2")
    frames[rng.random(frames.shape) < 0.002] = 30000
    frames[:1, 3, 40:42] = 9000
    assert np.abs(read(frames[flats:], frames[:flats] if flats else None)[0] - LINES).max() < 0.15
    assert read(frames[flats:], air=5000, keep_zingers=True)[0].min() < -1.7


def test_a_crack_and_a_pore_are_no_zingers(read):
    lines = np.full((60, 8, 96), 2.0)
    lines[:, :, 30], lines[:, 4, 60], lines[:, :, :8] = 0, 1.5, 0
    np.testing.assert_allclose(read(counts_of(lines), FLAT, trust_geometry=True)[0], lines, atol=1e-3)


@pytest.mark.parametrize("form", ["nxtomo", "folder"])
def test_flats_from_before_and_after_are_interpolated(tmp_path, form):
    drift = np.linspace(0, 1, 60)[:, None, None] * np.sin(np.arange(96) / 3) * np.ones((8, 1))
    beam = 30000 * (1 + 0.1 * drift)
    if form == "nxtomo":
        path = write_nxtomo(tmp_path / "s.nx", [beam[0], *beam * np.exp(-LINES), beam[-1]], [1, *[0] * 60, 1])
    else:
        path = write_folder(tmp_path, beam * np.exp(-LINES))
        write_folder(path / "flats_before", beam[:1])
        write_folder(path / "flats_after", beam[-1:])
    with open_scan(path, geometry=STACK) as scan:
        np.testing.assert_allclose(scan.read(), LINES, atol=2e-3)


def test_a_flat_that_had_no_beam_is_left_out(read):
    views, _, warnings = read(counts_of(LINES), np.concatenate([FLAT, FLAT[:1] // 400]))
    assert "had no beam" in warnings
    np.testing.assert_allclose(views, LINES, atol=1e-3)


@pytest.mark.parametrize(
    "beam", [0.5, 1.3, np.linspace(1, 0.8, 60)[:, None, None]], ids=["dim", "bright", "fading"]
)
def test_a_flat_of_another_level_is_scaled_to_the_air(read, beam):
    counts = counts_of(LINES, 40000 * beam)
    views, _, warnings = read(counts, FLAT)
    assert "scaled to its own air" in warnings
    np.testing.assert_allclose(views, LINES, atol=1e-3)
    np.testing.assert_allclose(read(counts, FLAT, trust_flat=True)[0], LINES - np.log(beam), atol=1e-3)


@pytest.mark.parametrize("radius", [55, 150])
def test_an_object_that_fills_the_view_is_not_taken_for_air(read, radius):
    lines = ball_scan(GEOMETRY, radius=radius, value=0.2 / radius) + ball_scan(GEOMETRY, radius=20, value=0.02)
    np.testing.assert_allclose(read(counts_of(lines), FLAT)[0], lines, atol=1e-3)


@pytest.mark.parametrize("views_too", [False, True])
def test_the_flag_flat_takes_the_flats_of_another_scan(read, tmp_path, views_too):
    others = list(counts_of(LINES[:4])) * views_too
    path = write_nxtomo(tmp_path / "earlier.nxs", [*FLAT, *others], [1, 1, *[0] * len(others)])
    np.testing.assert_allclose(read(counts_of(LINES), flat=path, trust_flat=True)[0], LINES, atol=1e-3)


def test_unlit_columns_are_filled_in_and_unlit_rows_named(read):
    counts = counts_of(LINES)
    counts[..., :3] = counts[..., -2:] = 200
    counts[..., 3] //= 2
    views, _, warnings = read(counts)
    assert "first 4 and the last 2 columns" in warnings
    np.testing.assert_allclose(views, LINES, atol=1e-3)
    counts[:, :1] = 200
    assert "--crop 1:8" in read(counts)[2]


def test_many_repairs_are_warned_of(read):
    counts = counts_of(LINES)
    counts[..., 40:44] = 0
    assert "4% of all pixels were filled in" in read(counts, FLAT)[2]


def _plate():
    geometry = load_geometry(merge(LAMINOGRAPHY, {"tilt": 35}))
    return 0.6 + 0.005 * np.arange(20)[:, None] - ball_scan(geometry, (3, 2, 0), 3, 0.03)


_TUBE = ball_scan(GEOMETRY, radius=60, value=0.02) - ball_scan(GEOMETRY, radius=50, value=0.02)


def test_the_air_around_a_centred_tube_is_no_unlit_border(read):
    tube = ball_scan(GEOMETRY, radius=36, value=100) - ball_scan(GEOMETRY, radius=30, value=100)
    with pytest.raises(LfbpError, match="--input"):
        read(tube)


@pytest.mark.parametrize(
    ("views", "lines", "options"),
    [
        (np.exp(-_plate()), _plate(), {"air": 1}),
        (np.exp(-_TUBE), _TUBE, {"air": 1}),
        (65535 - counts_of(LINES), LINES, {"input": "inverted"}),
        ((counts_of(LINES) - 32768.0).astype("i2"), LINES, {"dark": -32768}),
        (counts_of(LINES) - 32768.0, LINES, {"dark": -32768}),
    ],
    ids=["plate", "tube", "inverted", "signed", "offset"],
)
def test_where_the_guess_could_invert_the_image_it_asks(read, views, lines, options):
    geometry = {**STACK, "angles": {"count": len(views)}, "detector": {}}
    with pytest.raises(LfbpError, match="--input"):
        read(views, geometry=geometry)
    np.testing.assert_allclose(read(views, geometry=geometry, trust_geometry=True, **options)[0], lines, atol=1e-3)
