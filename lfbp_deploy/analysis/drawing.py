"""A picture of a geometry, to scale: the sources, the first view's detector and rays, and the volume."""

from itertools import combinations, product
from typing import Any

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.vectors import central_rays, split_vectors
from lfbp_core.support.arrays import Float64, ceil_div

_SIDE, _BORDER, _SMOOTHING = 520, 60, 2
_SOURCE, _DETECTOR, _VOLUME, _RAY = "#d55e00", "#0072b2", "#009e73", "#bbbbbb"
Line = tuple[Float64, Float64, str]


def _scene(geometry: Geometry) -> tuple[Float64, list[Line]]:
    """Source points, and coloured lines."""
    sources, middles, across, down = split_vectors(geometry)
    rows, columns = geometry.detector_shape
    half = np.multiply(geometry.volume.shape, geometry.volume.voxel_size)[::-1] / 2
    middle = middles[0]
    rays = central_rays(geometry)
    if geometry.beam == "parallel":  # parallel rays have no source, so both ends are drawn just outside the volume
        reach = 1.5 * max(np.linalg.norm(half), np.linalg.norm(across[0]) * columns / 2)
        sources = -reach * rays
        middle = middle + rays[0] * (reach - middle @ rays[0])
    signs = ((-1, -1), (1, -1), (1, 1), (-1, 1))
    corners = [middle + across[0] * u * columns / 2 + down[0] * v * rows / 2 for u, v in signs]
    lines: list[Line] = [
        (corner + sources[0] - middle if geometry.beam == "parallel" else sources[0], corner, _RAY)
        for corner in corners
    ]
    lines += [(corners[index - 1], corners[index], _DETECTOR) for index in range(4)]
    box = np.array(list(product((-1, 1), repeat=3)))
    center = np.array(geometry.volume.center[::-1])
    edges = [(a, b) for a, b in combinations(box, 2) if (a != b).sum() == 1]
    return sources, lines + [(center + a * half, center + b * half, _VOLUME) for a, b in edges]


def _viewpoints(geometry: Geometry) -> dict[str, Float64]:
    """For each panel, the directions that point right and down."""
    ray = central_rays(geometry)[0]
    turn = np.arctan2(ray[1], ray[0])

    def looking(turn: float, dip: float) -> Float64:
        ahead = np.array([-np.sin(turn), np.cos(turn), 0])
        return np.array([[np.cos(turn), np.sin(turn), 0], -np.sin(dip) * ahead - (0, 0, np.cos(dip))])

    return {
        "From the side (z up)": looking(turn, 0),
        "As a slice is shown (x right, y down)": np.eye(3)[:2],
        "At an angle": looking(turn + 0.6, 0.4),
    }


def draw_geometry(geometry: Geometry) -> Any:
    from PIL import Image, ImageDraw

    sources, lines = _scene(geometry)
    points = np.concatenate([sources, *([start, end] for start, end, _ in lines)])
    viewpoints = _viewpoints(geometry)
    extent = max(np.ptp(points @ axes.T, axis=0).max() for axes in viewpoints.values())
    side = _SIDE * _SMOOTHING
    scale = (_SIDE - 2 * _BORDER) * _SMOOTHING / extent
    picture = Image.new("RGB", (3 * side, side), "white")
    pen = ImageDraw.Draw(picture)
    text = 22 * _SMOOTHING
    for panel, (title, axes) in enumerate(viewpoints.items()):
        drawn = points @ axes.T
        origin = ((panel + 0.5) * side, side / 2) - scale * (drawn.min(axis=0) + drawn.max(axis=0)) / 2
        for start, end, colour in lines:
            pen.line([tuple(origin + scale * axes @ point) for point in (start, end)], colour, 3)
        for index in range(0, len(sources), ceil_div(len(sources), 400)):
            x, y = origin + scale * axes @ sources[index]
            radius = 4 if index else 11
            pen.ellipse((x - radius, y - radius, x + radius, y + radius), _SOURCE)
        pen.text((panel * side + text, text / 2), title, "black", font_size=text)
    bar = float(f"{extent / 4:.1g}")
    pen.line([(text, side - text), (text + bar * scale, side - text)], "black", 4)
    pen.text((text, side - 2.4 * text), f"{bar:g} length units", "black", font_size=text)
    legend = {"sources (view 0 is large)": _SOURCE, "detector at view 0": _DETECTOR, "volume": _VOLUME}
    for index, (label, colour) in enumerate(legend.items()):
        pen.text((side + index * side / 2, side - 2 * text), label, colour, font_size=text)
    return picture.reduce(_SMOOTHING)
