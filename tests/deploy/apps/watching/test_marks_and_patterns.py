import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from lfbp_core import load_geometry
from lfbp_core.support.leftovers import this_process
from lfbp_deploy import inspect, watch, watch_status
from lfbp_deploy.apps.watching.setups import Setups
from lfbp_deploy.apps.watching.watcher import Watcher
from support import CONE, cluttered_scan, counts_of, write_folder, write_yaml

VIEWS = counts_of(cluttered_scan(load_geometry(CONE), 6))
GENERAL = {"geometry": CONE, "air": 40000, "once": True, "settle": 0, "patience": 0}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def _arrive(*names, views=VIEWS):
    for name in names:
        write_folder(Path("in", name), views)


def _states():
    return {row["scan"]: row["state"] for row in watch_status("out")["scans"]}


def _is_red(picture):
    red, green, _ = Image.open(picture).convert("RGB").getpixel((300, 2))
    return red > 3 * green


@pytest.mark.parametrize("ending", ["tif", "vgi"])
def test_a_volume_that_does_not_explain_its_scan_says_so_in_its_name(ending):
    _arrive("good")
    _arrive("moved", views=np.roll(VIEWS, 5, axis=2))
    for _ in range(2):
        assert watch("in", "out", **GENERAL, method="tv", format=ending, trust_geometry=True) == []
    assert sorted(path.name for path in Path("out").glob(f"*.{ending}")) == [
        f"good.{ending}",
        f"moved_DOUBTFUL.{ending}",
    ]
    [notice] = Path("out").glob("*.txt")
    assert notice.name == f"moved_DOUBTFUL.{ending}.DOUBTFUL.txt"
    assert "does not explain the scan" in notice.read_text()
    assert _is_red(f"out/moved_DOUBTFUL.{ending}.preview.png")
    assert not _is_red(f"out/good.{ending}.preview.png")
    assert _states() == {"good": "done", "moved": "doubtful"}
    assert inspect(f"out/good.{ending}")["warnings"] == []


@pytest.mark.parametrize(("accept", "state"), [(None, "doubtful"), (["BLANK"], "done")])
def test_any_other_warning_gets_a_notice_unless_the_lab_accepts_it(accept, state):
    _arrive("a", "b", views=VIEWS * (np.arange(24) != 5)[:, None, None])
    watch("in", "out", **GENERAL, accept=accept)
    assert _states() == {"a": state, "b": state}
    assert Path("out/b.tif.DOUBTFUL.txt").exists() == _is_red("out/b.tif.preview.png") == (state == "doubtful")
    assert "blank" in inspect("out/b.tif")["warnings"][0]


def _filters():
    return {path.relative_to("out").as_posix(): inspect(path)["filter"] for path in Path("out").rglob("*.tif")}


def test_settings_follow_a_scans_name_or_subfolder(lfbp):
    _arrive("Casting-1", "other", "plastic/other", "plastic/casting-2")
    Path("lab").mkdir()
    write_yaml(Path("lab/plastic.yaml"), {"filter": "cosine"})
    Path("lab/all.yaml").write_text(
        "filter: hann\nmatch:\n  casting*: {filter: hamming}\n  plastic/: plastic.yaml\n"
    )
    flags = ["--geometry", write_yaml(Path("g.yaml"), CONE), "--settings", "lab/all.yaml", "--once", "--settle", 0]
    lfbp("watch", "in", *flags, "-o", "out", "--save-settings", "lab/saved.yaml")
    expected = {
        "Casting-1.tif": "hamming",
        "other.tif": "hann",
        "plastic/other.tif": "cosine",
        "plastic/casting-2.tif": "hamming",
    }
    assert _filters() == expected
    Path("out").rename("first")
    lfbp("watch", "in", "--settings", "lab/saved.yaml", "-o", "out")
    assert _filters() == expected
    Path("out").rename("second")
    lfbp("watch", "in", *flags, "--filter", "shepp-logan", "--match", "oth*=lab/plastic.yaml", "-o", "out")
    assert _filters() == {name: "cosine" if "other" in name else "shepp-logan" for name in expected}


def test_a_mistake_under_a_pattern_shows_at_the_start(lfbp):
    Path("in").mkdir()
    file = write_yaml(Path("s.yaml"), {"match": {"rare*": {"filter": "han"}}})
    lfbp("watch", "in", "--settings", file, "-o", "out", "--once", refused="For 'rare*'")


def test_the_status_follows_each_scan_and_outlasts_the_watcher():
    _arrive("whole")
    _arrive("short", views=VIEWS[:20])
    watcher = Watcher(Path("in"), Path("out"), Setups({"geometry": CONE}))
    watcher.poll(0)
    assert watch_status("out")["running"]
    assert _states() == {"short": "waiting", "whole": "waiting"}
    watcher.poll(100)
    assert _states() == {"short": "failed", "whole": "done"}
    assert "20 views" in watch_status("out")["scans"][0]["reasons"][0]
    Path("in").rename("archive")
    Path("in").mkdir()
    watch("in", "out", **GENERAL)
    assert _states() == {"whole": "done"}
    assert not watch_status("out")["running"]
    status = json.loads((file := Path("out/.lfbp-watch/status.json")).read_text())
    host, number, *started = this_process()
    for process, running in (([host, number, *started], True), ([host, number, 0, -99], False)):  # a reused number
        file.write_text(json.dumps({**status, "process": process}))
        assert watch_status("out")["running"] == running
    file.write_text("[")
    assert watch_status("out") == {"running": False, "folder": None, "scans": []}


def test_a_pattern_may_name_the_file_that_holds_it(lfbp):
    _arrive("a")
    file = write_yaml(Path("s.yaml"), {**GENERAL, "filter": "hann", "match": {"a*": "s.yaml"}})
    lfbp("watch", "in", "--settings", file, "-o", "out")
    assert _filters() == {"a.tif": "hann"}
