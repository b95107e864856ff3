import json
import re
import sys

import numpy as np
import pytest
from scipy.ndimage import median_filter

from lfbp_core import load_geometry
from lfbp_core.geometry.keys import merge
from lfbp_deploy import qualify, reconstruct
from lfbp_deploy.apps.cli.main import run
from lfbp_deploy.engine.choosing import MethodChoice, box_of
from lfbp_deploy.engine.excerpt import Excerpt, most_detailed_box
from lfbp_deploy.options.groups import MethodOptions, ScanOptions
from lfbp_deploy.pipeline.stacking import prepare_scan
from support import CONE, LARGE_FAN, NOISY_CONE, ball_scan, counts_of, noisy_block, relative_error, write_yaml

FAN = merge(LARGE_FAN, {"angles.count": 240})
ERASER = """
from scipy.ndimage import median_filter
from lfbp_deploy import ViewCorrection
class Eraser(ViewCorrection):
    name, follows = "eraser", "zingers"
    fit = classmethod(lambda cls, scan: cls())
    def correct(self, view, upstream): view.values = median_filter(view.values, (1, 15))
@hookimpl
def lfbp_corrections(): return [Eraser]
"""


@pytest.fixture
def scan(tmp_path):
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(FAN), photons=20000)[0])
    return tmp_path / "scan.npy", "--geometry", write_yaml(tmp_path / "g.yaml", FAN)


def _results(folder):
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def test_shepp_logan_passes_and_a_heavy_blur_fails_with_its_own_status(lfbp, scan, tmp_path, capsys):
    assert "Verdict: pass" in lfbp("qualify", *scan, "--filter", "shepp-logan", "-o", tmp_path / "a").out
    assert run(["qualify", *map(str, scan), "--filter", "hann", "--cutoff", "0.2", "-o", str(tmp_path / "b")]) == 3
    said = capsys.readouterr().out
    sharp, blurred = _results(tmp_path / "a"), _results(tmp_path / "b")
    assert (sharp["verdict"], blurred["verdict"]) == ("pass", "fail")
    assert all(reason in said for reason in blurred["reasons"])
    assert blurred["image"]["method"]["noise"] < sharp["image"]["method"]["noise"] < sharp["image"]["fbp"]["noise"]
    assert blurred["image"]["method"]["mtf50"] < 0.1 < sharp["image"]["method"]["mtf50"]
    for kind in sharp["kinds"].values():
        assert kind["sizes"][0] < kind["fbp"]["a90"] <= kind["fbp"]["a90_95"] < kind["sizes"][-1]
    lfbp("qualify", *scan, "-o", tmp_path / "a", refused="already exists")


def test_nearly_plain_fbp_equals_it_and_loses_the_root_of_the_dose_with_fewer_views(tmp_path):
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(FAN), photons=1000)[0])
    results = qualify(tmp_path / "scan.npy", tmp_path / "report", geometry=FAN, cutoff=0.999)
    assert results == _results(tmp_path / "report")
    for kind in results["kinds"].values():
        assert kind["over_fbp"] == pytest.approx({"contrast": 1, "detectability": 1}, abs=0.01)
        assert kind["method"]["fewer_views"]["1/2"]["detectability_kept"] == pytest.approx(0.5**0.5, abs=0.1)


def test_plain_fbp_is_not_compared_with_itself(lfbp, scan, tmp_path):
    lfbp("qualify", *scan, "-o", tmp_path / "report", refused="compared with itself")


@pytest.mark.parametrize(
    ("reading", "key", "share"),
    [
        ({"every": 4}, "detectability", 0.5),
        ({"skip": ",".join(map(str, range(0, 240, 2)))}, "detectability", 0.5**0.5),
        ({"bin": 4}, "contrast", None),
        ({"paganin": 1e5, "energy": 1, "distance": 3000}, "contrast", None),
    ],
    ids=["every", "skip", "bin", "paganin"],
)
def test_what_the_reading_loses_counts_against_the_method(tmp_path, reading, key, share):
    np.save(tmp_path / "scan.npy", counts_of(noisy_block(load_geometry(FAN), photons=1000)[0]))
    results = qualify(tmp_path / "scan.npy", tmp_path / "report", geometry=FAN, air=40000, **reading)
    kept = results["kinds"]["crack"]["over_fbp"][key]
    assert kept == pytest.approx(share, abs=0.1) if share else kept < 0.5


def test_a_repair_that_erases_flaws_counts_against_the_method(scan, tmp_path, install):
    install("eraser", ERASER)
    assert qualify(scan[0], tmp_path / "report", geometry=FAN, filter="cosine")["verdict"] == "fail"


