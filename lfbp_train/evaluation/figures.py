"""The report's figures. They never touch pyplot, so they need no screen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lfbp_core import VolumeGrid
from lfbp_core.support.arrays import Array
from lfbp_train.evaluation.scores import Planes

_LEARNED, _CLASSICAL, _OTHER = "#0072b2", "#777777", "#e69f00"


def plane_grid(planes: Mapping[str, Planes], grid: VolumeGrid, errors: bool = False) -> Figure:
    """A column for each method, and a row for each plane. The first column is the truth."""
    truth = next(iter(planes.values()))
    span = max(float(np.abs(plane).max()) for plane in truth) or 1.0
    shown = dict(list(planes.items())[1:] if errors else planes)
    step_z, step_y, step_x = grid.voxel_size
    aspects = (step_y / step_x, step_z / step_x, step_z / step_y)
    heights = [
        max(0.12, aspect * plane.shape[0] / plane.shape[1]) for aspect, plane in zip(aspects, truth, strict=False)
    ]
    width = min(4.0, 15 / len(shown))
    figure = Figure((width * len(shown) + 1, width * sum(heights) + 0.6), layout="constrained")
    axes = figure.subplots(len(truth), len(shown), squeeze=False, height_ratios=heights)
    colours: dict[str, Any] = {"cmap": "gray", "vmin": -0.15 * span, "vmax": 1.1 * span}
    if errors:
        colours = {"cmap": "RdBu_r", "vmin": -0.6 * span, "vmax": 0.6 * span}
    for column, (label, images) in enumerate(shown.items()):
        axes[0, column].set_title(label)
        for row, image in enumerate(images):
            drawn = axes[row, column].imshow(
                image - truth[row] if errors else image, aspect=aspects[row], **colours
            )
            axes[row, column].set(xticks=[], yticks=[], ylabel=("xy", "xz", "yz")[row] if column == 0 else "")
    figure.colorbar(drawn, ax=axes, shrink=0.8, label="error" if errors else "attenuation")
    return figure


def _curves(
    title: str,
    places: Array,
    learned: Array,
    classical: Array,
    labels: tuple[str, str],
    image: Array,
    extent: Any,
) -> Figure:
    figure = Figure((11 if len(image) > 1 else 6.5, 3.6), layout="constrained")
    axes = figure.subplots(1, 1 + (len(image) > 1), squeeze=False)[0]
    axes[0].plot(places, classical, "--", color=_CLASSICAL, label=labels[1])
    axes[0].plot(places, learned, color=_LEARNED, label="learned")
    axes[0].set(xlabel=labels[0], ylabel=title)
    axes[0].legend(frameon=False)
    if len(image) > 1:
        figure.colorbar(axes[1].imshow(image, extent=extent, aspect="auto"), label=title)
        axes[1].set(xlabel=labels[0], ylabel="the same, across the rows")
    return figure


def filter_figure(summary: Mapping[str, Array]) -> Figure:
    response, frequencies = summary["response"], summary["frequencies"]
    labels = ("cycles per pixel, along a row", "ramp")
    return _curves(
        "gain",
        frequencies,
        response[0],
        frequencies,
        labels,
        np.fft.fftshift(response, 0),
        (0, 0.5, 0.5, -0.5),
    )


def weights_figure(summary: Mapping[str, Array]) -> Figure:
    weights = summary["weights"]
    middle = len(summary["weights"]) // 2
    places = np.arange(weights.shape[1])
    labels = ("column", "standard profile")
    return _curves("weight", places, weights[middle], summary["profile"][middle], labels, weights, None)


def loss_figure(summary: Mapping[str, Array]) -> Figure:
    losses = summary["losses"]
    figure = Figure((6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(np.arange(len(losses)) + 1, losses, color=_LEARNED, alpha=0.3, label="each batch")
    if len(losses) > 20:
        axes.plot(
            np.arange(15, len(losses) + 1) - 7,
            np.convolve(losses, np.ones(15) / 15, "valid"),
            color=_LEARNED,
            label="mean of 15",
        )
    axes.set(xlabel="step", ylabel="MSE over the truth's mean square", yscale="log" if len(losses) else "linear")
    axes.legend(frameon=False)
    return figure


def error_split(methods: Mapping[str, Mapping[str, Any]]) -> Figure | None:
    split = [row for row in methods.values() if row["noise_mse"] is not None]
    if not split:
        return None
    figure = Figure((6.5, 1.2 + 0.5 * len(split)), layout="constrained")
    axes = figure.subplots()
    labels, rest = [row["label"] for row in split], [row["other_mse"] for row in split]
    axes.barh(labels, rest, color=_LEARNED, label="blur, streaks and missing data")
    axes.barh(labels, [row["noise_mse"] for row in split], left=rest, color=_OTHER, label="noise")
    axes.set_xlabel("MSE")
    axes.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure
