"""The YAML keys that geometry kinds share, and the class that a new kind extends."""

from abc import abstractmethod
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, ValidationInfo, model_serializer, model_validator

from lfbp_core.geometry.vectors import Beam
from lfbp_core.plugins.registry import Catalogue
from lfbp_core.support.arrays import Float64, dot, unit
from lfbp_core.support.limits import MAX_SIDE, MAX_VIEWS
from lfbp_core.support.schema import AnyCase, Number, OneOrMore, Positive, Schema, Whole, resolve_path
from lfbp_core.support.tables import read_angles

Side = Annotated[Whole, Field(ge=1, le=MAX_SIDE)]
_Skew = Annotated[Number, Field(gt=-90, lt=90)]


def looks_like_radians(angles: Float64) -> bool:
    return len(angles) > 2 and bool(np.abs(angles).max() < 4 * np.pi + 0.1 and np.ptp(angles) > 0)


class Angles(Schema):
    """View angles: `{count, start, stop, endpoint}`, a list, or the name of a file that lists them."""

    count: Annotated[Whole, Field(ge=1, le=MAX_VIEWS)] | None = None
    start: Number = 0.0
    stop: Number = 360.0
    endpoint: bool = False
    values: Annotated[tuple[Number, ...], Field(min_length=1, max_length=MAX_VIEWS)] | None = None
    unit: Annotated[Literal["degrees", "radians"], AnyCase] | None = None

    @classmethod
    def _from_shorthand(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, list | tuple | np.ndarray | str):
            value = {"values": value}
        if isinstance(value, dict) and isinstance(value.get("values"), str):
            return {**value, "values": read_angles(resolve_path(value["values"], info.context)).tolist()}
        return value

    @model_validator(mode="after")
    def _plausible(self) -> Self:
        if (self.count is None) == (self.values is None):
            raise ValueError("give either a count or a list of values")
        if self.values is not None and self.model_fields_set & {"start", "stop", "endpoint"}:
            raise ValueError("start, stop and endpoint go with a count, not with a list of values")
        if self.unit == "radians" and self.count and "stop" not in self.model_fields_set:
            raise ValueError("angles in radians need a stop")
        given = self.degrees()
        if len(given) > 1 and np.ptp(given) == 0:
            raise ValueError("every view has the same angle")
        if self.unit is None and looks_like_radians(given):
            raise ValueError(
                f"they run from {given.min():.4g} to {given.max():.4g}, which looks like radians. Add "
                "'unit: radians', or 'unit: degrees' if the scan really is that narrow; "
                "a list is then written {values: [...], unit: radians}"
            )
        return self

    @model_serializer
    def _shortest_form(self) -> Any:
        given = {key: getattr(self, key) for key in type(self).model_fields if key in self.model_fields_set}
        if self.values is not None:
            given["values"] = list(self.values)
        return given["values"] if self.values is not None and self.unit is None else given

    def degrees(self) -> Float64:
        """The angle of each view, `(views,)`."""
        if self.values is None:
            given = np.linspace(self.start, self.stop, self.count or 0, endpoint=self.endpoint)
        else:
            given = np.array(self.values)
        return np.rad2deg(given) if self.unit == "radians" else given


class Detector(Schema):
    shape: Annotated[tuple[Side, ...], Field(min_length=1, max_length=2), OneOrMore]
    pixel_size: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=2), OneOrMore] | None = None
    center: Annotated[tuple[Number, ...], Field(min_length=1, max_length=2), OneOrMore] | None = None
    roll: Number = 0.0
    slant: _Skew = 0.0
    lean: _Skew = 0.0
    orientation: Annotated[Literal["facing", "flat"], AnyCase] = "facing"
    mirror: Annotated[Literal["none", "columns", "rows", "both"], AnyCase] = "none"
    transpose: bool = False  # the files hold this detector's views with rows and columns swapped
    unit: Literal["pixel"] | None = None  # the true pixel size is unknown, so all lengths are in pixels
    beam_hardening: Number | dict[str, Any] | None = None  # from a calibration; it is applied when a scan is read

    @property
    def rows(self) -> int:
        return self.shape[0] if len(self.shape) == 2 else 1

    @property
    def columns(self) -> int:
        return self.shape[-1]


