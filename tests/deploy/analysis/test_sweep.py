import numpy as np
import pytest
from PIL import Image

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import reconstruct
from lfbp_deploy.analysis import sweep
from support import (
    CONE,
    FAN,
    LAMINOGRAPHY,
    ball_scan,
    relative_error,
    stored_scan,
    write_yaml,
)


@pytest.mark.parametrize(
    ("keys", "flag", "values"),
    [(merge(FAN, {"detector.center": 24.5}), "--center", "21.5:30.5:3"), (LAMINOGRAPHY, "--set", "tilt=25:85:20")],
)
def test_a_sweep_is_sharpest_at_the_true_value(lfbp, tmp_path, keys, flag, values):
    scan = stored_scan(tmp_path, merge(keys, {"angles.count": 90}))
    np.save(scan[0], ball_scan(load_geometry(scan[2]), (7, 3, 0), 2))
    lfbp("sweep", *scan, flag, values, "--input", "attenuation", "-o", tmp_path / "sweep.png")
    sheet = np.array(Image.open(tmp_path / "sweep.png"), dtype=float)
    tiles = [tile[30:500, :500] for half in np.array_split(sheet, 2) for tile in np.array_split(half, 2, axis=1)]
    assert np.argmax([np.sort(tile.ravel())[-3000:].mean() for tile in tiles]) == 1


@pytest.mark.parametrize(
    ("flags", "keywords"),
    [
        (["--beam-hardening", "0:0.5:0.5"], [{"beam_hardening": 0}, {"beam_hardening": 0.5}]),
        (["--rings", "0:2:2"], [{}, {"rings": 2}]),
        (["--method", "tv", "--strength", "1:9:8"], [{"method": "tv", "strength": each} for each in (1, 9)]),
        (["--method", "tv", "--iterations", "2:4:2"], [{"method": "tv", "iterations": each} for each in (2, 4)]),
        (["--set", "source_origin=90:100:10"], [{"set": {"source_origin": each}} for each in (90, 100)]),
        (["--center", "23:24:1", "--filter", "hann"], [{"center": each, "filter": "hann"} for each in (23, 24)]),
    ],
    ids=["hardening", "rings", "strength", "iterations", "a key", "a centre with a method"],
)
def test_any_number_can_be_swept_and_gives_the_slices_of_reconstruct(lfbp, tmp_path, monkeypatch, flags, keywords):
    scan, panels = stored_scan(tmp_path, FAN), []
    monkeypatch.setattr(
        sweep, "contact_sheet", lambda given, across: panels.extend(given) or Image.new("L", (1, 1))
    )
    lfbp("sweep", *scan, *flags, "-o", tmp_path / "sweep.png")
    assert relative_error(panels[0][1], panels[1][1]) > 1e-3
    for (_, shown, _), each in zip(panels, keywords, strict=True):
        image = np.load(reconstruct(scan[0], tmp_path / "v.npy", geometry=scan[2], overwrite=True, **each))
        assert relative_error(shown / shown.sum(), image / image.sum()) < 1e-4


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "Give one number as a range"),
        (["--center", "1:3:1", "--cutoff", "0.5:1:0.1"], "These have one"),
        (["--cutoff", "1:0.5:1"], "--cutoff takes FIRST:LAST:STEP"),
        (["--strength", "1:2:1"], "--strength goes with"),
        (["--bin", "1:2:0.5"], "whole number"),
    ],
)
def test_a_sweep_needs_just_one_sound_range(lfbp, tmp_path, flags, cause):
    lfbp("sweep", *stored_scan(tmp_path, FAN), *flags, "-o", tmp_path / "sweep.png", refused=cause)


def test_a_sweep_of_tilts_turns_a_stated_cone_into_laminography(lfbp, tmp_path):
    scan = stored_scan(tmp_path, CONE)
    lfbp("sweep", *scan, "--set", "kind=cone", "--set", "tilt=10:20:10", "-o", tmp_path / "sweep.png")
    left, right = np.array_split(np.array(Image.open(tmp_path / "sweep.png"), dtype=float), 2, axis=1)
    assert relative_error(left[30:500, :500], right[30:500, 3:503]) > 0.01


@pytest.mark.parametrize("tilts", ["10:20:10", [10, 20]], ids=str)
def test_the_tilts_in_settings_of_an_old_release_are_still_swept(lfbp, tmp_path, monkeypatch, tilts):
    panels = []
    monkeypatch.setattr(sweep, "contact_sheet", lambda given, _: panels.extend(given) or Image.new("L", (1, 1)))
    settings = write_yaml(tmp_path / "s.yaml", {"tilt": tilts, "set": {"detector.roll": 1}})
    lfbp("sweep", *stored_scan(tmp_path, CONE), "--settings", settings, "-o", tmp_path / "sweep.png")
    assert [caption for caption, _, _ in panels] == ["tilt 10", "tilt 20"]
