"""The numbers of a geometry that a scan can show, each under its name."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel

from lfbp_core import Angles, Geometry, LfbpError
from lfbp_core.geometry.building import rebuild, values_of
from lfbp_core.geometry.keys import Value, kind_of, untagged
from lfbp_core.geometry.offset import axis_columns
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.selecting import views_per_turn
from lfbp_core.geometry.specs import GEOMETRIES, reflection
from lfbp_core.geometry.vectors import pitch_at_origin, view_origins
from lfbp_core.support.arrays import Float64
from lfbp_core.support.schema import validate

CENTER, ROLL, SLANT, LEAN = "detector.center", "detector.roll", "detector.slant", "detector.lean"
ARC, DIRECTION = "arc", "direction"
Point = dict[str, float]  # a value for each parameter
Spec = TypeVar("Spec", bound=BaseModel)
_SIGNED = (DIRECTION, "tilt", "feed")  # makers count these either way
_ASKEW, _OFF = 3.0, 0.05  # large errors: in degrees for the detector's pose, and else as a share of its width
# A fit that wants more is making up for something else, such as a wrong distance or a bulky part.
_MOST_DEGREES = {SLANT: 6.0, LEAN: 6.0, "tilt": 20.0}
_LEAST_ROWS = 12  # to show a roll
_TYPICAL = 0.3  # of the view's size: how far from its middle the detail lies


def _updated(spec: Spec, key: str, value: Any) -> Spec:
    """It is not validated again, which would be slow."""
    name, _, rest = key.partition(".")
    return spec.model_copy(update={name: _updated(getattr(spec, name), rest, value) if rest else value})


def _number_in(spec: BaseModel, key: str) -> float:
    value: Any = spec
    for name in key.split("."):
        value = getattr(value, name, None)
    if not isinstance(value, int | float):
        raise LfbpError(f"The geometry's key '{key}' is not one number, so it cannot be measured.")
    return float(value)


def _arc_of(angles: Angles) -> float:
    """In degrees: from `start` to `stop`, or else from the first listed angle to the last."""
    degrees = np.unwrap(angles.degrees(), period=360) if angles.values else angles.degrees()
    steps = len(degrees) - 1
    return float(np.ptp(degrees) / max(steps, 1) * (steps + (not angles.values and not angles.endpoint)))


def _turns_one_way(angles: Angles) -> bool:
    """In small steps. Golden angles also rise steadily, but span no arc to speak of."""
    steps = np.diff(np.unwrap(angles.degrees(), period=360))
    return bool(len(steps) > 2 and np.abs(steps).max() < 45 and not steps.min() < 0 < steps.max())


def with_axis(geometry: Geometry, column: float, origin: Origin) -> Geometry:
    """`geometry` with the centre of rotation at that column."""
    values = values_of(geometry)
    values[CENTER] = Value(_center_key(geometry, column), origin)
    return rebuild(geometry, values)


def axis_of(geometry: Geometry) -> float:
    return round(float(np.median(axis_columns(geometry))), 9)


def _center_key(geometry: Geometry, column: float) -> list[float]:
    """With `vectors`, the key slides the detector from wherever the table has put it."""
    *row, stated = geometry.description.get("detector", {}).get("center") or [(geometry.detector_shape[1] - 1) / 2]
    return [*row, round(stated + column - axis_of(geometry), 6)]


@dataclass(frozen=True)
class Parameter:
    """usual: values that win a tie, of which the first is the stated one.
    pixel: the change that moves a typical shadow by a pixel.
    reach, limit, least: a large error, and the largest and the least credible one, in such pixels.
    """

    usual: tuple[float, ...]
    pixel: float
    reach: float
    limit: float = math.inf
    least: float = 0.0

    def rounded(self, value: float) -> float:
        """To a hundredth of a pixel, or finer."""
        return round(value, math.ceil(2 - math.log10(self.pixel)))


class Parameters:
    """The geometries that differ from a stated one only in what its scan can show."""

    def __init__(self, geometry: Geometry) -> None:
        if kind_of(values_of(geometry)) not in GEOMETRIES.offers():  # a model outlives its plugin
            geometry = geometry.select_views(slice(None))
        self.geometry = geometry
        keys = untagged(values_of(geometry))
        self._spec = validate(GEOMETRIES.find(keys.pop("kind")), keys, "The geometry")
        angles = getattr(self._spec, "angles", None)
        self._angles = angles if isinstance(angles, Angles) else None
        self._center = _center_key(geometry, axis_of(geometry))
        self.stated: Point = self._stated()
        self.signed = [name for name in _SIGNED if self.stated.get(name)]
        self.continuous = {name: self._parameter(name) for name in self.stated if name != DIRECTION}

    def _stated(self) -> Point:
        """From the most often wrong to the least."""
        spec = self._spec
        has_rows = spec.name != "vectors" and spec.detector.rows >= _LEAST_ROWS
        has_source = spec.name != "vectors" and self.geometry.beam == "cone"
        own = [key for key in spec.calibrated if spec.name != "parallel" or _number_in(spec, key)]
        point = {CENTER: axis_of(self.geometry)}
        for key in [ROLL] if has_rows else []:
            point[key] = _number_in(spec, key)
        point |= {key: _number_in(spec, key) for key in own if key != CENTER}
        if self._angles:
            point[DIRECTION] = 1.0
        if self._angles and _turns_one_way(self._angles) and spec.name != "helical":
            point[ARC] = _arc_of(self._angles)
        if has_source and trace_orbit(self.geometry).in_plane:
            point[SLANT] = spec.detector.slant
            if has_rows:
                point[LEAN] = spec.detector.lean
        return point

    def _usual(self, name: str) -> tuple[float, ...]:
        stated = self.stated[name]
        if name != ARC or not self._angles:
            return (stated, -stated) if name in self.signed else (stated,)
        views = self.geometry.views
        span = np.ptp(np.unwrap(self._angles.degrees(), period=360))
        # Half a turn and a whole one, each without its end and with it, and then round numbers.
        usual = (round(float(arc * stated / span * share), 6) for arc in (180, 360) for share in (1 - 1 / views, 1))
        return stated, *usual, *range(190, 721, 10)

    def _shadows(self, point: Point) -> Float64:
        """`(views, 2, 8)`: where typical points of the part project."""
        geometry = replace(self.geometry, vectors=self.vectors(point))
        half = _TYPICAL * np.median(pitch_at_origin(self.geometry), axis=0) * geometry.detector_shape
        corners = np.array(list(product((-1, 1), repeat=3))) * (
            half[1],
            half[1],
            half[0] * (self.geometry.detector_shape[0] > 1),
        )
        ahead = np.minimum(np.arange(geometry.views) + int(views_per_turn(self.geometry) / 4), geometry.views - 1)
        points = corners + view_origins(geometry)[ahead, None]
        shadows = geometry.matrices[:, :, :3] @ points.swapaxes(1, 2) + geometry.matrices[:, :, 3:]
        return np.asarray(shadows[:, :2] / shadows[:, 2:])

    def _pixel(self, name: str) -> float:
        if name == CENTER:
            return 1.0
        nudge = 1e-3 * max(abs(self.stated[name]), 1e-3)
        moves = self._shadows(self.stated | {name: self.stated[name] + nudge}) - self._shadows(self.stated)
        return nudge / max(float(np.sqrt(2 * np.mean(moves**2))), 1e-12)

    def _parameter(self, name: str) -> Parameter:
        pixel = self._pixel(name)
        reach = _ASKEW / pixel if name in (ROLL, SLANT, LEAN) else _OFF * self.geometry.detector_shape[1]
        # Interpolating between sparse views favours an arc that is off by a part of their step.
        least = self.stated[ARC] / self.geometry.views / 4 if name == ARC else 0
        return Parameter(self._usual(name), pixel, reach, _MOST_DEGREES.get(name, math.inf) / pixel, least / pixel)

    def _degrees(self, point: Point) -> Float64:
        assert self._angles
        degrees = self._angles.degrees()
        if ARC in point and point[ARC] != self.stated[ARC]:
            degrees = degrees[0] + (np.unwrap(degrees, period=360) - degrees[0]) * point[ARC] / self.stated[ARC]
        return point[DIRECTION] * degrees + 0.0

    def vectors(self, point: Point) -> Float64:
        """`(views, 12)`, as in `Geometry`."""
        spec = self._spec
        for name, value in point.items():
            if name == CENTER:
                spec = _updated(spec, name, (*self._center[:-1], self._center[-1] + value - self.stated[name]))
            elif name == DIRECTION:
                spec = _updated(spec, "angles", Angles.model_construct(values=self._degrees(point)))
            elif name != ARC:
                spec = _updated(spec, name, value)
        return spec.vectors() * reflection(spec.detector.mirror)

    def _angles_key(self, point: Point) -> Any:
        assert self._angles
        degrees = self._degrees(point)
        if self._angles.values:
            return {"values": degrees.round(6).tolist(), "unit": "degrees"}
        arc = np.sign(degrees[-1] - degrees[0]) * point.get(ARC, _arc_of(self._angles))
        keys = {"count": len(degrees), "start": float(degrees[0]), "stop": round(float(degrees[0] + arc), 6)}
        return keys | {"endpoint": self._angles.endpoint, "unit": "degrees"}

    def geometry_at(self, point: Point) -> Geometry:
        """The geometry with these values. Those that differ from the stated ones count as measured."""
        values = values_of(self.geometry)
        for name, value in point.items():
            if value == self.stated[name]:
                continue
            content: Any = value
            if name == CENTER:
                content = _center_key(self.geometry, value)
            elif key_of(name) == "angles":
                content = self._angles_key(point)
            values[key_of(name)] = Value(content, Origin.MEASURED)
        return rebuild(self.geometry, values)

    def origin_of(self, name: str) -> Origin:
        return self.geometry.origins.get(key_of(name), Origin.DEFAULT)


def key_of(name: str) -> str:
    """The geometry's key that holds a parameter."""
    return "angles" if name in (ARC, DIRECTION) else name
