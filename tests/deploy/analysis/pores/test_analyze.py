"""`lfbp analyze`, from a scan to a verdict."""

import csv
import json
import shutil

import numpy as np
import pytest
import tifffile
from scipy.ndimage import distance_transform_edt

from lfbp_core import LfbpError
from lfbp_deploy import analyze, open_volume, reconstruct, watch, watch_status
from lfbp_deploy.analysis.pores import files
from lfbp_deploy.analysis.pores.limits import read_limits
from lfbp_deploy.apps.cli.main import run
from lfbp_train.data.shapes import upright
from porous import BOARD, ball_grid, cone_for, image_of, matched, porous_part, scanned
from support import write_yaml

SIDE = 64
KEYS = cone_for(SIDE, 96)
PART = porous_part(0, SIDE, 30, 3.6)  # a porosity of about 1%, and a largest pore of about 6 voxels
READING = {"geometry": KEYS, "input": "attenuation", "trust_geometry": True, "preview": False}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("porous")
    np.save(folder / "scan.npy", scanned(PART.shapes, KEYS, 0, 2000))
    reconstruct(folder / "scan.npy", folder / "volume.tif", **READING)
    return folder


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    """Another program's slices, in its own grey values."""
    folder = tmp_path_factory.mktemp("foreign") / "slices"
    folder.mkdir()
    for index, image in enumerate(image_of(PART.shapes, SIDE)):
        tifffile.imwrite(folder / f"rec{index}.tif", (9000 + 20000 * image).astype(np.uint16))
    return folder


def _is_right(results):
    least, most = results["porosity_interval"]
    return (
        results["porosity"] == pytest.approx(PART.porosity, rel=0.05) and least < PART.porosity < most < 1.4 * least
    )


def test_it_measures_the_pores_and_tries_itself_on_the_scan(made, tmp_path, lfbp):
    said = lfbp("analyze", made / "volume.tif", "-o", tmp_path / "out")
    results = json.loads((tmp_path / "out/results.json").read_text(encoding="utf-8"))
    assert _is_right(results)
    assert "verdict" not in results
    assert f"in {len(results['pores'])} pores" in said.out
    assert not len(matched(PART, [each["center"] for each in results["pores"]], (SIDE,) * 3)[1])
    study = results["detection"]
    assert (study["added_to"], study["false_calls"]) == ("scan", 0)
    assert 1 < study["a90"] <= study["a90_95"] < 3
    assert study["recovery"] == pytest.approx(1, abs=0.06)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("<img") == 3 + 12
    assert "http" not in page.replace("http-equiv", "")
    lfbp("analyze", made / "volume.tif", "-o", tmp_path / "out", refused="--overwrite")


def test_another_programs_slices_need_no_flag(foreign, tmp_path):
    results = analyze(foreign, tmp_path / "out")
    assert _is_right(results)
    assert (results["unit"], results["detection"]["added_to"]) == ("pixels", "volume")
    scaled = analyze(foreign, tmp_path / "scaled", voxel_size=0.05)
    assert scaled["pores"][0]["diameter"] == pytest.approx(0.05 * results["pores"][0]["diameter"], rel=1e-3)


def test_a_moved_scan_can_be_named_and_another_is_refused(made, tmp_path, caplog):
    shutil.copy(made / "scan.npy", tmp_path / "scan.npy")
    volume = reconstruct(tmp_path / "scan.npy", tmp_path / "v.h5", dtype="uint16", unit="mm", **READING)
    moved = (tmp_path / "scan.npy").rename(tmp_path / "moved.npy")
    assert analyze(volume, tmp_path / "a")["detection"]["added_to"] == "volume"
    assert "--scan" in caplog.text
    results = analyze(volume, tmp_path / "b", scan=moved)
    assert results["detection"]["added_to"] == "scan"
    assert _is_right(results)
    np.save(moved, np.load(moved) + 1e-3)
    with pytest.raises(LfbpError, match="not the scan"):
        analyze(volume, tmp_path / "c", scan=moved)