def test_the_reports_head_names_the_strength_and_the_date_and_its_sizes_are_lengths(scan, tmp_path):
    keys = merge(
        FAN, {"source_origin": 30, "source_detector": 60, "detector.pixel_size": 0.2, "volume.voxel_size": 0.1}
    )
    options = {"method": "tv", "strength": 0.3, "iterations": 2, "unit": "mm", "box": ":,40:120,40:120"}
    results = qualify(scan[0], tmp_path / "report", geometry=keys, **options)
    page = (tmp_path / "report/report.html").read_text(encoding="utf-8")
    assert f"The method &#x27;tv&#x27; at the strength 0.3, on {results['date'][:10]}" in page
    assert "a90/95, mm" in page
    assert f"<th>{0.1 * results['kinds']['pore']['sizes'][-1]:.2g}</th>" in page


def test_a_method_that_erases_flaws_fails_though_its_image_is_clean_and_sharp(scan, tmp_path, monkeypatch):
    def image(excerpt, choice, *others, **keywords):
        plain = reconstructed(excerpt, choice, *others, **keywords)
        return median_filter(plain, (1, 5, 5)) if choice.options.filter else plain

    reconstructed = Excerpt.image
    monkeypatch.setattr(Excerpt, "image", image)
    results = qualify(scan[0], tmp_path / "report", geometry=FAN, filter="shepp-logan")
    assert results["image"]["method"]["contrast_to_noise"] > 2 * results["image"]["fbp"]["contrast_to_noise"]
    assert results["verdict"] == "fail"
    assert any("For a pore" in reason for reason in results["reasons"])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows allows no such name")
def test_the_report_is_one_file_that_shows_names_as_text_and_repeats_the_warnings(lfbp, scan, tmp_path):
    views = np.load(scan[0])
    views[7] = 0
    np.save(hostile := tmp_path / "<img src=x onerror=alert(1)>.npy", views)
    lfbp("qualify", hostile, *scan[1:], "--filter", "cosine", "-o", tmp_path / "report")
    page = (tmp_path / "report/report.html").read_text(encoding="utf-8")
    assert "<img src=x" not in page
    assert "&lt;img src=x" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert "blank" in page[page.index("<h2>Warnings") : page.index("<h2>Summary")]
    assert "model-assisted" in page
    assert sorted(path.name for path in (tmp_path / "report").iterdir()) == ["report.html", "results.json"]


@pytest.mark.parametrize(("radius", "words"), [(0, "no material"), (1.5, "too few to judge")])
def test_a_scan_with_no_room_for_flaws_is_refused_and_leaves_nothing(lfbp, tmp_path, radius, words):
    keys = merge(FAN, {"detector.shape": 40, "volume.shape": [30, 30]})
    np.save(tmp_path / "scan.npy", ball_scan(load_geometry(keys), (12, 0, 0), radius))
    geometry = write_yaml(tmp_path / "g.yaml", keys)
    lfbp(
        "qualify",
        tmp_path / "scan.npy",
        "--geometry",
        geometry,
        "--filter",
        "cosine",
        "--input",
        "attenuation",
        "-o",
        tmp_path / "r",
        refused=words,
    )
    assert sorted(path.name for path in tmp_path.iterdir()) == ["g.yaml", "scan.npy"]


def test_the_box_goes_where_the_part_is(tmp_path):
    keys = merge(
        CONE,
        {"detector.shape": [120, 100], "volume.shape": [100, 80, 80], "source_origin": 400, "source_detector": 800},
    )
    np.save(tmp_path / "scan.npy", ball_scan(load_geometry(keys), (-15, 12, 30), 9, 0.05))
    box = most_detailed_box(prepare_scan([tmp_path / "scan.npy"], ScanOptions(geometry=keys)), (10, 30, 30))
    assert box.shape == (10, 30, 30)
    assert box.center == pytest.approx((30, 12, -15), abs=6)


@pytest.mark.parametrize("method", [{}, {"method": "tv", "iterations": 3}])
def test_an_excerpt_in_scratch_files_gives_the_image_of_reconstruct(tmp_path, method):
    keys = merge(NOISY_CONE, {"detector.shape": [120, 72], "volume.shape": [100, 62, 62], "angles.count": 40})
    np.save(tmp_path / "scan.npy", noisy_block(load_geometry(keys))[0])
    choice, scan = (
        MethodChoice(MethodOptions(**method)),
        prepare_scan([tmp_path / "scan.npy"], ScanOptions(geometry=keys)),
    )
    excerpt = Excerpt(scan, choice, box_of(scan.geometry.volume, "70:76,10:50"), 10**6, tmp_path)
    assert excerpt.lines.shape[1] < 90
    assert not isinstance(excerpt.lines, np.ndarray)
    excerpt._budget = 10**9
    reconstruct(tmp_path / "scan.npy", tmp_path / "v.npy", geometry=keys, box="70:76,10:50", **method)
    assert relative_error(excerpt.image(choice), np.load(tmp_path / "v.npy")) < 1e-3
