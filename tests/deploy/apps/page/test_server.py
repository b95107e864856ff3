import json
import re
import socket
import subprocess
import sys
import urllib.request
from contextlib import suppress
from urllib.parse import quote, urlsplit

import numpy as np
import psutil
import pytest

from lfbp_core import load_geometry
from lfbp_deploy import write_volume
from lfbp_deploy.apps.page import jobs, stages, volume_routes
from served import served
from support import CONE, PCA, cluttered_scan, scanner_folder, write_yaml

VIEWS = cluttered_scan(load_geometry(CONE), 8)
ENDLESS = {"method": "nesterov", "iterations": 10**7}


@pytest.fixture
def lab(tmp_path):
    scanner_folder(tmp_path / "lab/part", VIEWS)
    return tmp_path / "lab"


@pytest.fixture
def server(lab):
    with served(lab) as running:
        yield running


def _order(output="v.tif", **settings):
    return {"kind": "reconstruct", "scans": ["part"], "settings": settings, "output": output}


def test_the_command_prints_its_address_and_listens_on_the_loopback_alone(lab):
    command = [sys.executable, "-m", "lfbp_deploy", "gui", lab, "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            address = process.stdout.readline().strip()
            assert re.fullmatch(r"http://127\.0\.0\.1:\d+/[\w-]{32}/", address)
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address) as page:
                assert b"<title>lfbp" in page.read()
            if sys.platform != "win32":  # there, the server is a child of the environment's launcher
                listening = [
                    each.laddr for each in psutil.Process(process.pid).net_connections() if each.status == "LISTEN"
                ]
                assert listening == [("127.0.0.1", urlsplit(address).port)]
        finally:
            process.terminate()


def test_a_taken_port_or_a_missing_folder_gets_one_error(lfbp, lab):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        lfbp("gui", lab, "--port", taken.getsockname()[1], "--no-browser", refused="Cannot use the port")
    lfbp("gui", lab / "lost", "--no-browser", refused="is not a folder")


def test_nothing_is_served_without_the_secret(server):
    for path in (
        "/",
        "/api/start",
        "/static/main.js",
        f"{server.secret[:-2]}/api/start",
        "/%C3%A9/",
        f"/?{server.secret}",
    ):
        status, headers, content = server.request(path)
        assert status == 403
        assert server.secret[1:-1] not in f"{headers}{content}"
    once = urlsplit(server.address_for_once).path
    assert server.request(once)[1]["Location"] == server.secret
    assert server.request(once)[0] == 403
    assert "default-src 'none'" in server.request(server.secret)[1]["Content-Security-Policy"]


def test_another_host_or_page_is_refused_even_with_the_secret(server):
    own = f"127.0.0.1:{server.port}"
    for headers, status in [
        ({"Origin": f"http://{own}"}, 200),
        ({"Host": f"localhost:{server.port}"}, 200),
        ({"Host": f"rebound.example:{server.port}"}, 403),
        ({"Host": f"{own}.example"}, 403),
        ({"Host": "127.0.0.1"}, 403),
        ({"Origin": "http://elsewhere.example"}, 403),
        ({"Origin": f"http://127.0.0.1:{server.port + 1}"}, 403),
        ({"Origin": "null"}, 403),
        ({"Sec-Fetch-Site": "same-site", "Sec-Fetch-Dest": "image"}, 403),
        ({"Content-Type": "text/plain"}, 415),
    ]:
        assert server.request(f"{server.secret}api/folder", {"path": None}, headers)[0] == status, headers