def test_a_pore_that_a_denoiser_invents_is_not_counted(made, tmp_path, monkeypatch):
    volume = reconstruct(made / "scan.npy", tmp_path / "v.npy", denoise=True, **READING)
    image = np.load(volume)
    spot = np.unravel_index(np.argmax(_clearance()), image.shape)
    image[tuple(slice(at - 2, at + 2) for at in spot)] = 0
    opened = open_volume(volume)
    monkeypatch.setattr(opened, "read", lambda region, as_stored: image[region])
    monkeypatch.setattr(files, "open_volume", lambda _: opened)
    results = analyze(volume, tmp_path / "out")
    assert _is_right(results)
    assert np.array([each["center"] for each in results["unconfirmed"]]) == pytest.approx(
        np.array([spot]) - 0.5, abs=0.5
    )


def _clearance():
    return distance_transform_edt(image_of(PART.shapes, SIDE, noise=0) > 0.95)


def test_without_its_scan_a_denoised_volume_decides_nothing(made, tmp_path):
    scan = shutil.copy(made / "scan.npy", tmp_path)
    volume = reconstruct(scan, tmp_path / "v.tif", denoise=True, **READING)
    (tmp_path / "scan.npy").unlink()
    for limit in ("0.1%", "9%"):
        limits = write_yaml(tmp_path / "limits.yaml", {"porosity": limit})
        assert analyze(volume, tmp_path / "out", limits=limits, overwrite=True)["verdict"] == "undecided"


@pytest.mark.parametrize("depth", [24, 33])
def test_a_rod_that_runs_out_of_the_cone_has_no_flaw_at_its_ends(tmp_path, depth):
    keys = {
        **cone_for(SIDE, 96),
        "source_origin": 150,
        "source_detector": 300,
        "detector": {"shape": [depth, SIDE], "pixel_size": 2},
    }
    keys["volume"] = {"shape": [depth, SIDE, SIDE], "voxel_size": 1}
    np.save(tmp_path / "scan.npy", scanned([upright("cylinder", (2, 0, 0), (24, 24, 99), 1)], keys, 0))
    volume = reconstruct(tmp_path / "scan.npy", tmp_path / "v.tif", **READING | {"geometry": keys})
    results = analyze(volume, tmp_path / "out")
    assert results["pores"] == results["open_flaws"] == []
    np.save(tmp_path / "foreign.npy", open_volume(volume).read())
    assert analyze(tmp_path / "foreign.npy", tmp_path / "foreign")["porosity"] < 1e-3


def test_uncorrected_hardening_is_refused_and_its_cure_works(tmp_path):
    np.save(tmp_path / "scan.npy", scanned(PART.shapes, KEYS, 0, 20000, hardening=0.5))
    with pytest.raises(LfbpError, match="--beam-hardening auto"):
        analyze(reconstruct(tmp_path / "scan.npy", tmp_path / "a.tif", **READING), tmp_path / "out")
    assert not (tmp_path / "out").exists()
    cured = reconstruct(tmp_path / "scan.npy", tmp_path / "b.tif", beam_hardening="auto", **READING)
    assert _is_right(analyze(cured, tmp_path / "out"))


def test_a_doubtful_volume_is_refused_unless_its_warning_is_accepted(made, tmp_path):
    volume = reconstruct(made / "scan.npy", tmp_path / "v.tif", metal=True, **READING)
    with pytest.raises(LfbpError, match="--accept no-metal-found"):
        analyze(volume, tmp_path / "out")
    assert "--metal" in analyze(volume, tmp_path / "out", accept="no-metal-found")["warnings"][0]


_LARGEST = PART.diameters.max()
_AROUND_IT = ",".join(f"{round(at) - 3}:{round(at) + 4}" for at in PART.centers((SIDE,) * 3)[0])


