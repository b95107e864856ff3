"""A kill or a stop at any moment leaves a whole volume, and what is said of it is true."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from kills import states_at_each_rename
from lfbp_core.support import leftovers, staging
from lfbp_deploy import Cancelled, Listener, open_volume, write_volume
from lfbp_deploy.apps.cli.main import run
from support import CONE, stored_scan

ENDINGS = [".tif", ".ome.tif", "", ".h5", ".zarr", ".vgi", ".nrrd", ".mhd", ".npy"]
OLD, NEW = np.random.default_rng(0).random((2, 12, 24, 24), np.float32) * [[[[1]]], [[[50]]]]


def _write(path, voxels, **options):
    return write_volume(path, voxels, CONE, dtype="uint16", preview=True, overwrite=True, **options)


def _which(path):
    found = open_volume(path).read()
    return next(name for name, voxels in (("old", OLD), ("new", NEW)) if np.allclose(found, voxels, atol=1e-3))


@pytest.mark.parametrize("next_step", ["write", "read", "write elsewhere"])
@pytest.mark.parametrize("ending", ENDINGS)
def test_a_kill_between_any_two_renames_leaves_a_whole_volume(tmp_path, monkeypatch, ending, next_step):
    volume = _write(tmp_path / "out" / f"v{ending}", OLD)
    pictures = {"old": Path(f"{volume}.preview.png").read_bytes()}
    notes = ["notes.txt", "0/roi/mine.txt"] if volume.is_dir() else []
    for note in notes:
        (volume / note).parent.mkdir(parents=True, exist_ok=True)
        (volume / note).write_text(note)
    with states_at_each_rename(volume.parent, tmp_path / "states") as states:
        _write(volume, NEW)
    pictures["new"] = Path(f"{volume}.preview.png").read_bytes()
    if next_step == "write elsewhere":
        monkeypatch.setattr(leftovers, "_host", lambda: "000000")
    assert len(states) >= 4
    for state in states:
        swapping = any(state.glob(".*/.journal"))
        if next_step != "read":
            write_volume(state / "other.npy", OLD, CONE)
            assert (state / volume.name).exists()
        found = _which(state / volume.name)
        assert found == "new" or not swapping
        assert (state / f"{volume.name}.preview.png").read_bytes() == pictures[found]
        assert [(state / volume.name / note).read_text() for note in notes] == notes
        assert next_step != "write" or not any(state.glob(".*"))


def _killed_while_swapping(volume):
    script = f"""
import os, sys, numpy, lfbp_deploy
sys.addaudithook(lambda event, paths: event == "os.rename" and not os.path.exists(sys.argv[1]) and os._exit(9))
lfbp_deploy.write_volume(sys.argv[1], numpy.ones((12, 24, 24)), {CONE}, overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", script, volume]).returncode == 9
    assert not volume.exists()


def test_a_killed_writer_does_not_stall_the_next(tmp_path, monkeypatch):
    _killed_while_swapping(_write(tmp_path / "v.vgi", OLD))
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("It waited."))
    write_volume(tmp_path / "other.tif", OLD, CONE)
    assert sorted(os.listdir(tmp_path)) == ["other.tif", "v.raw", "v.vgi", "v.vgi.provenance.json"]  # noqa: PTH208
    assert (open_volume(tmp_path / "v.vgi").read() == 1).all()


def test_a_file_that_has_taken_the_name_since_the_kill_is_not_replaced(tmp_path, caplog):
    _killed_while_swapping(volume := _write(tmp_path / "v.vgi", OLD))
    volume.write_text("restored by hand")
    os.utime(volume, (time.time() + 5,) * 2)
    write_volume(tmp_path / "other.tif", OLD, CONE)
    assert volume.read_text() == "restored by hand"
    assert "has been written since" in caplog.text
    assert any(tmp_path.glob(".*/old/v.raw"))


@pytest.mark.parametrize("name", ["../private.txt", "link/private.txt"])
def test_a_journal_moves_nothing_outside_its_folder(tmp_path, name):
    (tmp_path / "private.txt").write_text("mine")
    (hidden := tmp_path / "out/.v.000000-1-0123abcd.partial").mkdir(parents=True)
    if sys.platform != "win32":
        (tmp_path / "out/link").symlink_to(tmp_path)
    (hidden / ".journal").write_text(json.dumps([[name, "taken.txt"]]))
    write_volume(tmp_path / "out/v.tif", OLD, CONE)
    assert (tmp_path / "private.txt").exists()


@pytest.mark.parametrize("name", ["v.tif", "v.vgi", "v"])
def test_ctrl_c_at_any_rename_is_reported_as_it_ended(tmp_path, monkeypatch, capsys, name):
    arguments = [*map(str, stored_scan(tmp_path, CONE)), "-o", str(tmp_path / name), "--overwrite"]
    outcomes, replace, flush = set(), os.replace, staging._flush
    for moment in range(10):
        _write(tmp_path / name, OLD)
        left = iter(range(moment, -99, -1))

        def interrupted(step, left=left):
            def call(*paths):
                step(*paths)
                if next(left) == 0:
                    raise KeyboardInterrupt

            return call

        with monkeypatch.context() as patched:
            patched.setattr(os, "replace", interrupted(replace))
            patched.setattr(staging, "_flush", interrupted(flush))
            status = run(["reconstruct", *arguments])
        is_new = "scan" in open_volume(tmp_path / name).provenance
        assert status == (0 if is_new else 130)
        assert ("Stopped" in capsys.readouterr().err) != is_new
        assert not any(tmp_path.glob(".*"))
        outcomes.add(is_new)
    assert outcomes == {True, False}


def test_a_cancel_while_the_new_volume_is_flushed_keeps_the_old(tmp_path, monkeypatch):
    volume = _write(tmp_path / "v.tif", OLD)
    with Listener() as listener, pytest.raises(Cancelled):
        monkeypatch.setattr(staging, "_flush", lambda _: listener.cancel())
        _write(volume, NEW)
    assert _which(volume) == "old"