def test_no_path_leads_out_of_its_folders(server, lab):
    private = lab.with_name("lab-private")
    scanner_folder(private / "part", VIEWS)
    volume = write_volume(private / "v.tif", np.ones((12, 24, 24)), CONE, preview=True)
    (angles := private / "angles.txt").write_text("\n".join(map(str, range(24))))
    for path in (private, "../lab-private", "part/../../lab-private/lost"):
        server.ask("folder", 403, path=path)
    server.ask("volume", 403, path=volume)
    server.ask("scan", 403, scans=[private / "part"], settings={})
    server.ask("watcher", 403, output=private)
    server.ask("settings/read", 403, path=volume)
    server.ask("settings/write", 403, output=private / "s.yaml", settings={})
    server.ask("jobs", 403, **_order(private / "new.tif"))
    server.ask("name", 403, scan="part", suffix="/../../x", ending="")
    assert server.request(f"{server.secret}preview?of={quote(str(volume))}")[0] == 403
    assert server.request(f"{server.secret}static/..%2Fguard.py")[0] == 404
    naming = write_yaml(lab / "naming.yaml", {"angles": str(angles)})
    for settings in (
        *({key: private} for key in ("flat", "dark", "model", "geometry", "beam_hardening")),
        {"set": {"angles": angles}},
        {"set": [f"angles.values={angles}"]},
        {"geometry": {"angles": {"values": angles}}},
        {"geometry": naming},
    ):
        server.ask("slice", 403, scans=["part"], settings=settings, axis="z", index=None)
        server.ask("jobs", 403, **_order(**settings))
    for stored in (
        {"flat": str(private)},
        {"match": {"a*": {"model": str(private)}}},
        {"match": {"a*": str(volume)}},
    ):
        server.ask(
            "jobs", 403, kind="watch", folder="part", output="out", settings_file=write_yaml(lab / "s.yaml", stored)
        )
    for settings in ({"scheduler": "here"}, {"overwrite": True}, {"save_settings": private / "s.yaml"}):
        server.ask("jobs", 400, **_order(**settings))
    assert server.ask("jobs") == []


@pytest.mark.skipif(sys.platform == "win32", reason="links need a privilege there")
def test_nor_does_a_link(server, lab):
    private = scanner_folder(lab.with_name("private"), VIEWS)
    (lab / "link").symlink_to(private)
    assert [entry["name"] for entry in server.ask("folder", path=None)["entries"]] == ["part"]
    server.ask("scan", 403, scans=["link"], settings={})
    server.ask("jobs", 403, **_order("link/v.tif"))
    (lab / "part/part00003.tif").unlink()
    (lab / "part/part00003.tif").symlink_to(private / "part00003.tif")
    for scan in ("part", "part/part.pca"):
        server.ask("view", 403, scans=[scan], settings={}, index=3)


def test_a_listing_tells_scans_from_volumes_and_models(server, lab, models):
    for number in range(1, 12):
        write_volume(lab / f"volumes/part-{number}.tif", np.ones((12, 24, 24)), CONE, preview=True)
    write_volume(lab / "v.npy", np.ones((12, 24, 24)), CONE)
    np.save(lab / "views.npy", VIEWS)
    kinds = {entry["name"]: entry["kind"] for entry in server.ask("folder", path=None)["entries"]}
    assert kinds == {"part": "scan", "volumes": "folder", "v.npy": "volume", "views.npy": "scan"}
    names = [entry["name"] for entry in server.ask("folder", path="volumes")["entries"]]
    assert names == [f"part-{number}.tif" for number in range(1, 12)]
    assert server.ask("folder", path="part")["views"] == 24
    with served(lab, models("cone").parent) as both:
        assert len(both.ask("folder", path=None)["entries"]) == 2
        assert both.ask("folder", path=models("cone").parent)["entries"][0]["kind"] == "model"


def test_nothing_is_overwritten_without_a_question(server, lab):
    (lab / "v.tif").write_text("mine")
    write_yaml(lab / "s.yaml", {"bin": 2, "overwrite": True})
    assert server.ask("jobs", 409, **_order())["exists"] == str(lab / "v.tif")
    server.ask("settings/write", 409, output="s.yaml", settings={})
    assert server.ask("settings/read", path="s.yaml") == {"settings": {"bin": 2}, "others": {}}
    assert (lab / "v.tif").read_text() == "mine"


