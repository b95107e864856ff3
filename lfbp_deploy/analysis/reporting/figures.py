"""A report's charts, as SVG, and its pictures, as PNG. Both are embedded in the page."""

import base64
import io
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, binned, ceil_div

_WIDTH, _HEIGHT, _LEFT, _BOTTOM, _EDGE = 440, 270, 52, 46, 12
_LARGEST_PICTURE, _BARS = 1000, 12
_NICE = np.outer(10.0 ** np.arange(-4, 3), (1, 2, 5)).ravel()


class Series(NamedTuple):
    """style: a CSS class."""

    xs: Sequence[float]
    ys: Sequence[float]
    style: str
    as_dots: bool = False


def chart(series: Sequence[Series], x_label: str, y_label: str, *, logarithmic: bool, guide: float) -> str:
    """Values from 0 to about 1, with a dashed line at the height `guide`."""
    scale = np.log if logarithmic else np.asarray
    least, most = min(min(each.xs) for each in series), max(max(each.xs) for each in series)
    top = max(1.05, *(max(each.ys) for each in series))

    def across(value: float) -> float:
        return float(np.interp(scale(value), scale([least, most]), (_LEFT + 6, _WIDTH - _EDGE)))

    def up(value: float) -> float:
        return float(np.interp(value, (-0.05, top), (_HEIGHT - _BOTTOM, _EDGE)))

    ticks = _NICE[(least <= _NICE) & (most >= _NICE)] if logarithmic else np.linspace(least, most, 6)
    parts = [
        f'<text x="{across(tick):.1f}" y="{_HEIGHT - _BOTTOM + 16}" text-anchor="middle">{tick:.2g}</text>'
        for tick in (ticks if len(ticks) > 2 else np.geomspace(least, most, 3))
    ]
    for tick in (0, 0.25, 0.5, 0.75, 1):
        parts.append(f'<path class="grid" d="M{_LEFT} {up(tick):.1f}H{_WIDTH - _EDGE}"/>')
        parts.append(f'<text x="{_LEFT - 6}" y="{up(tick) + 4:.1f}" text-anchor="end">{tick:g}</text>')
    parts.append(f'<path class="guide" d="M{_LEFT} {up(guide):.1f}H{_WIDTH - _EDGE}"/>')
    for each in series:
        points = [(across(x), up(y)) for x, y in zip(each.xs, each.ys, strict=True)]
        if each.as_dots:
            parts += [f'<circle class="{each.style}" cx="{x:.1f}" cy="{y:.1f}" r="3.5"/>' for x, y in points]
        else:
            line = " ".join(f"{x:.1f},{y:.1f}" for x, y in points)
            parts.append(f'<polyline class="{each.style}" points="{line}"/>')
    parts.append(
        f'<text x="{(_LEFT + _WIDTH) / 2}" y="{_HEIGHT - 8}" text-anchor="middle">{escape(x_label)}</text>'
    )
    parts.append(
        f'<text transform="rotate(-90)" x="{-up(0.5):.0f}" y="12" text-anchor="middle">{escape(y_label)}</text>'
    )
    return _svg(parts, f"{y_label} against {x_label}")


def picture(plane: Array, window: tuple[float, float], least_width: int, description: str) -> str:
    """An `img` of a plane in a grey window, enlarged by a whole factor so that each voxel stays a square."""
    from PIL import Image

    low, high = window
    grey = np.clip((plane - low) * (255 / max(high - low, 1e-30)), 0, 255).astype(np.uint8)
    zoom = ceil_div(least_width, plane.shape[1])
    buffer = io.BytesIO()
    Image.fromarray(grey.repeat(zoom, 0).repeat(zoom, 1)).save(buffer, format="PNG")
    source = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{source}">'


class Mark(NamedTuple):
    """A circle on a picture, in its pixels. center: its row and column. style: a CSS class."""

    center: Array
    radius: float
    style: str
    label: str = ""


def marked(
    plane: Array, window: tuple[float, float], marks: Sequence[Mark], caption: str, aspect: float = 1
) -> str:
    """A `figure` of a plane with circles on it. aspect: a pixel's height over its width."""
    rows, columns = plane.shape
    factor = min(ceil_div(max(rows, columns), _LARGEST_PICTURE), rows, columns)
    shown = binned(plane, factor, factor)
    letter = max(rows * aspect, columns) / 32
    parts = []
    for mark in marks:
        x, y = mark.center[1] + 0.5, (mark.center[0] + 0.5) * aspect
        parts.append(f'<circle class="{mark.style}" cx="{x:.1f}" cy="{y:.1f}" r="{mark.radius:.1f}"/>')
        if mark.label:
            place = f'x="{x:.1f}" y="{y - mark.radius - letter / 5:.1f}" font-size="{letter:.1f}"'
            parts.append(f'<text class="{mark.style}" {place}>{escape(mark.label)}</text>')
    overlay = f'<svg viewBox="0 0 {columns} {rows * aspect:.1f}" aria-hidden="true">{"".join(parts)}</svg>'
    shape = f"aspect-ratio: {columns / (rows * aspect):.4f}"
    image = f'<div class="marked" style="{shape}">{picture(shown, window, 1, caption)}{overlay}</div>'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def histogram(values: Array, label: str) -> str:
    counts, edges = np.histogram(values, _BARS, (0, values.max()))
    width = (_WIDTH - _LEFT - _EDGE) / _BARS
    ground = _HEIGHT - _BOTTOM
    parts = [f'<path class="grid" d="M{_LEFT} {ground}H{_WIDTH - _EDGE}"/>']
    for at, count in enumerate(counts.tolist()):
        height = max(1, count / counts.max() * (ground - 2 * _EDGE))
        left = _LEFT + at * width
        if count:
            bar = f'x="{left:.1f}" y="{ground - height:.1f}" width="{width - 1:.1f}" height="{height:.1f}"'
            above = f'x="{left + width / 2:.1f}" y="{ground - height - 3:.1f}"'
            parts.append(f'<rect class="method" {bar}/><text {above} text-anchor="middle">{count}</text>')
    for at in range(0, _BARS + 1, 3):
        parts.append(
            f'<text x="{_LEFT + at * width:.1f}" y="{ground + 16}" text-anchor="middle">{edges[at]:.2g}</text>'
        )
    parts.append(f'<text x="{(_LEFT + _WIDTH) / 2}" y="{_HEIGHT - 8}" text-anchor="middle">{escape(label)}</text>')
    return _svg(parts, f"The number of each {label}")


def _svg(parts: Sequence[str], description: str) -> str:
    size = f'viewBox="0 0 {_WIDTH} {_HEIGHT}" width="{_WIDTH}"'
    return f'<svg class="chart" {size} role="img" aria-label="{escape(description)}">{"".join(parts)}</svg>'