@pytest.mark.parametrize(
    ("limits", "status"),
    [
        ({"porosity": f"{150 * PART.porosity:.2f}%", "largest_pore": f"{1.3 * _LARGEST:.1f} voxels"}, 0),
        ({"porosity": f"{70 * PART.porosity:.2f} %".replace(".", ",")}, 3),
        ({"porosity": f"{100 * PART.porosity:.3f}%"}, 4),
        ({"largest_pore": f"{80 * _LARGEST:.0f} um"}, 3),
        ({"largest_pore": f"{0.1 * _LARGEST:.3f} mm"}, 4),
        ({"spacing": "2 mm", "ignore_below": "0.3 mm"}, 3),
        ({"spacing": "0.05 mm", "ignore_below": "0.3 mm"}, 0),
        ({"spacing": "0.05 mm", "ignore_below": "0.05 mm"}, 4),
        ({"porosity": "0.2%", "ignore_below": f"{1.3 * _LARGEST:.1f} voxels"}, 0),
        ({"porosity": "5%", "boxes": [{"name": "seal", "box": _AROUND_IT, "porosity": "5%"}]}, 3),
        ({"largest_pore": "3 voxels", "designed": ":,:,:"}, 0),
    ],
)
def test_each_verdict_has_its_status(foreign, tmp_path, limits, status):
    limits = write_yaml(tmp_path / "limits.yaml", limits)
    assert (
        run(_as_texts("analyze", foreign, "--voxel-size", 0.1, "--limits", limits, "-o", tmp_path / "out"))
        == status
    )
    verdict = {0: "accept", 3: "reject", 4: "undecided"}[status]
    assert json.loads((tmp_path / "out/results.json").read_text(encoding="utf-8"))["verdict"] == verdict


def _as_texts(*arguments):
    return [str(each) for each in arguments]


def test_a_sound_part_is_accepted_only_down_to_what_the_scan_shows(tmp_path):
    np.save(tmp_path / "sound.npy", image_of(PART.shapes[:1], SIDE, noise=0.2))
    for largest, verdict in (("4 voxels", "accept"), ("1 voxel", "undecided")):
        limits = write_yaml(tmp_path / "limits.yaml", {"largest_pore": largest})
        results = analyze(tmp_path / "sound.npy", tmp_path / "out", limits=limits, overwrite=True)
        assert (results["verdict"], results["porosity"], results["pores"]) == (verdict, 0, [])


def test_a_large_cavity_must_be_on_the_drawing(tmp_path):
    np.save(tmp_path / "v.npy", image_of([PART.shapes[0], upright("box", (0, 0, 0), (9, 9, 9), -1)], SIDE))
    for designed, verdict in (([], "undecided"), (["28:36,28:36,28:36"], "accept")):
        limits = write_yaml(tmp_path / "limits.yaml", {"porosity": "1%", "designed": designed})
        assert analyze(tmp_path / "v.npy", tmp_path / "out", limits=limits, overwrite=True)["verdict"] == verdict


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"porosity": 1}, "such as 1.5%"),
        ({"largest_pore": 0.5}, "such as 0.5 mm"),
        ({"largest_pore": "0.5 mm"}, "no scale"),
        ({"porosity": "9%", "largest_pore": None}, "has no value"),
        ({"porosty": "1%"}, "porosity"),
        ({"spacing": "3 voxels"}, "ignore_below"),
        ({"ignore_below": "3 voxels"}, "must state"),
        ({"void_area": "25%"}, "--balls"),
        ({"boxes": [{"box": "0:900", "porosity": "1%"}]}, "does not lie within"),
        ({"boxes": [{"box": "0:2,0:2,0:2", "porosity": "1%"}]}, "none of the part"),
    ],
)
def test_bad_limits_are_refused(foreign, tmp_path, lfbp, limits, words):
    lfbp(
        "analyze",
        foreign,
        "--limits",
        write_yaml(tmp_path / "l.yaml", limits),
        "-o",
        tmp_path / "out",
        refused=words,
    )
    assert not (tmp_path / "out").exists()