def test_jobs_run_in_turn_and_a_cancelled_or_crashed_one_leaves_the_rest_alone(server, lab):
    (scanner_folder(lab / "short", VIEWS[:20]) / "part.pca").write_text(PCA)
    for order in (
        _order("a.tif", **ENDLESS),
        _order("b.tif"),
        _order("c.tif", **ENDLESS),
        {**_order(), "scans": ["short"]},
    ):
        server.ask("jobs", **order)
    assert "Another job" in server.ask("jobs", 400, **_order("b.tif"))["error"]
    server.job_once(1, lambda job: job["progress"] and job["progress"]["stage"] == "Iterating")
    assert [job["state"] for job in server.ask("jobs")] == ["running", "waiting", "waiting", "waiting"]
    for number in (2, 1):
        server.ask(f"jobs/{number}/cancel", now=True)
    server.job_once(3, lambda job: job["state"] == "running")
    for child in psutil.Process().children():
        with suppress(psutil.NoSuchProcess):  # one of another test's, which has ended
            if "lfbp_deploy.apps.cli.piped" in child.cmdline():
                child.kill()
    assert "20 views" in server.job_once(4, lambda job: job["state"] == "failed")["messages"][-1]["text"]
    assert [job["state"] for job in server.ask("jobs")] == ["cancelled", "cancelled", "failed", "failed"]
    assert sorted(path.name for path in lab.iterdir() if not path.match(".[cl]*")) == ["part", "short"]


def test_time_left_follows_the_rate_of_the_outermost_stage(monkeypatch):
    listener = stages.Stages()
    for now, stage, done, total in [(0, "Writing", 20, 100), (10, "Writing", 40, 100), (12, "Denoising", 1, 4)]:
        monkeypatch.setattr(stages.time, "monotonic", lambda now=now: now)
        listener.progress(stage, done, total)
    assert listener.now() == {"stage": "Writing", "share": 0.4, "seconds_left": 28}


def test_a_large_plane_comes_thinned_but_is_measured_whole(server, lab, monkeypatch):
    monkeypatch.setattr(volume_routes, "_SIDE", 8)
    voxels = np.random.default_rng(0).random((12, 24, 24), np.float32)
    place = {"path": write_volume(lab / "v.zarr", voxels, CONE), "axis": "x", "index": 5}
    np.testing.assert_array_equal(server.ask("plane", **place, region=[0, 0, 12, 24])["image"], voxels[::3, ::3, 5])
    np.testing.assert_array_equal(server.ask("plane", **place, region=[2, 9, 8, 17])["image"], voxels[2:8, 9:17, 5])
    found = server.ask("statistics", **place, region=[0, 0, 12, 24])
    assert (found["mean"], found["deviation"]) == pytest.approx((voxels[..., 5].mean(), voxels[..., 5].std()))


def test_a_scan_shows_its_views_or_with_few_rows_its_sinogram(server):
    whole, thin = (server.ask("view", scans=["part"], settings={"crop": crop}, index=3) for crop in (":", "9:11"))
    np.testing.assert_allclose(whole["image"], VIEWS[3], atol=1e-3)
    np.testing.assert_allclose(thin["image"], VIEWS[:, 10], atol=1e-3)


