"""One self-contained HTML page on a model."""

import base64
import io
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from lfbp_core import VolumeGrid
from lfbp_core.model.manifest import SUMMARY, Model
from lfbp_core.support.yaml_files import abridged, dump_yaml
from lfbp_train.evaluation import figures
from lfbp_train.evaluation.scores import Planes


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def write_report(
    path: Path, results: dict[str, Any], planes: Mapping[str, Planes], model: Model, grid: VolumeGrid
) -> None:
    panels = [
        ("Slices", "The first test object, in one grey window.", figures.plane_grid(planes, grid)),
        ("Errors", "Each method less the truth.", figures.plane_grid(planes, grid, errors=True)),
        (
            "Noise and the rest",
            "Noise is the difference that it makes to the image. Only the linear methods are split.",
            figures.error_split(results["methods"]),
        ),
    ]
    if SUMMARY in model.manifest.files:
        with np.load(model.folder / SUMMARY, allow_pickle=False) as summary:
            panels += [
                ("Filter", "Of the first view, before any correction pass.", figures.filter_figure(summary)),
                (
                    "Weights",
                    "Of the first view. The curve is its middle row.",
                    figures.weights_figure(summary),
                ),
                ("Training", "The loss, with its smoothness penalty.", figures.loss_figure(summary)),
            ]
    template = files(__package__).joinpath("report.html").read_text(encoding="utf-8")
    details = {
        "geometry": results["geometry"],
        "test data": results["test_data"],
        "recipe": model.manifest.recipe,
    }
    page = (
        jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
        .from_string(template)
        .render(
            results,
            figures=[(title, caption, _embedded(figure)) for title, caption, figure in panels if figure],
            details=dump_yaml(abridged(details)),
        )
    )
    path.write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
