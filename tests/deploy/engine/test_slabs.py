import json
import threading
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
import zarr

from lfbp_core import LfbpError, load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import Reconstructor
from lfbp_deploy.engine import cluster
from lfbp_deploy.formats.writers.grey_window import Encoding
from support import CONE, ball_scan, cluster_that_loses_a_worker, relative_error, stored_scan, write_yaml

TALL = merge(
    CONE,
    {"source_origin": 900, "source_detector": 1800, "detector.shape": [260, 200], "volume.shape": [250, 190, 190]},
)


def _zarr(path):
    group = zarr.open_group(path, mode="r")
    level = group.attrs["ome"]["multiscales"][0]["datasets"][0]
    return group[level["path"]][:], level["coordinateTransformations"][0]["scale"], json.dumps(group.attrs["lfbp"])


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
    with cluster_that_loses_a_worker(
        tmp_path, lambda: 60 <= len(list(tmp_path.glob("**/shared.zarr/0/c/*"))) < 250
    ) as address:
        arguments += ["--scheduler", address, "--memory", "12MB"]
        lfbp(*arguments, "-o", tmp_path / "shared.tif", refused="Zarr only")
        lfbp(*arguments, "-o", tmp_path / "shared.zarr")
    assert np.abs(_zarr(tmp_path / "shared.zarr")[0].astype(int) - _zarr(tmp_path / "alone.zarr")[0]).max() <= 20
    coarse = [zarr.open_array(tmp_path / name / "1")[:].astype(int) for name in ("shared.zarr", "alone.zarr")]
    assert np.abs(coarse[0] - coarse[1]).max() <= 20 < coarse[0].max()


def test_workers_leave_nothing_behind_a_run_that_was_stopped(lfbp, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    written, stopped, finished = threading.Event(), threading.Event(), threading.Event()
    encode = Encoding.__call__

    def slowly(encoding, image):
        written.set()
        assert stopped.wait(60)
        return encode(encoding, image)

    def each(client, label, function, items):
        def late():
            with suppress(LfbpError):
                function(next(iter(items)))
            finished.set()

        if label != "Writing":
            return [function(item) for item in items]
        threading.Thread(target=late).start()
        assert written.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(Encoding, "__call__", slowly)
    monkeypatch.setattr(cluster, "_each", each)
    scan = stored_scan(tmp_path, CONE)
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as local:
        lfbp(
            "reconstruct",
            *scan,
            "--scheduler",
            local.scheduler_address,
            "-o",
            tmp_path / "v.zarr",
            refused="Stopped",
        )
    stopped.set()
    assert finished.wait(60)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["geometry.yaml", "scan.npy"]


@pytest.mark.parametrize(
    ("text", "box"), [("3", np.s_[3:4]), (":5", np.s_[:5]), ("2:9, :, 10:", np.s_[2:9, :, 10:])]
)
def test_a_box_holds_those_voxels_of_the_whole(lfbp, tmp_path, text, box):
    scan = stored_scan(tmp_path, CONE)
    lfbp("reconstruct", *scan, "--box", text, "-o", tmp_path / "v.npy")
    expected = Reconstructor.classical(CONE).reconstruct(np.load(scan[0]))[box]
    assert relative_error(np.load(tmp_path / "v.npy"), expected) < 1e-4


@pytest.mark.parametrize(
    ("text", "cause"), [("5:13", "0 to 12 along z"), (":,4:4", "along y"), ("-3:", "such as"), ("1,,2", "such as")]
)
def test_a_wrong_box_is_refused(lfbp, tmp_path, text, cause):
    lfbp("reconstruct", *stored_scan(tmp_path, CONE), f"--box={text}", "-o", tmp_path / "v.npy", refused=cause)
