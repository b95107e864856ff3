"""The watcher is driven with a clock of our own, so nothing here waits."""

import logging
import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from filelock import FileLock

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from lfbp_deploy.pipeline import setting_up
from lfbp_deploy.pipeline.corrections.stripes import Stripes
from support import (
    CONE,
    LAMINOGRAPHY,
    ball_scan,
    cluttered_scan,
    counts_of,
    relative_error,
    write_folder,
    write_yaml,
)

VIEWS = cluttered_scan(load_geometry(CONE), 8)


class Bench:
    def __init__(self, folder, **settings):
        self.scans, self.volumes, self.now = folder / "scans", folder / "volumes", 0
        self.scans.mkdir()
        self.watcher = Watcher(self.scans, self.volumes, Setups({"preview": False, **settings}))

    def wait(self, seconds=2):
        self.watcher.poll(self.now)
        self.now += seconds
        self.watcher.poll(self.now)
        return sorted(path.name for path in self.volumes.glob("*.tif"))


@pytest.fixture
def bench(tmp_path, models, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    return Bench(tmp_path, model=models("cone"))


@pytest.fixture
def is_right(models):
    return lambda path: (
        relative_error(tifffile.imread(path), Reconstructor.load(models("cone")).reconstruct(VIEWS)) < 0.01
    )


def test_views_are_back_projected_as_they_arrive_and_half_written_ones_waited_for(bench, is_right, caplog):
    for index, view in enumerate(counts_of(VIEWS)):
        path = write_folder(bench.scans / "part", [view], first=index) / f"view_{index}.tif"
        whole = path.read_bytes()
        path.write_bytes(whole[: len(whole) // 2])
        assert bench.wait() == []
        path.write_bytes(whole)
    assert bench.wait() == ["part.tif"]
    assert "as they arrived" in caplog.text
    assert "ERROR" not in caplog.text
    assert is_right(bench.volumes / "part.tif")


@pytest.mark.parametrize("moves_late", [False, True])
def test_an_axis_and_rings_that_are_measured_on_the_way_do_not_hold_up_the_volume(tmp_path, caplog, moves_late):
    caplog.set_level(logging.INFO, "lfbp")
    keys = merge(CONE, {"angles.count": 96, "detector.shape": [8, 96], "volume.shape": [4, 64, 64]})
    true = load_geometry(merge(keys, {"detector.center": 53.5}))
    clean = ball_scan(true, (8, 3, 0), 22, 0.02) + cluttered_scan(true, 20)
    views = clean + np.random.default_rng(0).normal(0, 0.002, clean.shape)
    views[:, :, [30, 61]] += 0.03
    bench = Bench(tmp_path, geometry=keys, air=40000)
    if moves_late:  # the last views then show another axis
        views[80:] = np.roll(views[80:], 2, axis=2)
    for first in range(0, 96, 4):
        write_folder(bench.scans / "part", counts_of(views[first : first + 4]), first=first)
        made = bench.wait()
    assert made == ["part.tif"]
    assert ("as they arrived" in caplog.text) != moves_late
    if not moves_late:
        expected = Reconstructor.classical(true).reconstruct(clean)
        assert relative_error(tifffile.imread(bench.volumes / "part.tif"), expected) < 0.03


def test_a_view_rewritten_after_it_was_used_is_not_trusted(bench, is_right):
    write_folder(bench.scans / "part", counts_of(2 * VIEWS[:10]))
    assert bench.wait() == []
    write_folder(bench.scans / "part", counts_of(VIEWS))
    assert bench.wait() == ["part.tif"]
    assert is_right(bench.volumes / "part.tif")


def test_a_bad_scan_is_logged_once_and_done_when_mended(bench, is_right, caplog):
    write_folder(bench.scans / "bad", counts_of(VIEWS[:20]))
    np.save(bench.scans / "good.npy", VIEWS)
    assert bench.wait(100) == bench.wait(100) == ["good.tif"]
    assert caplog.text.count("bad was not reconstructed: The scan has 20 views") == 1
    write_folder(bench.scans / "bad", counts_of(VIEWS[20:]), first=20)
    bench.now += 100
    assert bench.wait() == ["bad.tif", "good.tif"]
    assert is_right(bench.volumes / "bad.tif")


def test_a_reused_name_is_a_new_scan_but_a_late_stray_file_is_not(bench):
    folder = write_folder(bench.scans / "part", counts_of(VIEWS))
    assert bench.wait() == ["part.tif"]
    (folder / "report.txt").write_text("done")
    assert bench.wait(100) == ["part.tif"]
    shutil.rmtree(folder)
    write_folder(folder, counts_of(0.9 * VIEWS), compression="zlib")
    bench.now += 100
    assert bench.wait() == ["part-2.tif", "part.tif"]


@pytest.mark.parametrize(
    ("scan", "ending", "written"),
    [
        ("part.v2", "", "part_v2_slices/slice_00000.tif"),
        ("part.h5", "", "part_h5_slices/slice_00000.tif"),
        ("part.ome", ".tif", "part_ome.tif"),
        ("part.v2", ".tif", "part.v2.tif"),
    ],
)
def test_a_dot_in_a_scans_name_does_not_change_the_format(tmp_path, models, scan, ending, written):
    bench = Bench(tmp_path, model=models("cone"), format=ending or "slices")
    write_folder(bench.scans / scan, counts_of(VIEWS))
    bench.wait()
    with tifffile.TiffFile(bench.volumes / written) as file:
        assert file.is_imagej


def test_with_no_view_count_only_a_long_silence_ends_a_scan(tmp_path):
    keys = {**CONE, "angles": {"stop": 360}}
    bench = Bench(tmp_path, geometry=write_yaml(tmp_path / "g.yaml", keys))
    write_folder(bench.scans / "part", counts_of(VIEWS[:12]))
    assert bench.wait(10) == []
    write_folder(bench.scans / "part", counts_of(VIEWS[12:]), first=12)
    assert bench.wait(100) == ["part.tif"]
    expected = Reconstructor.classical(load_geometry(CONE)).reconstruct(VIEWS)
    assert relative_error(tifffile.imread(bench.volumes / "part.tif"), expected) < 0.01


def test_passes_wait_for_the_whole_scan_and_say_so(tmp_path, models, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    bench, views = (
        Bench(tmp_path, model=models("passes")),
        cluttered_scan(load_geometry(LAMINOGRAPHY), 5),
    )
    write_folder(bench.scans / "part", views)
    assert bench.wait() == ["part_DOUBTFUL.tif"]  # two hardly trained passes do not explain the scan
    assert "2 correction passes needs every view" in caplog.text
    np.testing.assert_array_equal(
        tifffile.imread(bench.volumes / "part_DOUBTFUL.tif"),
        Reconstructor.load(models("passes")).reconstruct(views),
    )


@pytest.mark.parametrize(
    "moment",
    ["destination.Encoding.__call__", "destination.Destination.report"],
    ids=["while writing", "just after the rename"],
)
def test_a_kill_neither_loses_nor_repeats_a_scan(lfbp, models, is_right, tmp_path, moment):
    for name in "ab":
        write_folder(tmp_path / "scans" / name, counts_of(VIEWS))
    inputs = {path: path.read_bytes() for path in (tmp_path / "scans").rglob("*.*")}
    arguments = [
        "watch",
        tmp_path / "scans",
        "--model",
        models("cone"),
        "-o",
        tmp_path / "out",
        "--once",
        "--settle",
        "0.01",
    ]
    script = (
        "import os; from lfbp_deploy.apps.cli import main; from lfbp_deploy.formats.writers import destination;"
    )
    script += f"{moment} = lambda *_: os._exit(9); main.main()"
    assert subprocess.run([sys.executable, "-c", script, *arguments], check=False).returncode == 9
    lfbp(*arguments)
    assert sorted(path.name for path in (tmp_path / "out").glob("*.tif")) == ["a.tif", "b.tif"]
    assert all(is_right(path) for path in (tmp_path / "out").glob("*.tif"))
    assert not list((tmp_path / "out").glob(".*.partial"))
    (tmp_path / "out/a.tif").unlink()  # as when an operator files it away
    assert "Starting" not in lfbp(*arguments).err
    assert inputs == {path: path.read_bytes() for path in (tmp_path / "scans").rglob("*.*")}
    with FileLock(tmp_path / "out/.lfbp-watch/lock"):
        lfbp(*arguments, refused="Another `lfbp watch`")


def test_a_wrong_flag_is_refused_before_any_scan_arrives(lfbp, tmp_path):
    lfbp("watch", tmp_path, "--filter", "han", "-o", tmp_path / "out", "--once", refused="Did you mean 'hann'")


def test_a_scan_that_failed_is_not_lost_to_another_of_the_same_name(bench, is_right, monkeypatch):
    for stage in ("_without_blanks", "checked"):  # so it fails after it has a name
        monkeypatch.setattr(setting_up, stage, lambda scan, *_: scan)
    monkeypatch.setattr(Stripes, "fit", lambda _: None)
    monkeypatch.setattr(setting_up, "is_wider_than_view", lambda *_: False)
    view = write_folder(bench.scans / "part", counts_of(VIEWS)) / "view_3.tif"
    whole = view.read_bytes()
    view.write_bytes(whole[:-50])
    np.save(bench.scans / "part.npy", 2 * VIEWS)
    assert bench.wait(100) == ["part-2.tif"]
    view.write_bytes(whole)
    bench.now += 100
    assert bench.wait() == ["part-2.tif", "part.tif"]
    assert is_right(bench.volumes / "part.tif")


@pytest.mark.parametrize("late", ["flat_1.tif", "flats/a1.tif", "view_{}.tif"])
def test_a_scan_that_gains_flats_or_views_is_done_again(tmp_path, caplog, late):
    keys, gain = {**CONE, "angles": {"stop": 360}}, 30000 * np.linspace(0.7, 1, 32) * np.ones((20, 1))
    bench = Bench(tmp_path, geometry=write_yaml(tmp_path / "g.yaml", keys), trust_geometry="view" in late)
    early, counts = 12 if "view" in late else 24, counts_of(VIEWS, 30000 if "view" in late else gain)
    folder = write_folder(bench.scans / "part", counts[:early])
    assert bench.wait(100) == ["part.tif"]
    write_folder(folder / "slices", counts[:2])
    assert bench.wait(100) == bench.wait(100) == ["part.tif"]
    write_folder((folder / late).parent, counts[early:] if "view" in late else [gain], late.split("/")[-1], early)
    bench.now += 100
    assert bench.wait(100) == bench.wait(100) == ["part.tif"]
    assert caplog.text.count("part.tif is superseded") == 1
    expected = Reconstructor.classical(CONE).reconstruct(VIEWS)
    assert relative_error(tifffile.imread(bench.volumes / "part.tif"), expected) < 0.01


def test_a_blank_view_among_those_that_arrived_is_left_out(bench, caplog):
    counts = counts_of(VIEWS)
    counts[5] = 100
    write_folder(bench.scans / "part", counts[:12])
    assert bench.wait() == []
    write_folder(bench.scans / "part", counts[12:], first=12)
    assert bench.wait() == ["part.tif"]
    assert "left out: 5." in caplog.text
    assert "as they arrived" not in caplog.text


def test_a_scans_name_is_made_plain_enough_for_a_header(tmp_path):
    bench = Bench(tmp_path, geometry=CONE, format="mhd")
    for name in ("50% fill", "kV=120", "LIST"):
        np.save(bench.scans / f"{name}.npy", VIEWS)
    bench.wait()
    assert sorted(path.stem for path in bench.volumes.glob("*.mhd")) == ["50_ fill", "_LIST", "kV_120"]


def test_a_view_with_a_zinger_waits_for_its_neighbour_and_is_still_streamed(bench, is_right, caplog):
    counts = counts_of(VIEWS)
    counts[[5, 13, 23], 4, 3] = 65000
    for index, view in enumerate(counts):
        write_folder(bench.scans / "part", [view], first=index)
        bench.wait()
    assert "as they arrived" in caplog.text and "3 zingers" in caplog.text
    assert is_right(bench.volumes / "part.tif")


def test_the_backend_fast_is_given_whole_sectors_of_views(tmp_path, caplog):
    caplog.set_level(logging.INFO, "lfbp")
    keys = {**CONE, "source_origin": 400, "source_detector": 800, "angles": {"count": 400}}
    keys |= {
        "detector": {"shape": [44, 132], "pixel_size": 2},
        "volume": {"shape": [40, 128, 128], "voxel_size": 1},
    }
    bench, counts = (
        Bench(tmp_path, backend="fast", geometry=keys, air=40000),
        counts_of(cluttered_scan(load_geometry(keys), 40)),
    )
    for first in range(0, 400, 25):
        write_folder(bench.scans / "part", counts[first : first + 25], first=first)
        bench.wait()
    assert "as they arrived" in caplog.text
    found = tifffile.imread(bench.volumes / "part.tif")
    fast, exact = (
        relative_error(found, Reconstructor.classical(keys, backend=each).reconstruct(np.log(40000 / counts)))
        for each in ("fast", "cpu")
    )
    assert fast < exact / 2
