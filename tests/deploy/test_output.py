import errno
import json
import subprocess
import sys
import threading
import tracemalloc
from collections import namedtuple
from xml.etree import ElementTree

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

from lfbp_core import load_geometry
from lfbp_core.geometry.building import merge
from lfbp_deploy import Reconstructor
from support import CONE, FAN, LAMINOGRAPHY, ball_scan, relative_error, stored_scan, write_folder, write_yaml

UNEVEN = merge(CONE, {"volume.voxel_size": [0.8, 1.0, 0.9]})
TALL = merge(
    CONE,
    {"source_origin": 900, "source_detector": 1800, "detector.shape": [260, 200], "volume.shape": [250, 190, 190]},
)


def _imagej(path):
    with tifffile.TiffFile(path) as file:
        pixels = [1 / value for value in file.pages.first.resolution[::-1]]
        return file.asarray(), [file.imagej_metadata["spacing"], *pixels], file.imagej_metadata["Info"]


def _ome(path):
    with tifffile.TiffFile(path) as file:
        assert file.is_bigtiff
        root = ElementTree.fromstring(file.ome_metadata)
        sizes = [float(root.find(".//{*}Pixels").get(f"PhysicalSize{axis}")) for axis in "ZYX"]
        return file.asarray(), sizes, root.find(".//{*}Description").text


def _slices(path):
    files = sorted(path.glob("*.tif"))
    return (
        np.stack([tifffile.imread(file) for file in files]),
        _imagej(files[0])[1],
        (path / "provenance.json").read_text(),
    )


def _hdf5(path):
    with h5py.File(path) as file:
        return file["volume"][()], file["volume"].attrs["voxel_size"], file["volume"].attrs["provenance"]


def _zarr(path):
    group = zarr.open_group(path, mode="r")
    level = group.attrs["ome"]["multiscales"][0]["datasets"][0]
    return group[level["path"]][:], level["coordinateTransformations"][0]["scale"], json.dumps(group.attrs["lfbp"])


@pytest.mark.parametrize("dtype", ["float32", "uint16"])
@pytest.mark.parametrize(
    ("name", "read"), [("v.tif", _imagej), ("v.ome.tif", _ome), ("v", _slices), ("v.h5", _hdf5), ("v.zarr", _zarr)]
)
def test_each_format_holds_the_volume_its_voxel_size_and_its_provenance(lfbp, tmp_path, name, read, dtype):
    folder = tmp_path / ("Prüf & µ" + ("" if sys.platform == "win32" else '\nspacing=9 <b a="1">'))
    folder.mkdir()
    scan = stored_scan(folder, UNEVEN)
    lfbp("reconstruct", *scan, "--dtype", dtype, "-o", tmp_path / name)
    volume, voxel_size, text = read(tmp_path / name)
    provenance = json.loads(text)
    assert volume.dtype == dtype
    assert list(voxel_size) == pytest.approx([0.8, 1.0, 0.9])
    assert provenance["scan"] == str(scan[0].resolve())
    if dtype == "uint16":
        volume = np.interp(volume, (0, 65535), provenance["window"])
    expected = Reconstructor.classical(load_geometry(provenance["geometry"])).reconstruct(np.load(scan[0]))
    assert relative_error(volume, expected) < 1e-4
    assert np.ptp(np.array(Image.open(tmp_path / f"{name}.preview.png"))[30:500]) == 255


def test_a_volume_too_large_for_tiff_becomes_bigtiff(lfbp, tmp_path, monkeypatch):
    monkeypatch.setattr("lfbp_deploy.writers.formats._CLASSIC_TIFF_BYTES", 1000)
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif")
    assert _ome(tmp_path / "v.tif")[0].shape == (12, 24, 24)


def test_nothing_is_overwritten_unasked_and_input_never(lfbp, tmp_path):
    scan = stored_scan(tmp_path, CONE)
    folder = write_folder(tmp_path / "scan", np.load(scan[0]))
    (tmp_path / "v.tif").write_text("mine")
    (tmp_path / "papers").mkdir()
    (tmp_path / "papers/thesis.txt").write_text("mine")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    lfbp("reconstruct", *scan, "-o", tmp_path / "v.tif", refused="--overwrite")
    lfbp("reconstruct", *scan, "-o", scan[0], "--overwrite", refused="in use")
    lfbp("reconstruct", *scan, "-o", tmp_path / "papers", "--overwrite", refused="did not write")
    lfbp("reconstruct", *scan, "-o", tmp_path / "v.jpg", refused="names no format")
    for target in (folder, folder / "view_3.tif"):
        lfbp("reconstruct", folder, *scan[1:], "-o", target, "--overwrite", refused="in use")
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    lfbp("reconstruct", *scan, "-o", tmp_path / "v.tif", "--overwrite")
    assert tifffile.imread(tmp_path / "v.tif").shape == (12, 24, 24)