def test_a_malformed_request_gets_a_4xx_on_every_route(server, lab, monkeypatch):
    monkeypatch.setattr(jobs.Job, "run", lambda *_: None)
    write_volume(lab / "v.tif", np.ones((12, 24, 24)), CONE)
    write_yaml(lab / "s.yaml", {"bin": 2})
    scan = {"scans": ["part"], "settings": {}}
    plane = {"path": "v.tif", "axis": "z", "index": 1, "region": [0, 0, 9, 9]}
    watching = {"kind": "watch", "folder": ".", "output": "out", "format": "tif", "settings_file": "s.yaml"}
    requests = [
        ("folder", {"path": "."}),
        ("name", {"scan": "part", "suffix": "fdk", "ending": ".tif"}),
        ("settings/read", {"path": "s.yaml"}),
        ("settings/write", {"output": "t.yaml", "settings": {}, "overwrite": True}),
        ("command", {**_order(), "kind": "train", "aim": "filter"}),
        ("command", watching),
        ("command", {**_order("report"), "kind": "qualify", "model": "model"}),
        ("command", {"kind": "analyze", "volume": "v.tif", "limits": None}),
        (
            "settings/change",
            {"scans": ["part"], "sides": {"A": {"box": "2:4"}}, "side": "A", "changes": {"bin": "2"}},
        ),
        ("settings/carry", {**scan, "from": ["part"]}),
        ("state", {"state": {}}),
        ("jobs/clear", {"numbers": []}),
        ("measured", scan),
        ("analysis", {"path": "v.tif", "stamp": None}),
        ("jobs", _order("w.tif")),
        ("watcher", {"output": "out"}),
        ("scan", scan),
        ("drawing", scan),
        ("view", {**scan, "index": 0}),
        ("slice", {**scan, "index": 0, "axis": "z", "draft": True, "count": 12}),
        ("volume", {"path": "v.tif"}),
        ("plane", plane),
        ("statistics", plane),
    ]
    odd = [
        None,
        -1,
        10**30,
        1e400,
        "",
        "x" * 5000,
        "\0",
        "\ud800",
        "zy",
        [],
        [[]],
        [9, 9, 0, 0],
        {"a": []},
        {"memory": []},
    ]
    for route, good in requests:
        assert server.request(f"{server.secret}api/{route}", good)[0] == 200, route
        for body in ([], "text", 3, *({**good, key: value} for key in good for value in odd)):
            status, _, content = server.request(f"{server.secret}api/{route}", body)
            assert status < 500, (route, str(body)[:200], content[:200])
    for text in (b"{", b"\xff", b"[" * 10**5, b'{"path": ' + b"[" * 900 + b"]" * 900 + b"}"):
        assert server.request(f"{server.secret}api/folder", text)[0] == 400
    for path in ("preview", "report", "preview?of=%00", "report?of=" + "x" * 5000, "static/%00", "api/nothing"):
        assert 400 <= server.request(server.secret + path)[0] < 500, path


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"cutoff": " 0,125 "}, {"cutoff": 0.125}),
        ({"dark": "99,5", "memory": "1,5GB"}, {"dark": 99.5, "memory": "1.5GB"}),
        ({"crop": "2:18,4:28", "skip": "1,2"}, {"crop": "2:18,4:28", "skip": "1,2"}),
        ({"set.detector.pixel_size": "0,5; 0,25"}, {"set": {"detector.pixel_size": [0.5, 0.25]}}),
        ({"set": "Tilt=3,5; volume.shape=[4,8,8]"}, {"set": {"tilt": 3.5, "volume.shape": [4, 8, 8]}}),
        ({"air": "50,000"}, "two ways"),
        ({"bin": "1,5"}, "“Bin” takes a whole number"),
        ({"set.source_origin": "-3"}, "“Source to axis” must be above 0"),
        ({"window": "0; 0,5"}, "“16-bit range” takes"),
        ({"strength": "1e999"}, "takes a number"),
        ({"backend": "none"}, "none"),
    ],
)
def test_what_is_typed_is_read_as_its_controls_kind(server, changes, expected):
    request = {"scans": ["part"], "sides": {}, "side": "A", "changes": changes}
    if isinstance(expected, str):
        assert expected in server.ask("settings/change", 400, **request)["error"]
    else:
        assert server.ask("settings/change", **request)["sides"]["A"] == expected


def test_a_damaged_or_forged_memory_does_no_harm(lab):
    forged = {
        "number": 1,
        "kind": "train",
        "title": "",
        "command": "",
        "output": "/",
        "settings": {},
        "request": {},
    }
    for text in ("{", "[]", json.dumps({"version": 1, "state": 3, "jobs": [3, forged]})):
        (lab / ".lfbp-page.json").write_text(text)
        with served(lab) as server:
            assert (server.ask("start")["state"], server.ask("jobs")) == ({}, [])


def test_the_page_shows_a_scans_counts_as_grey_values(server, lab):
    np.save(lab / "counts.npy", np.full((3, 4, 5), 40000, np.uint16))
    assert not server.ask("volume", path="counts.npy")["is_attenuation"]
    assert server.ask("statistics", path="counts.npy", axis="z", index=1, region=[0, 0, 4, 5])["mean"] == 40000
