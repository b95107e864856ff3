"""Finds the axis of rotation. With the right axis, each ray equals the one that runs the opposite way."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from lfbp_core import Angles, Geometry, LfbpError
from lfbp_core.geometry.vectors import pitch_at_origin
from lfbp_core.support.arrays import Array, Float32, Float64, binned, ceil_div
from lfbp_core.support.schema import validate
from lfbp_core.support.threads import parallel_map

_MOST_VIEWS, _MOST_BANDS, _COARSE_COLUMNS = 360, 24, 160
_REACH = 1.6  # steps past the last view; enough to meet the first one of a half turn
_LEAST_OVERLAP = 0.06
_LARGEST_SLOPE = 0.05  # a roll of 3 degrees
_POOR_MATCH = 0.6  # one minus the correlation
_BY_EYE = "Compare centres with `lfbp sweep`, and give --center COLUMN."


def _smoothed(values: Array, width: float) -> Array:
    """Blurred along the last axis. Interpolation would otherwise favour half pixels, where it averages noise."""
    reach = int(3 * width)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / width) ** 2)
    padded = np.pad(values, [(0, 0)] * (values.ndim - 1) + [(reach, reach)], mode="edge")
    return np.asarray(
        np.lib.stride_tricks.sliding_window_view(padded, len(taps), axis=-1)
        @ (taps / taps.sum()).astype(np.float32)
    )


@dataclass(frozen=True)
class _Sinogram:
    values: Array  # (views, columns), in order of angle
    angles: Float64  # degrees, from 0
    fan_per_column: float  # the tangent of the angle that one column spans
    lag: int  # differences across this many columns are compared, which ignores slow drifts of the beam

    def mismatch(self, center: float) -> float:
        count, angles = self.values.shape[1], self.angles
        columns = np.arange(max(0, int(np.ceil(2 * center - count + 1))), min(count, int(2 * center) + 1))
        if len(columns) <= 2 * self.lag:
            return 2.0
        fan = np.rad2deg(np.arctan((columns - center) * self.fan_per_column))
        slack = _REACH * float(np.median(np.diff(angles)))
        opposite = (angles[:, None] + 180 - 2 * fan + slack) % 360 - slack
        before = np.clip(np.searchsorted(angles, opposite) - 1, 0, len(angles) - 2)
        share = (opposite - angles[before]) / (angles[before + 1] - angles[before])
        mirrored = 2 * center - columns
        left = np.minimum(mirrored.astype(int), count - 2)
        flipped = self.values[:, left] * (left + 1 - mirrored) + self.values[:, left + 1] * (mirrored - left)
        places = np.arange(len(columns))
        theirs = flipped[before, places] * (1 - share) + flipped[before + 1, places] * share
        known = opposite <= angles[-1] + slack
        known = known[:, self.lag :] & known[:, : -self.lag]
        ours, theirs = (
            (part[:, self.lag :] - part[:, : -self.lag])[known] for part in (self.values[:, columns], theirs)
        )
        if not ours.size:
            return np.inf
        # The floor keeps an overlap of nothing but air from counting as a match.
        floor = 0.02 * np.mean((self.values[:, self.lag :] - self.values[:, : -self.lag]) ** 2) + 1e-30
        return float((np.mean((ours - theirs) ** 2) + floor) / (np.mean(ours**2 + theirs**2) + floor))


def _minimise(cost: Callable[[float], float], start: float, reach: float, finest: float) -> float:
    """The lowest point within about `reach`: ever finer steps downhill, then a parabola through the last three."""
    cost, best, step = cache(cost), start, finest * 2 ** max(0, int(np.ceil(np.log2(reach / 2 / finest))))
    while step >= finest:
        for _ in range(2):
            best = min((best, best - step, best + step), key=cost)
        step /= 2
    low, middle, high = (cost(best + shift) for shift in (-finest, 0, finest))
    bend = low - 2 * middle + high
    return best + (finest * float(np.clip((low - high) / (2 * bend), -1, 1)) if 0 < bend < np.inf else 0)


def _search(values: Array, angles: Float64, fan: float) -> float:
    count = values.shape[1]
    factor = ceil_div(count, _COARSE_COLUMNS)
    coarse = _Sinogram(_smoothed(binned(values, 1, factor), 1), angles, fan * factor, 2)
    width = coarse.values.shape[1]
    # Short of a full turn, the axis has to be well inside the view for a scan to be of any use.
    margin = width * (_LEAST_OVERLAP / 2 if angles[-1] > 330 else 0.2)
    places = np.arange(np.ceil(margin), width - 1 - margin, 0.5)
    costs = np.array([coarse.mismatch(place) for place in places])
    if not np.isfinite(costs).any():
        raise LfbpError(f"The views span {angles[-1]:.0f} degrees, so no ray has an opposite to match. {_BY_EYE}")
    center = places[costs.argmin()] * factor + (factor - 1) / 2
    fine = _Sinogram(_smoothed(values, 1.5), angles, fan, 4)
    center = _minimise(fine.mismatch, float(center), 2.0 * factor, 0.5)
    if min(fine.mismatch(center), costs.min()) > _POOR_MATCH or costs.argmin() in (0, len(costs) - 1):
        raise LfbpError(
            f"No axis makes opposite views agree. Check the angles, and whether --transpose is needed. {_BY_EYE}"
        )
    return center


def _along_roll(bands: Array, height: int, center: float, slope: float) -> Array:
    """`bands` (views, bands, columns) resampled along lines that cross the rolled axis at right angles."""
    count, columns = bands.shape[1:]
    places = np.clip(np.arange(count)[:, None] - slope * (np.arange(columns) - center) / height, 0, count - 1)
    above = np.minimum(places.astype(int), count - 2)
    share = (places - above).astype(np.float32)
    return np.asarray(
        bands[:, above, np.arange(columns)] * (1 - share) + bands[:, above + 1, np.arange(columns)] * share
    )


def find_axis(read: Callable[[int], Float32], geometry: Geometry) -> tuple[float, float | None]:
    """The axis's column in the central row and, in cone beam, the detector's roll in degrees."""
    kind, (rows, columns) = geometry.description.get("kind"), geometry.detector_shape
    if kind not in ("parallel", "fan", "cone"):
        raise LfbpError(f"--center auto works for parallel, fan and cone scans, not for '{kind}'. {_BY_EYE}")
    degrees = validate(Angles, geometry.description["angles"], "angles").degrees()
    if np.abs(np.diff(degrees)).max(initial=0) > 300:  # the list wraps round from 360 to 0
        degrees = np.unwrap(degrees, period=360)
    angles, views = np.unique((degrees - degrees.min()).round(6), return_index=True)
    count = int(np.searchsorted(angles, 360, side="right"))
    if count < 4 or columns < 16:
        raise LfbpError(f"The scan is too small for --center auto. {_BY_EYE}")
    spread = np.linspace(0, count - 1, min(count, _MOST_VIEWS)).round().astype(int)
    chosen = np.union1d(spread, [1, count - 2])
    angles, height = angles[chosen], max(1, ceil_div(rows, _MOST_BANDS))
    bands = np.stack(parallel_map(lambda view: binned(read(int(view)), height, 1), views[chosen]))

    pitch = pitch_at_origin(geometry)[0]
    fan = 0.0 if kind == "parallel" else float(pitch[1] / np.linalg.norm(geometry.vectors[0, :3]))
    heights = np.arange(bands.shape[1]) * height + (height - 1) / 2 - geometry.matrices[0, 1, 3]
    near = np.argsort(np.abs(heights))[: len(heights) if kind == "parallel" else ceil_div(len(heights), 3)]
    center = _search(bands[:, near].mean(axis=1), angles, fan)
    if kind != "cone" or len(heights) < 8:
        return round(center, 2), None

    stride = 1 + len(angles) // 200 * (angles[-1] > 330)
    bands, angles, aspect = _smoothed(bands[::stride], 1.5), angles[::stride], float(pitch[1] / pitch[0])

    def mismatch(center: float, slope: float) -> float:
        level = _along_roll(bands, height, center, slope * aspect**2)
        return sum(
            parallel_map(
                lambda band: _Sinogram(level[:, band], angles, fan, 4).mismatch(center + slope * heights[band]),
                range(1, len(heights) - 1),
            )
        )

    slope = _minimise(partial(mismatch, center), 0.0, _LARGEST_SLOPE, 1 / rows)
    center = _minimise(partial(mismatch, slope=slope), center, 2, 0.5)
    slope = _minimise(partial(mismatch, center), slope, 2 / rows, 1 / rows)
    return round(center, 2), round(float(np.rad2deg(np.arctan(slope * aspect))), 3)