def reflection(mirror: str) -> Float64:
    """The signs `(12,)` that apply `mirror` to a view's vectors.

    They mirror the whole scanner, so no other key has to change.
    """
    return np.tile([-1.0 if mirror in ("columns", "both") else 1, 1, -1 if mirror in ("rows", "both") else 1], 4)


class Volume(Schema):
    shape: Annotated[tuple[Side, ...], Field(min_length=2, max_length=3)] | None = None
    voxel_size: Annotated[tuple[Positive, ...], Field(min_length=1, max_length=3), OneOrMore] | None = None
    center: Annotated[tuple[Number, ...], Field(min_length=2, max_length=3)] | None = None


def _turned(first: Float64, second: Float64, degrees: float) -> tuple[Float64, Float64]:
    """Two unit vectors, turned in their plane from the first towards the second."""
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    return cos * first + sin * second, cos * second - sin * first


class GeometrySpec(Schema):
    """One `kind` of geometry. Subclass it, declare its YAML keys as pydantic fields, and write `vectors`."""

    name: ClassVar[str]
    calibrated: ClassVar[tuple[str, ...]] = ()
    """Its own keys, each one number, that are measured on each scan beside the detector's pose."""

    detector: Detector
    volume: Volume = Field(default_factory=Volume)

    def beam_type(self) -> Beam:
        """`"cone"` for rays from a point, `"parallel"` when the first three numbers are a ray direction."""
        return "cone"

    @abstractmethod
    def vectors(self) -> Float64:
        """`(views, 12)`, as in `Geometry.vectors`. `place_detector` builds it."""

    def place_detector(self, source: ArrayLike, hit: ArrayLike, across: ArrayLike, down: ArrayLike) -> Float64:
        """Vectors `(views, 12)` that honour the `detector` keys: pixel size, centre, roll, slant and lean.

        Each argument is (x, y, z), `(views, 3)` or `(3,)`: the source or ray, the point where the central
        ray lands, and the directions in which the column and the row index grow.
        """
        pitch = self.detector.pixel_size
        if pitch is None and self.beam_type() == "cone":
            raise ValueError("'detector.pixel_size' is missing")
        pitch = pitch or (1.0,)
        given = (np.atleast_2d(np.asarray(part, dtype=np.float64)) for part in (source, hit, across, down))
        sources, hits, columns, rows = np.broadcast_arrays(*given)
        columns, rows = unit(columns), unit(rows)
        if self.detector.slant or self.detector.lean:
            front = unit(np.cross(columns, rows))
            front *= np.sign(dot(front, sources - hits if self.beam_type() == "cone" else -sources))[:, None]
            columns, front = _turned(columns, front, self.detector.slant)
            rows, _ = _turned(rows, front, self.detector.lean)
        columns, rows = _turned(columns, rows, self.detector.roll)
        return self._recentered(np.concatenate([sources, hits, columns * pitch[-1], rows * pitch[0]], axis=1))

    def _recentered(self, vectors: Float64) -> Float64:
        """Slide the detector so that the pixel `detector.center` is where its middle was."""
        center = self.detector.center or ()
        if center:
            vectors[:, 3:6] -= (center[-1] - (self.detector.columns - 1) / 2) * vectors[:, 6:9]
        if len(center) == 2:
            vectors[:, 3:6] -= (center[0] - (self.detector.rows - 1) / 2) * vectors[:, 9:12]
        return vectors


GEOMETRIES: Catalogue[type[GeometrySpec]] = Catalogue("lfbp_geometries", "geometry", GeometrySpec, of_classes=True)