@pytest.mark.parametrize("name", ["v.tif", "v.h5", "v.zarr", "v"])
@pytest.mark.parametrize(
    ("fault", "cause"), [(OSError(errno.ENOSPC, "full"), "No space left"), (KeyboardInterrupt(), "Stopped")]
)
def test_a_failure_half_way_keeps_the_old_output_and_leaves_nothing(
    lfbp, tmp_path, monkeypatch, name, fault, cause
):
    arguments = ["reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / name, "--overwrite"]
    lfbp(*arguments)
    before, written = {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}, []

    def failing(image, window):
        written.append(image)
        if len(written) == 6:
            raise fault
        return image + 1

    monkeypatch.setattr("lfbp_deploy.execution.job.encode", failing)
    lfbp(*arguments, refused=cause)
    assert before == {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}


def test_the_free_disk_is_checked_first(lfbp, tmp_path, monkeypatch):
    monkeypatch.setattr("shutil.disk_usage", lambda _: namedtuple("Usage", "free")(2000))
    assert (
        "Reconstructing"
        not in lfbp("reconstruct", *stored_scan(tmp_path, CONE), "-o", tmp_path / "v.tif", refused="free").err
    )


@pytest.mark.parametrize(
    "changes",
    [{}, {"kind": "laminography", "tilt": 30}, {"detector.center": 45, "detector.roll": 2}],
    ids=["cone", "laminography", "offset detector"],
)
def test_a_small_budget_is_kept_and_gives_the_same_volume(lfbp, tmp_path, monkeypatch, changes):
    monkeypatch.setenv("LFBP_THREADS", "2")
    keys = merge(TALL, changes)
    np.save(tmp_path / "scan.npy", ball_scan(load_geometry(keys), (9, -5, 20), 80, 0.01))
    arguments = [
        "reconstruct",
        tmp_path / "scan.npy",
        "--input",
        "attenuation",
        "--geometry",
        write_yaml(tmp_path / "g.yaml", keys),
        "--no-preview",
    ]
    lfbp(*arguments, "-o", tmp_path / "whole.npy")
    lfbp(*arguments, "--memory", "1MB", "-o", tmp_path / "none.npy", refused="too small")
    assert "slabs of" in lfbp(*arguments, "--memory", "12MB", "-o", tmp_path / "warm.npy").err
    tracemalloc.start()
    lfbp(*arguments, "--memory", "12MB", "-o", tmp_path / "slabs.npy")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12e6
    assert relative_error(np.load(tmp_path / "slabs.npy"), np.load(tmp_path / "whole.npy")) < 1e-4
    assert not list(tmp_path.glob(".*"))


def test_a_cluster_gives_the_same_volume_though_a_worker_is_killed(lfbp, models, tmp_path):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    np.save(tmp_path / "scan.npy", ball_scan(load_geometry(TALL), (9, -5, 20), 80, 0.01))
    arguments = [
        "reconstruct",
        tmp_path / "scan.npy",
        "--geometry",
        write_yaml(tmp_path / "g.yaml", TALL),
        "--dtype",
        "uint16",
    ]
    lfbp(*arguments, "-o", tmp_path / "alone.zarr")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
        "silence_logs": 60,
    }
    with distributed.LocalCluster(local_directory=tmp_path / "dask", **options) as cluster:
        victim, finished, seen = psutil.Process(cluster.workers[0].pid), threading.Event(), []

        def kill_half_way():
            while not finished.wait(0.005) and not seen:
                if (written := len(list(tmp_path.glob(".*partial/0/c/*")))) >= 60:
                    victim.kill()
                    seen.append(written)

        killer = threading.Thread(target=kill_half_way)
        killer.start()
        try:
            arguments += ["--scheduler", cluster.scheduler_address, "--memory", "12MB"]
            lfbp(*arguments, "-o", tmp_path / "shared.tif", refused="Zarr only")
            lfbp(*arguments, "-o", tmp_path / "shared.zarr")
        finally:
            finished.set()
            killer.join()
    assert seen[0] < 250
    assert np.abs(_zarr(tmp_path / "shared.zarr")[0].astype(int) - _zarr(tmp_path / "alone.zarr")[0]).max() <= 20


def test_nesterov_is_a_method_of_the_command(lfbp, tmp_path):
    scan = stored_scan(tmp_path, FAN)
    lfbp("reconstruct", *scan, "--nonnegative", "-o", tmp_path / "v.npy", refused="--method nesterov")
    lfbp(
        "reconstruct", *scan, "--method", "nesterov", "--iterations", 15, "--nonnegative", "-o", tmp_path / "v.npy"
    )
    volume = np.load(tmp_path / "v.npy")
    assert volume.min() == 0
    assert (
        relative_error(volume, Reconstructor.classical(load_geometry(FAN)).reconstruct(np.load(scan[0]))[0]) < 0.2
    )


def test_the_drawing_shows_the_tilt(lfbp, tmp_path):
    def source_height(tilt):
        lfbp(
            "inspect",
            write_yaml(tmp_path / "g.yaml", LAMINOGRAPHY),
            "--set",
            f"tilt={tilt}",
            "--draw",
            tmp_path / f"{tilt}.png",
        )
        side_view = np.array(Image.open(tmp_path / f"{tilt}.png"))[:, :520].astype(int)
        return np.nonzero(np.abs(side_view - (0xD5, 0x5E, 0)).sum(axis=2) < 30)[0].mean()

    assert source_height(-40) < source_height(10) < source_height(40)


def test_help_imports_nothing_heavy():
    script = "import sys, lfbp_deploy.cli.main as cli; assert cli.run(['--help']) == 0;"
    script += "print(*sys.modules, file=sys.stderr)"
    said = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, check=True, encoding="utf-8", errors="replace"
    )
    assert "reconstruct" in said.stdout
    assert not {"numpy", "numba", "torch", "onnxruntime", "pydantic", "astra"} & set(said.stderr.split())
