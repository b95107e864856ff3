import json
import shutil
import sys
from html.parser import HTMLParser

import pytest

import lfbp_train
from lfbp_core import load_geometry
from lfbp_deploy import Reconstructor
from lfbp_train.evaluation.baselines import tune_window
from support import FAN, cluttered_scan


class _Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_the_report_is_self_contained_and_keeps_names_as_text(models, lfbp, tmp_path):
    name = "a&amp;b {{ 7 }}" + ("" if sys.platform == "win32" else "<script>alert(1)")
    model = shutil.copytree(models("laminography"), tmp_path / name)
    assert (
        "Tuned Hann" in lfbp("evaluate", model, "-o", tmp_path / "report", "--samples", 3, "--iterations", 10).out
    )
    page = _Page(tmp_path / "report/report.html")
    assert name in page.text
    assert "script" not in dict(page.tags)
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 6
    assert all(source.startswith("data:image/png") for source in sources)

    methods = json.loads((tmp_path / "report/results.json").read_text())["methods"]
    errors = {method: row["mse"]["mean"] for method, row in methods.items()}
    assert errors["learned"] < errors["hann"] < errors["ram-lak"]
    assert errors["nesterov-nonnegative"] < errors["nesterov"]
    assert 0 < methods["learned"]["noise_mse"] < errors["learned"]


def test_other_noise_and_another_tilt_can_be_tested(models, tmp_path):
    def learned(name, **changes):
        results = lfbp_train.evaluate(models("laminography"), tmp_path / name, samples=2, iterations=0, **changes)
        return results["methods"]["learned"], results["drift"]

    (usual, none), (noisy, _), (tilted, drift) = (
        learned("a"),
        learned("b", data={"snr_db": 15}),
        learned("c", geometry={"tilt": 40}),
    )
    assert noisy["noise_mse"] == pytest.approx(10 * usual["noise_mse"], rel=0.01)
    assert tilted["mse"]["mean"] == pytest.approx(usual["mse"]["mean"], rel=0.25)
    assert not none
    assert "by 5 degrees" in drift[0]


def test_tuning_recovers_a_known_window():
    geometry = load_geometry(FAN)
    views = cluttered_scan(geometry, 12)
    tuned = tune_window(
        "hann", [(views, 1.7 * Reconstructor.classical(geometry, "hann", cutoff=0.4).reconstruct(views))], geometry
    )
    assert (tuned.cutoff, tuned.scale) == pytest.approx((0.4, 1.7), rel=0.03)
