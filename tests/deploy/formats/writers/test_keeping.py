"""Nothing is lost, and nothing is left behind."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image

from lfbp_core import load_geometry
from lfbp_core.formats.finding import read_scan
from lfbp_deploy import open_volume, write_volume
from support import (
    CONE,
    cluttered_scan,
    counts_of,
    scanner_folder,
    stored_scan,
    write_folder,
    write_nxtomo,
    write_yaml,
)

VIEWS = cluttered_scan(load_geometry(CONE), 9)


def _files(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["v", "v.zarr"])
def test_overwrite_removes_the_old_volume_and_keeps_what_was_put_beside_it(lfbp, tmp_path, name):
    arguments, notes = (
        ["reconstruct", *stored_scan(tmp_path, CONE)],
        {"notes.txt": b"mine", "0/roi/slice_00011.tif": b"mine"},
    )
    lfbp(*arguments, "-o", tmp_path / name)
    for note, text in notes.items():
        (tmp_path / name / note).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name / note).write_bytes(text)
    for each in (name, f"fresh-{name}"):
        lfbp(*arguments, "--box", "2:5", "--overwrite", "-o", tmp_path / each)
    found = _files(tmp_path / name)
    assert found.keys() == _files(tmp_path / f"fresh-{name}").keys() | notes.keys()
    assert notes.items() <= found.items()


@pytest.mark.parametrize(("name", "taken"), [("v", "v/provenance.json"), ("v.vgi", "v.raw"), ("v", "v")])
def test_another_programs_files_are_never_replaced(lfbp, tmp_path, name, taken):
    (tmp_path / taken).parent.mkdir(exist_ok=True)
    (tmp_path / taken).write_text('{"program": "other"}')
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / name, "--overwrite", refused="another name")
    assert (tmp_path / taken).read_text() == '{"program": "other"}'


def test_a_picture_with_the_previews_name_is_kept(lfbp, tmp_path):
    (tmp_path / "v.tif.preview.png").write_text("mine")
    assert (
        "No preview"
        in lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif", "--overwrite").err
    )
    assert (tmp_path / "v.tif.preview.png").read_text() == "mine"


def test_no_file_that_is_read_or_lies_in_the_scan_is_replaced(lfbp, tmp_path):
    scan = scanner_folder(tmp_path / "scan", np.concatenate([VIEWS, VIEWS[:1]]))
    flats = write_folder(tmp_path / "open", counts_of(0 * VIEWS[:3]))
    np.save(tmp_path / "angles.npy", np.arange(24) * 15)
    geometry, before = write_yaml(tmp_path / "g.yaml", {"angles": "angles.npy"}), _files(tmp_path)
    for target in (flats / "view_1.tif", scan / "part00024.tif", tmp_path / "angles.npy"):
        lfbp(
            "reconstruct",
            scan,
            "--flat",
            flats,
            "--geometry",
            geometry,
            "-o",
            target,
            "--overwrite",
            refused="in use",
        )
    assert _files(tmp_path) == before


def test_outputs_inside_the_scan_do_not_become_part_of_it(lfbp, tmp_path):
    write_folder(tmp_path / "a/projections", VIEWS)
    write_folder(tmp_path / "b", VIEWS)
    for name in ("a/recon", "a/white", "b/fdk_ref.tif", "b/dark.ome.tif", "b/view_24.tif"):
        lfbp(
            "reconstruct",
            tmp_path / name[0],
            "--geometry",
            write_yaml(tmp_path / "g.yaml", CONE),
            "-o",
            tmp_path / name,
        )
        scan = read_scan(tmp_path / name[0])
        assert (scan.shape, scan.flat, scan.dark) == (VIEWS.shape, None, None)


@pytest.mark.parametrize(("name", "kept"), [("v.tif", "new-v.tif"), ("v", "new-v"), ("v.mhd", "new-v.mhd/v.mhd")])
def test_a_finished_volume_is_kept_when_a_viewer_holds_the_old_one(lfbp, tmp_path, monkeypatch, name, kept):
    arguments = ["reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / name, "--overwrite"]
    lfbp(*arguments, "--box", "0")
    before, replace = _files(tmp_path), Path.replace

    def held(source, destination):
        if tmp_path / name in (source, destination):
            raise PermissionError(13, "held")
        return replace(source, destination)

    monkeypatch.setattr(Path, "replace", held)
    monkeypatch.setattr("time.sleep", lambda _: None)
    lfbp(*arguments, refused=f"kept as {tmp_path / kept}")
    assert before.items() <= _files(tmp_path).items()
    assert (
        sum(len(content) for path, content in _files(tmp_path).items() if path.startswith("new-"))
        >= 4 * 12 * 24 * 24
    )
    assert not list(tmp_path.glob(".*"))


def test_what_a_killed_run_left_is_removed_and_another_machines_is_named(lfbp, tmp_path):
    script = "import os, sys, pathlib; from lfbp_core.support.staging import staged;"
    script += "block = staged(pathlib.Path(sys.argv[1]), False); block.__enter__().write_text('half'); os._exit(9)"
    subprocess.run([sys.executable, "-c", script, tmp_path / "other.tif"], check=False)
    (left,), remote = tmp_path.glob(".*"), tmp_path / ".v.tif.000000-1-0123abcd.partial"
    remote.mkdir()
    said = lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif").err
    assert list(tmp_path.glob(".*")) == [remote]
    assert f"Removed {left}" in said
    assert said.count(f"Warning: {remote}") == 1


def test_brackets_in_a_name_are_no_wildcard_on_windows(tmp_path):
    (tmp_path / "vol1.npy").write_text("mine")
    script = "import os, typer.core; from lfbp_deploy.apps.cli.main import main; import types;"
    script += "typer.core.os = types.SimpleNamespace(**{**vars(os), 'name': 'nt'}); main()"
    arguments = ["reconstruct", *stored_scan(tmp_path, CONE), "-o", "vol[1].npy", "--overwrite"]
    subprocess.run([sys.executable, "-c", script, *arguments], cwd=tmp_path, check=True)
    assert np.load(tmp_path / "vol[1].npy").shape == (12, 24, 24)
    assert (tmp_path / "vol1.npy").read_text() == "mine"


def test_a_short_write_on_a_full_disk_is_named(lfbp, tmp_path, monkeypatch):
    def short(*_, **__):
        monkeypatch.setattr(shutil, "disk_usage", lambda _: type("Usage", (), {"free": 0}))
        raise OSError("6912 requested and 0 written")

    monkeypatch.setattr(tifffile, "imwrite", short)
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif", refused="the disk is full")


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has such names")
def test_a_model_loads_from_a_folder_whose_name_is_not_utf8(lfbp, tmp_path):
    folder = Path(__file__).parents[3] / "fixtures/format-1/fan"
    model, stored = (
        shutil.copytree(folder / "model", tmp_path / os.fsdecode(b"Pr\xfcfung")),
        np.load(folder / "expected.npz"),
    )
    np.save(tmp_path / "scan.npy", stored["projections"])
    lfbp("reconstruct", tmp_path / "scan.npy", "--input", "attenuation", "--model", model, "-o", tmp_path / "v.npy")
    np.testing.assert_allclose(np.load(tmp_path / "v.npy").ravel(), stored["volume"].ravel(), atol=1e-4)


def _other_scans(folder):
    counts = counts_of(VIEWS)
    tifffile.imwrite(folder / "stack.tif", counts)
    (folder / "half.tif").write_bytes((folder / "stack.tif").read_bytes()[:9000])
    np.save(folder / "lines.npy", VIEWS)
    write_nxtomo(folder / "beamline.h5", counts, [0] * 24)
    with h5py.File(folder / "frames.h5", "w") as file:  # what a virtual dataset points to
        file["data"] = counts
    write_folder(folder / "other", counts)
    counts.tofile(folder / "simulated.raw")
    (folder / "simulated.mhd").write_text("ObjectType = Image\nNDims = 3\nElementDataFile = simulated.raw\n")
    write_volume(folder / "reused.npy", np.ones((12, 24, 24)), CONE, preview=True)
    np.save(folder / "reused.npy", counts)


@pytest.mark.parametrize(
    "name",
    [
        "stack.tif",
        "half.tif",
        "lines.npy",
        "beamline.h5",
        "frames.h5",
        "other/view_3.tif",
        "simulated.mhd",
        "reused.npy",
    ],
)
def test_overwrite_never_replaces_another_scan(lfbp, tmp_path, name):
    _other_scans(tmp_path)
    arguments = stored_scan(tmp_path, CONE)
    before = _files(tmp_path)
    lfbp("reconstruct", *arguments, "-o", tmp_path / name, "--overwrite", refused="may be a scan")
    assert _files(tmp_path) == before


def test_a_picture_never_replaces_a_view(lfbp, tmp_path):
    Image.fromarray(counts_of(VIEWS)[0]).save(view := tmp_path / "view_0.png")
    arguments = *stored_scan(tmp_path, CONE), "--overwrite"
    lfbp("inspect", *arguments, "--draw", view, refused="may be a scan")
    lfbp("sweep", *arguments, "--center", "15:16:1", "-o", view, refused="may be a scan")


def test_overwrite_replaces_what_is_no_scan_and_leaves_no_old_preview(lfbp, tmp_path):
    arguments = "reconstruct", *stored_scan(tmp_path, CONE), "--overwrite"
    (tmp_path / "v.tif").write_text("a placeholder")
    lfbp(*arguments, "-o", tmp_path / "v.npy")
    (tmp_path / "v.npy.provenance.json").unlink()
    for name in ("v.tif", "v.npy"):
        lfbp(*arguments, "--box", "3:5", "--no-preview", "-o", tmp_path / name)
        assert open_volume(tmp_path / name).shape[0] == 2
    assert not any(tmp_path.glob("*.png"))
