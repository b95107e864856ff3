"""The page that a customer reads. Every text that comes from the user is escaped."""

import math
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import numpy as np

from lfbp_core.support.arrays import Float32
from lfbp_core.support.threads import chunks
from lfbp_deploy.analysis.pores.balls import Grid
from lfbp_deploy.analysis.pores.results import LISTS
from lfbp_deploy.analysis.pores.shapes import Flaws
from lfbp_deploy.analysis.pores.verdict import percent
from lfbp_deploy.analysis.pores.voxels import Voxels
from lfbp_deploy.analysis.reporting.figures import Mark, histogram, marked
from lfbp_deploy.analysis.reporting.page import bullets, page, record, section, table

_Results = Mapping[str, Any]
_CLOSE_UPS, _ROWS, _MARKS, _SLICES_AT_ONCE = 12, 100, 400, 8
_COLOURS = "Red is over the limit, and yellow too close to it."
_MEANINGS = {
    "accept": "All limits are met.",
    "reject": "A limit is exceeded.",
    "undecided": "The scan cannot show whether all limits are met.",
}
_TITLES = {
    "pore": ("Pores", "Closed voids, which make up the porosity."),
    "open": (
        "Open flaws",
        "Narrow voids that lead to the surface, such as cracks or fine holes. They are not counted.",
    ),
    "cavity": ("Cavities", "Closed voids that are so large that they may be designed. They are not counted."),
    "unconfirmed": ("Unconfirmed pores", "Plain FBP does not show them. They only widen the porosity's interval."),
    "inclusion": ("Dense inclusions", "Their sizes are those of the image at half of its peak."),
}
_COLUMNS = {
    "diameter": "Diameter",
    "largest_diameter": "Largest diameter",
    "sphericity": "Sphericity",
    "distance_to_surface": "To the surface",
    "distance_to_neighbour": "To a neighbour",
}


def _number(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}" if value < 1000 else f"{value:.0f}"


def _place(center: Sequence[float]) -> str:
    return ", ".join(f"{each:.0f}" for each in center)


def _head(results: _Results, summary: str) -> list[str]:
    verdict = results.get("verdict")
    checks = [
        f"{each['place'][0].upper()}{each['place'][1:]}: {each['verdict']}. {each['reason']}"
        for each in results.get("checks", ())
    ]
    decided = (
        f'<div class="verdict {verdict}"><p><strong>{verdict.upper()}.</strong> {_MEANINGS[verdict]}</p>'
        f"{bullets(checks)}</div>"
        if verdict
        else ""
    )
    warned = section("Warnings", "They may bear on the numbers.", bullets(results["warnings"]))
    return [decided, f"<p><strong>{escape(summary)}</strong></p>", warned if results["warnings"] else ""]


def _page(results: _Results, parts: Sequence[str]) -> str:
    recorded = {
        key: results[key] for key in ("date", "lfbp", "shape", "voxel_size", "unit", "limits", "provenance")
    }
    note = "Places are z, y and x, in voxels from 0. This report claims no conformity with any standard."
    return page(
        f"Analysis of {results['name']}", [*parts, section("How the volume was made", note, record(recorded))]
    )


def summary_of(results: _Results) -> str:
    if "balls" in results:
        largest = max(each["void_area"] for each in results["balls"])
        return f"{len(results['balls'])} balls. The largest void takes {percent(largest)} of its ball's area."
    interval = results["porosity_interval"]
    between = f", between {percent(interval[0])} and {percent(interval[1])}," if interval else ""
    count = len(results["pores"])
    text = f"The porosity is {percent(results['porosity'])}{between} in {count} pore{'s' * (count != 1)}."
    largest = max((each["largest_diameter"] for each in results["pores"]), default=0)
    return text + (f" The largest is {_number(largest)} {results['unit']} long." if largest else "")


def _sureness(results: _Results) -> str:
    if not (study := results["detection"]):
        return ""
    unit = escape(results["unit"])
    rows = [
        [
            "The smallest pore that is found nine times in ten",
            f"{_number(study['a90']) or 'over any tried'} {unit}",
        ],
        ["The same, at 95% confidence", f"{_number(study['a90_95']) or 'over any tried'} {unit}"],
        ["Their measured volume, over the true one", f"{study['recovery']:.2f}"],
        ["False calls", f"{study['false_calls']} in {study['tried_voxels']:,} voxels"],
    ]
    note = (
        f"{study['added']} round pores of known sizes were added to the {study['added_to']}, clear of the "
        f"surface. The same search found {study['found']}. False calls are counted on sound material whose noise "
        "is turned over."
    )
    return section("How sure this is", note, table(["", ""], rows))


def _plane(voxels: Voxels, axis: int, index: int) -> Float32:
    at, every = slice(index, index + 1), slice(None)
    if axis < 2:
        return voxels.read(*((at, every) if axis == 0 else (every, at))).squeeze(axis)
    return np.concatenate(
        [voxels.read(run, every)[..., index].copy() for run in chunks(voxels.shape[0], _SLICES_AT_ONCE)]
    )