def test_users_text_stays_text(foreign, tmp_path):
    volume = shutil.copytree(foreign, tmp_path / "=1+1 &lt")
    limits = write_yaml(tmp_path / "l.yaml", {"boxes": {"name": "<b>seal</b>", "box": ":", "porosity": "9%"}})
    results = analyze(volume, tmp_path / "out", limits=limits)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<b>" not in page
    assert "=1+1 &amp;lt" in page
    with (tmp_path / "out/pores.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert {row["name"] for row in rows} == {"'=1+1 &lt"}
    assert [float(row["volume"]) for row in rows] == [each["volume"] for each in results["pores"]]


def test_too_little_memory_names_what_is_enough(foreign, tmp_path):
    with pytest.raises(LfbpError, match=r"--memory (\w+) or more") as refusal:
        analyze(foreign, tmp_path / "out", memory="1MB")
    assert _is_right(analyze(foreign, tmp_path / "out", memory=str(refusal.value).split()[-3]))


def test_voids_in_solder_are_measured_and_fdk_passes_no_ball_that_is_over_the_limit(tmp_path):
    shapes, places, areas = ball_grid(0, rows=3)
    keys = {
        **BOARD,
        "detector": {"shape": [88, 88], "pixel_size": 3},
        "volume": {"shape": [24, 68, 68], "voxel_size": 1},
    }
    np.save(tmp_path / "scan.npy", scanned(shapes, keys, 0, 20000, attenuation=0.08))
    limits = write_yaml(tmp_path / "limits.yaml", {"void_area": "25%", "balls": 9})
    for method in ("fbp", "tv"):
        volume = reconstruct(
            tmp_path / "scan.npy", tmp_path / f"{method}.tif", method=method, **READING | {"geometry": keys}
        )
        accept = open_volume(volume).provenance["warning_codes"] if method == "tv" else None
        results = analyze(volume, tmp_path / method, balls=True, limits=limits, accept=accept)
        balls = results["balls"]
        assert np.array([each["center"][:0:-1] for each in balls]) - 33.5 == pytest.approx(
            places[[0, 3, 6, 1, 4, 7, 2, 5, 8]], abs=0.5
        )
        for ball, area in zip(balls, areas.reshape(3, 3).T.ravel(), strict=True):
            assert ball["void_area"] == pytest.approx(area, abs=0.03 if method == "tv" else 0.06)
            assert ball["verdict"] != ("accept" if area > 0.25 else "reject")
        assert results["verdict"] == "reject"
    with pytest.raises(LfbpError, match="--balls"):
        analyze(tmp_path / "fbp.tif", tmp_path / "pores")


def test_balls_are_found_on_a_board_that_stands_upright(tmp_path):
    shapes, _, areas = ball_grid(1, rows=3)
    np.save(tmp_path / "v.npy", np.ascontiguousarray(image_of(shapes, SIDE + 4).transpose(1, 2, 0)))
    found = sorted(each["void_area"] for each in analyze(tmp_path / "v.npy", tmp_path / "out", balls=True)["balls"])
    assert found == pytest.approx(sorted(areas), abs=0.03)


def test_the_watcher_shows_each_verdict_and_withdraws_it_with_its_volume(made, tmp_path):
    (tmp_path / "in").mkdir()
    shutil.copy(made / "scan.npy", tmp_path / "in/part.npy")
    limits = write_yaml(tmp_path / "limits.yaml", {"porosity": "0.3%"})
    options = {"once": True, "settle": 0, "limits": limits, **READING}
    watch(tmp_path / "in", tmp_path / "out", **options)
    (row,) = watch_status(tmp_path / "out")["scans"]
    assert (row["state"], row["analysis"]["verdict"]) == ("done", "reject")
    assert row["analysis"]["report"] == str(tmp_path / "out/part.tif.analysis/report.html")
    write_yaml(limits, {"porosity": "3%"})
    watch(tmp_path / "in", tmp_path / "out", again="part.npy", **options)
    assert watch_status(tmp_path / "out")["scans"][0]["analysis"]["verdict"] == "accept"
    assert "REJECT" in (tmp_path / "out/superseded/part-1/part.tif.analysis/report.html").read_text(
        encoding="utf-8"
    )


@pytest.mark.parametrize("written", ["2 um", "2 \N{MICRO SIGN}m", "2\N{GREEK SMALL LETTER MU}m", "0,002 mm"])
def test_a_limit_holds_in_a_volume_of_any_unit(tmp_path, written):
    limits = read_limits(write_yaml(tmp_path / "l.yaml", {"largest_pore": written}), balls=False)
    assert [limits.largest_pore.within(unit, 1) for unit in ("nm", "um", "m")] == pytest.approx([2000, 2, 2e-6])
