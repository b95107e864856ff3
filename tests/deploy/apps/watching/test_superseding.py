"""No wrong volume stays under a plain name, no right one is withdrawn, and nothing outside the folder is read."""

import os
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from kills import states_at_each_rename
from lfbp_core import load_geometry
from lfbp_deploy import inspect, open_volume, reconstruct, watch, watch_status
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from support import CONE, PCA, cluttered_scan, counts_of, scanner_folder, write_folder

VIEWS = cluttered_scan(load_geometry(CONE), 6)
AT_ONCE = {"once": True, "settle": 0, "patience": 0}
CORRECTED = PCA.replace("FOD=100", "FOD=104")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def _rewrite(path, text):
    later = path.stat().st_mtime + 2  # some disks keep coarse times
    path.write_text(text)
    os.utime(path, (later, later))


def _states(outputs="out"):
    return {row["scan"]: row["state"] for row in watch_status(outputs)["scans"]}


def _is_current(volume, scan="in/part", **options):
    fresh = open_volume(reconstruct(scan, "fresh.tif", overwrite=True, **options)).read()
    found = open_volume(volume).read()
    return found.shape == fresh.shape and np.allclose(found, fresh, atol=1e-6)


CHANGES = {
    "header": lambda scan: _rewrite(scan / "part.pca", CORRECTED),
    "air level": lambda scan: _rewrite(scan / "part.pca", PCA.replace("40000", "40600")),
    "flats": lambda scan: write_folder(scan, [np.full((20, 32), 40600, np.uint16)], "flat_{}.tif"),
    "darks": lambda scan: write_folder(scan / "darks", [np.full((20, 32), 900, np.uint16)]),
    "one view": lambda scan: write_folder(scan, counts_of(VIEWS[5:6]), "part{:05d}.tif", compression="zlib"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_corrected_scan_gets_the_plain_name_and_the_old_volume_is_set_aside(change):
    scan = scanner_folder(Path("in/part"), VIEWS)
    watch("in", "out", **AT_ONCE, format="vgi")
    old = open_volume("out/part.vgi").read()
    CHANGES[change](scan)
    assert not _is_current("out/part.vgi")
    for _ in range(2):
        assert watch("in", "out", **AT_ONCE, format="vgi") == []
    assert [path.name for path in Path("out").glob("*.vgi")] == ["part.vgi"]
    assert _is_current("out/part.vgi")
    [aside] = Path("out/superseded").glob("*/part.vgi")
    np.testing.assert_array_equal(open_volume(aside).read(), old)
    assert "It is superseded" in Path(f"{aside}.DOUBTFUL.txt").read_text()


def _archive_half(scan):
    for path in sorted(scan.glob("*.tif"))[:12]:
        path.unlink()
    (scan / "archived.txt").write_text("in progress")


HARMLESS = {
    "a longer header": lambda scan: _rewrite(scan / "part.pca", PCA + "[Reconstruction]\nDone=1\n"),
    "the scanner's slices": lambda scan: write_folder(scan, VIEWS, "slice_{}.tif"),
    "a second header": lambda scan: (scan / "copy.pca").write_text(PCA),
    "half archived": _archive_half,
    "only the header is left": lambda scan: [path.unlink() for path in scan.glob("*.tif")],
}


@pytest.mark.parametrize("change", HARMLESS)
def test_what_does_not_change_the_volume_leaves_it_alone(change):
    scan = scanner_folder(Path("in/part"), VIEWS)
    watch("in", "out", **AT_ONCE)
    before = {path: path.stat().st_mtime_ns for path in Path("out").rglob("*.tif")}
    HARMLESS[change](scan)
    assert watch("in", "out", **AT_ONCE) == []
    assert {path: path.stat().st_mtime_ns for path in Path("out").rglob("*.tif")} == before
    assert _states() == {"part": "done"}


def test_another_part_under_the_same_name_withdraws_nothing():
    for size in (6, 7):
        np.save("in/part.npy", cluttered_scan(load_geometry(CONE), size))
        os.utime("in/part.npy", (size, size))
        watch("in", "out", **AT_ONCE, geometry=CONE)
    assert sorted(path.as_posix() for path in Path("out").rglob("*.tif")) == ["out/part-2.tif", "out/part.tif"]


def test_a_header_that_no_longer_makes_sense_withdraws_the_volume():
    scan = scanner_folder(Path("in/part"), VIEWS)
    watch("in", "out", **AT_ONCE)
    _rewrite(scan / "part.pca", PCA.replace("Type=0", "Type=99"))
    assert watch("in", "out", **AT_ONCE) == [scan]
    assert not any(Path("out").glob("*.tif"))


def test_a_file_that_grows_is_waited_for_and_made_again_after_a_longer_pause():
    reading = {"geometry": {**CONE, "angles": {"stop": 360}}, "trust_geometry": True}  # half of it would be refused
    watcher = Watcher(Path("in"), Path("out"), Setups(reading))
    for start, half in zip((0, 100), np.split(counts_of(VIEWS), 2), strict=True):
        for view in half:
            tifffile.imwrite("in/part.tif", view, append=True, metadata=None)
        for now in (start, start + 30):
            watcher.poll(now)
            assert not any(Path("out").glob("*.tif"))
        watcher.poll(start + 61)
        assert _is_current("out/part.tif", "in/part.tif", **reading)


def test_views_that_were_followed_give_the_scans_fingerprint(caplog):
    caplog.set_level("INFO", "lfbp")
    watcher = Watcher(Path("in"), Path("out"), Setups({"every": 2}))
    scan = scanner_folder(Path("in/part"), VIEWS[:10])
    for now in range(0, 12, 2):
        watcher.poll(now)
        if now == 2:
            write_folder(scan, counts_of(VIEWS[10:]), "part{:05d}.tif", first=10)
    assert "as they arrived" in caplog.text
    assert inspect("out/part.tif")["scan_fingerprint"] == inspect(scan)["scan_fingerprint"]


@pytest.mark.parametrize("form", ["tif", "mhd", "slices"])
def test_a_kill_between_any_two_renames_ends_with_one_right_volume(tmp_path, form):
    scan, name = scanner_folder(Path("in/part"), VIEWS), "part_slices" if form == "slices" else f"part.{form}"
    watch("in", "out", **AT_ONCE, format=form)
    old = open_volume(f"out/{name}").read()
    _rewrite(scan / "part.pca", CORRECTED)
    with states_at_each_rename(tmp_path / "out", tmp_path / "states") as states:
        watch("in", "out", **AT_ONCE, format=form)
    new = open_volume(f"out/{name}").read()
    assert len(states) > 10
    for state in states:
        assert watch("in", state, **AT_ONCE, format=form) == []
        assert sorted(path.name for path in state.glob("part*")) == sorted(
            path.name for path in Path("out").glob("part*")
        )
        np.testing.assert_array_equal(open_volume(state / name).read(), new)
        [aside] = state.glob(f"superseded/*/{name}")
        np.testing.assert_array_equal(open_volume(aside).read(), old)
        assert not any(state.rglob(".*.partial"))


def test_a_deleted_volume_is_missing_until_it_is_asked_for_again(lfbp):
    scanner_folder(Path("in/part"), VIEWS)
    watch("in", "out", **AT_ONCE)
    Path("out/part.tif").unlink()
    watch("in", "out", **AT_ONCE)
    assert _states() == {"part": "missing"}
    flags = "in", "-o", "out", "--once", "--settle", 0
    lfbp("watch", *flags, "--again", "prat", refused="There is no scan 'prat'")
    lfbp("watch", *flags, "--again", "part")
    assert _states() == {"part": "done"}
    running = Watcher(Path("in"), Path("out"), Setups({"filter": "hann"}), 0, 0)
    running.poll(0)
    assert "has been asked" in lfbp("watch", *flags, "--again", "part").err
    running.poll(0)
    assert _is_current("out/part.tif", filter="hann")


def test_a_lost_folder_shows_in_the_status_until_it_is_back():
    watcher = Watcher(Path("in"), Path("out"), Setups({}))
    Path("in").rename("gone")
    watcher._poll_despite_outages(once=False)
    assert "Cannot read the folder" in watch_status("out")["problem"]
    Path("gone").rename("in")
    watcher._poll_despite_outages(once=False)
    assert "problem" not in watch_status("out")


def _linked_hdf5(private):
    with h5py.File(private / "frames.h5", "w") as file:
        file["data"] = counts_of(VIEWS)
    with h5py.File("in/part.h5", "w") as file:
        file["exchange/data"] = h5py.ExternalLink(str(private / "frames.h5"), "data")


def _header_that_names_it(private):
    keys = {"SrcToObject": 100, "SrcToDetector": 200, "Projections": 24, "AngularStep": 15, "InputName": "part"}
    keys |= {"DetectorPixelsX": 32, "DetectorPixelsY": 20, "DetectorPixelSizeX": 2, "DetectorPixelSizeY": 2}
    lines = ["[XTekCT]", "InputFolderName=../private", *(f"{key}={value}" for key, value in keys.items())]
    Path("in/part.xtekct").write_text("\n".join(lines))


def _one_linked_view(private):
    view = shutil.copytree(private, "in/part") / Path("part00003.tif")
    view.unlink()
    view.symlink_to(private / view.name)


def _linked_subfolder(private):
    Path("in/part").mkdir()
    Path("in/part/views").symlink_to(private)


WAYS_OUT = {
    "the folder": lambda private: Path("in/part").symlink_to(private),
    "a folder of scans": lambda private: Path("in/batch").symlink_to(private),
    "a subfolder": _linked_subfolder,
    "one view": _one_linked_view,
    "HDF5": _linked_hdf5,
    "a header": _header_that_names_it,
}
needs_links = pytest.mark.skipif(sys.platform == "win32", reason="only an administrator may make links there")


@needs_links
@pytest.mark.parametrize("way", WAYS_OUT)
def test_no_way_out_of_the_folder_is_followed(way):
    WAYS_OUT[way](scanner_folder(Path("private"), VIEWS).resolve())
    assert len(watch("in", "out", **AT_ONCE, geometry=CONE, match={"batch/*": {"filter": "hann"}})) == 1
    assert not any(Path("out").rglob("*.tif"))
    [row] = watch_status("out")["scans"]
    assert "leads out of the watched folder" in row["reasons"][0]


@needs_links
def test_links_within_the_folder_and_to_it_are_followed():
    scanner_folder(Path("in/.store/first"), VIEWS)
    Path("in/part").symlink_to(".store/first")
    Path("in/loop").symlink_to("loop")
    Path("door").symlink_to("in")
    assert watch("door", "out", **AT_ONCE) == []
    assert _is_current("out/part.tif")
