"""Conjugate rays: on a level circle, each ray measures the same line as one that runs the opposite way.

The ray at the view angle b and the fan angle g has its conjugate at b + 180 - 2 g and -g.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from lfbp_core import Geometry
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.vectors import pitch_at_origin, split_vectors
from lfbp_core.support.arrays import Array, Float32, Float64, Indices, dot, unit
from lfbp_deploy.calibration.sample import CoarseScan

_REACH = 1.6  # steps past the last view; enough to meet the first one of a half turn
_LEAST_REACH = 3.0  # degrees
_HOLE = 2.7  # times the usual step; golden angles leave steps of up to 2.62 times the least
_MOST_SLICES = 7
_SAME_ANGLE = 0.1  # of the usual step


def is_circle(geometry: Geometry) -> bool:
    """Whether the views are turned copies of one, in ordinary CT, with columns that run across the axis."""
    orbit, (_, _, across, _) = trace_orbit(geometry), split_vectors(geometry)
    return bool(
        orbit.ordinary
        and np.abs(unit(orbit.sources)[:, 2]).max() < 0.01
        and np.abs(unit(across)[:, 2]).max() < (1e-3 if "vectors" in geometry.description else 0.2)
        and np.ptp(orbit.radii) < 1e-3 * orbit.radii.max()
        and np.ptp(axis_columns(geometry)) < 0.1
        and np.ptp(geometry.matrices[:, 1, 3]) < 0.1
    )


@dataclass(frozen=True)
class Turn:
    """Sinograms with their views in order of angle.

    values: (bands, views, columns).
    angles: degrees from 0, signed so that a ray's conjugate lies 180 degrees less twice its fan angle later.
    heights: of the bands above the central ray, in columns' widths.
    fan: the tangent of the angle that one column spans.
    """

    values: Float32
    angles: Float64
    heights: Float64
    fan: float

    @cached_property
    def step(self) -> float:
        return float(np.quantile(np.diff(self.angles), 0.75))

    @property
    def is_closed(self) -> bool:
        return bool(360 - self.angles[-1] <= _HOLE * self.step)

    @property
    def meets_only_at_its_ends(self) -> bool:
        """Whether this is a half turn in a beam that is as good as parallel."""
        fan = np.rad2deg(abs(self.fan) * self.values.shape[2] / 2)
        return bool(not self.is_closed and self.angles[-1] < 180 + 2 * self.step and fan < self.step / 2)

    def binned(self, factor: int, columns: slice = slice(None)) -> Self:
        values = self.values[..., columns]
        values = (
            values[..., : values.shape[2] // factor * factor].reshape(*values.shape[:2], -1, factor).mean(axis=3)
        )
        return replace(self, values=values, heights=self.heights / factor, fan=self.fan * factor)

    def sliced(self, center: float, slope: float) -> Self:
        """A few thick slices at right angles to an axis that moves by `slope` columns for each unit of height.

        Gaussian weights leave the same noise wherever a slice falls between the bands.
        """
        count = len(self.heights)
        if count < 3:
            return self
        spacing = np.ptp(self.heights) / (count - 1)
        slices = min(_MOST_SLICES, count // 3)
        heights = self.heights[0] + np.ptp(self.heights) * (np.arange(slices) + 1) / (slices + 1)
        across = np.arange(self.values.shape[2]) - center
        values = np.empty((slices, *self.values.shape[1:]), dtype=np.float32)
        for out, height in zip(values, heights, strict=True):
            distances = self.heights[:, None] - (height - slope * (across - slope * height))
            weights = np.exp(
                -0.5 * np.minimum(distances / (spacing * max(0.8, 0.3 * count / (slices + 1))), 9) ** 2
            )
            weights = (weights / (weights.sum(axis=0) + 1e-30)).astype(np.float32)
            used = np.flatnonzero(weights.max(axis=1) > 1e-3)
            np.einsum("bvc,bc->vc", self.values[used], weights[used], out=out)
        return replace(self, values=values, heights=heights)

    def mirrored(self, band: int, views: Indices, columns: Indices, center: float) -> Float32:
        """Those views, mirrored about the column `center`."""
        places = np.clip(2 * center - columns, 0, self.values.shape[2] - 1.001)
        left = places.astype(np.int64)
        flat = self.values[band].ravel()
        share = (places - left).astype(np.float32)
        at = views * self.values.shape[2] + left
        return np.asarray(flat[at] * (1 - share) + flat[at + 1] * share)

    def opposite(self, band: int, views: Indices, columns: Indices, center: float) -> tuple[Float32, Array]:
        """What each ray's conjugate measured, (views, columns), and flags for the rays that have one."""
        angles = np.append(self.angles, 360) if self.is_closed else self.angles
        slack = 0 if self.is_closed else max(_REACH * self.step, _LEAST_REACH * self.meets_only_at_its_ends)
        fan = np.rad2deg(np.arctan((columns - center) * self.fan)) if self.fan else np.zeros(1)
        wanted = (angles[views, None] + 180 - 2 * fan + slack) % 360 - slack
        before = np.clip(np.searchsorted(angles, wanted) - 1, 0, len(angles) - 2)
        gap = angles[before + 1] - angles[before]
        share = np.clip((wanted - angles[before]) / gap, -_REACH, 1 + _REACH).astype(np.float32)
        first, second = (self.mirrored(band, (before + at) % len(self.angles), columns, center) for at in (0, 1))
        known = (wanted <= angles[-1] + slack) & (gap <= _HOLE * self.step)
        return first + share * (second - first), np.broadcast_to(known, first.shape)

    def paired_views(self) -> Indices:
        """The views in which some rays have a conjugate."""
        count = self.values.shape[2]
        known = self.opposite(0, np.arange(len(self.angles)), np.array([0, count // 2, count - 1]), count / 2)[1]
        return np.flatnonzero(known.any(axis=1))

    def overlap(self, center: float) -> Indices:
        """The columns whose mirror image lies on the detector."""
        count = self.values.shape[2]
        return np.arange(max(0, int(np.ceil(2 * center - count + 1))), min(count, int(np.floor(2 * center)) + 1))


def handedness_of(sources: Float64, across: Float64) -> float:
    """1 or -1: the way in which the columns run around the z axis. Both arguments are (views, 3)."""
    return float(np.sign(dot(across, np.cross(sources, (0, 0, 1)))[0]))


def arrange(sample: CoarseScan, geometry: Geometry) -> Turn:
    """Sort the views by angle into a `Turn`, starting after the widest gap. Repeated angles are averaged."""
    sources = trace_orbit(geometry).sources[sample.views]
    across = split_vectors(geometry)[2][sample.views]
    handedness = handedness_of(sources, across)
    degrees = np.rad2deg(np.arctan2(sources[:, 0], sources[:, 1])) * handedness % 360
    ordered = np.sort(degrees)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    degrees = (degrees - ordered[(gaps.argmax() + 1) % len(gaps)] + 1e-9) % 360
    order = np.argsort(degrees)
    usual = (360 - gaps.max()) / max(1, np.count_nonzero(gaps > 1e-3))
    starts = np.flatnonzero(np.diff(degrees[order], prepend=-360) > _SAME_ANGLE * usual)
    counts = np.diff(starts, append=len(order))
    values = np.add.reduceat(sample.bands[order], starts) / counts[:, None, None].astype(np.float32)
    angles = np.add.reduceat(degrees[order], starts) / counts
    pitch = pitch_at_origin(geometry)[0]
    height = sample.band_height
    rows = np.arange(values.shape[1]) * height + (height - 1) / 2 - geometry.matrices[0, 1, 3]
    fan = 0.0 if geometry.beam == "parallel" else float(pitch[1] / np.linalg.norm(sources[0]))
    return Turn(np.ascontiguousarray(values.swapaxes(0, 1)), angles - angles[0], rows * pitch[0] / pitch[1], fan)