def _planes(voxels: Voxels, flaws: Flaws, window: tuple[float, float]) -> str:
    middle = flaws.center[np.argmax(flaws.kind == "pore")] if len(flaws) else (np.array(voxels.shape) - 1) / 2
    figures = []
    for axis in range(3 if len(voxels.axes) == 3 else 1):
        index = round(middle[axis])
        across = [each for each in range(3) if each != axis]
        sizes = np.take(voxels.voxel_size, across)
        reach = flaws.radii[..., axis].max(axis=1) / voxels.voxel_size[axis] + 0.5
        cut = flaws[np.abs(flaws.center[:, axis] - index) <= reach][:_MARKS]
        radii = cut.radii[..., across].max(axis=(1, 2)) / sizes[1] + 1 + max(voxels.shape) / 200
        marks = [
            Mark(center[across], radius, kind)
            for center, radius, kind in zip(cut.center, radii, cut.kind, strict=True)
        ]
        figures.append(
            marked(_plane(voxels, axis, index), window, marks, f"{'zyx'[axis]} = {index}", sizes[0] / sizes[1])
        )
    note = "Through the largest pore. Red circles mark pores, blue ones inclusions, and yellow ones other voids."
    return section("Planes", note, f'<div class="{"slices" if figures[1:] else "whole"}">', *figures, "</div>")


def _close_ups(voxels: Voxels, flaws: Flaws, window: tuple[float, float], unit: str) -> str:
    numbers = {kind: iter(range(1, len(flaws) + 1)) for kind in LISTS}
    figures = []
    for at in range(min(_CLOSE_UPS, len(flaws))):
        kind, center = flaws.kind[at], np.rint(flaws.center[at]).astype(int)
        half = math.ceil(0.6 * flaws.largest_diameter[at] / voxels.voxel_size[2]) + 6
        rows, columns = (slice(max(0, each - half), each + half + 1) for each in center[1:].tolist())
        plane = voxels.read(slice(center[0], center[0] + 1), rows)[0, :, columns]
        caption = f"{kind.capitalize()} {next(numbers[kind])}: {_number(flaws.largest_diameter[at])} {unit}"
        figures.append(marked(plane, window, [], caption))
    note = "Each is the slice through its middle, with its largest diameter."
    return section("The largest, close up", note, '<div class="close-ups">', *figures, "</div>") if figures else ""


def _table(results: _Results, kind: str) -> str:
    if not (flaws := results[LISTS[kind]]):
        return ""
    title, note = _TITLES[kind]
    measure = "Volume" if results["shape"][0] > 1 else "Area"
    rows = [
        [str(number), _place(each["center"]), *(_number(each[key]) for key in ("volume", *_COLUMNS))]
        for number, each in enumerate(flaws[:_ROWS], 1)
    ]
    note += f" Lengths are in {escape(results['unit'])}. The diameter is that of a round flaw of the same size."
    note += f" These are the largest {_ROWS} of {len(flaws)}, and the CSV file has all." if flaws[_ROWS:] else ""
    return section(title, note, table(["", "Place", measure, *_COLUMNS.values()], rows))


def pore_report(results: _Results, voxels: Voxels, flaws: Flaws, greys: tuple[float, float]) -> str:
    """greys: those of air and of the material."""
    window = (greys[0] - 0.1 * (greys[1] - greys[0]), greys[1] + 0.4 * (greys[1] - greys[0]))
    diameters = flaws.of_kind("pore").diameter
    flaws = flaws[flaws.kind != "designed"]
    parts = [
        *_head(results, summary_of(results)),
        _planes(voxels, flaws, window),
        _close_ups(voxels, flaws, window, results["unit"]),
        section(
            "Sizes", "The number of pores of each size.", histogram(diameters, f"diameter, in {results['unit']}")
        )
        if len(diameters)
        else "",
        _sureness(results),
        *(_table(results, kind) for kind in _TITLES),
    ]
    return _page(results, parts)


def ball_report(results: _Results, grid: Grid) -> str:
    numbered = list(enumerate(zip(grid.balls, results["balls"], strict=True), 1))
    marks = [
        Mark(
            np.delete(ball.center, grid.normal),
            ball.radius + 1,
            row.get("verdict", "ball"),
            f"{number}: {row['void_area']:.0%}",
        )
        for number, (ball, row) in numbered
    ]
    low, high = np.quantile(grid.plane, (0.01, 0.999)).tolist()
    worst = sorted(numbered, key=lambda each: -each[1][0].void_area)
    figures = [
        marked(ball.image, (-0.2, 1.3), [], f"Ball {number}: {ball.void_area:.1%}")
        for number, (ball, _) in worst[:_CLOSE_UPS]
    ]
    rows = [
        [
            str(number),
            _place(row["center"]),
            _number(row["diameter"]),
            f"{row['void_area']:.1%}",
            "{:.0%} to {:.0%}".format(*row["void_area_interval"]),
            row.get("verdict", ""),
        ]
        for number, (_, row) in worst
    ]
    areas = 100 * np.array([ball.void_area for ball in grid.balls])
    parts = [
        *_head(results, summary_of(results)),
        section(
            "The grid",
            "The brightest voxel across the board, with each ball's number and void area. "
            "Check that every ball has a circle.",
            f'<div class="whole">{marked(grid.plane, (low, high), marks, _COLOURS)}</div>',
        ),
        section(
            "The largest voids", "Each ball in its widest plane.", '<div class="close-ups">', *figures, "</div>"
        ),
        section("Void areas", "The number of balls with each.", histogram(areas, "void area, in %"))
        if areas.any()
        else "",
        section(
            "Balls",
            f"Diameters are in {escape(results['unit'])}. The interval also covers voids beside the widest plane.",
            table(["", "Place", "Diameter", "Void area", "Interval", "Verdict"], rows),
        ),
    ]
    return _page(results, parts)
