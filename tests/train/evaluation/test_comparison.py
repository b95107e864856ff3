import json
import shutil
import sys
from html.parser import HTMLParser

import numpy as np
import pytest

import lfbp_train
from lfbp_core import load_geometry
from lfbp_deploy import Reconstructor
from lfbp_train.evaluation.baselines import best_factor, tune_window
from support import FAN, brief_model, cluttered_scan, write_yaml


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
    assert errors["tv"] < errors["nesterov-nonnegative"]
    assert "that of tuned total variation" in page.text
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


@pytest.mark.parametrize("best", [0.07, 0.9, 1.2, 23])
def test_the_best_factor_is_found_on_either_side(best):
    assert best_factor(lambda factor: np.log(factor / best) ** 2) == pytest.approx(best)


def test_a_model_of_simulated_pairs_is_tested_on_other_objects_even_when_they_are_gone(lfbp, tmp_path, monkeypatch):
    lfbp("simulate", write_yaml(tmp_path / "recipe.yaml", FAN), "--samples", 6, "-o", tmp_path / "pairs")
    seen = [np.load(path) for path in (tmp_path / "pairs").glob("*.volume.npy")]
    model = brief_model(tmp_path, {"geometry": FAN, "data": {"pairs": str(tmp_path / "pairs")}})
    moved, scored = shutil.move(tmp_path / "pairs", tmp_path / "moved"), []
    monkeypatch.setattr("lfbp_train.evaluation.comparison.ssim", lambda image, truth: scored.append(truth) or 0.0)
    lfbp("evaluate", model, "--phantom", "parts", "--samples", 6, "--iterations", 0, "-o", tmp_path / "phantoms")
    assert len(scored) == 3 * len(seen)
    assert not any(np.allclose(truth[0], volume) for truth in scored for volume in seen)
    lfbp("evaluate", model, "--pairs", moved, "--iterations", 0, "-o", tmp_path / "report")
    assert "the test pairs themselves" in _Page(tmp_path / "report/report.html").text
