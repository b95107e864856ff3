"""The built-in geometry kinds."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, model_validator

from lfbp_core.geometry.specs import Angles, GeometrySpec
from lfbp_core.geometry.vectors import Beam
from lfbp_core.support.arrays import Float64, length, unit
from lfbp_core.support.limits import MAX_VIEWS
from lfbp_core.support.schema import AnyCase, Number, Positive, resolve_path
from lfbp_core.support.tables import read_numbers

_UP = np.array([0.0, 0.0, 1.0])
_Tilt = Annotated[Number, Field(gt=-90, lt=90)]
_FROM_THE_SOURCE = "source_detector is measured from the source, so it cannot be less than source_origin"


class _Rotating(GeometrySpec):
    angles: Angles

    _line_detector: ClassVar[bool] = False
    _may_have_level_detector: ClassVar[bool] = False

    @model_validator(mode="after")
    def _detector_fits_kind(self) -> Self:
        if self._line_detector and self.detector.rows > 1:
            raise ValueError(f"'{self.name}' has one detector row, not {self.detector.rows}. Use kind: cone")
        if self.detector.rows == 1 and (self.detector.roll or self.detector.lean):
            raise ValueError("a detector with one row cannot have a roll or a lean")
        if self.detector.orientation == "flat" and not self._may_have_level_detector:
            raise ValueError("only laminography can have a flat detector")
        return self

    def _outward(self) -> Float64:
        """Horizontal unit vectors `(views, 3)` from the axis towards the source."""
        turn = np.deg2rad(self.angles.degrees())
        return np.stack([np.sin(turn), np.cos(turn), np.zeros_like(turn)], axis=1)

    def _tilted_frame(self, degrees: float) -> tuple[Float64, Float64, Float64]:
        """Unit vectors `(views, 3)`: towards the source, and in which the column and the row index grow."""
        outward = self._outward()
        tilt = np.deg2rad(degrees)
        down = np.sin(tilt) * outward + np.cos(tilt) * _UP
        if self.detector.orientation == "flat":
            if degrees == 0:
                raise ValueError("a flat detector needs a tilt other than 0")
            down = np.sign(tilt) * outward
        return np.cos(tilt) * outward - np.sin(tilt) * _UP, np.cross(outward, _UP), down


class Parallel(_Rotating):
    name = "parallel"
    calibrated = ("tilt",)

    tilt: _Tilt = 0.0

    def beam_type(self) -> Beam:
        return "parallel"

    def vectors(self) -> Float64:
        if self.tilt and self.detector.rows == 1:
            raise ValueError("a tilted scan needs more than one detector row")
        toward_source, across, down = self._tilted_frame(self.tilt)
        return self.place_detector(-toward_source, np.zeros(3), across, down)


class Cone(_Rotating):
    name = "cone"

    source_origin: Positive
    source_detector: Positive

    def _tilted(self, degrees: float) -> Float64:
        if self.source_detector < self.source_origin:
            raise ValueError(_FROM_THE_SOURCE)
        toward_source, across, down = self._tilted_frame(degrees)
        hit = (self.source_origin - self.source_detector) * toward_source
        return self.place_detector(self.source_origin * toward_source, hit, across, down)

    def vectors(self) -> Float64:
        return self._tilted(0.0)


class Fan(Cone):
    name = "fan"
    _line_detector = True


def turns_made(degrees: Float64) -> Float64:
    """How many turns each view lies from the scan's start. Angles that stay within one turn may wrap round."""
    degrees = np.unwrap(degrees, period=360) if np.ptp(degrees) <= 360 else degrees
    return np.asarray((degrees - degrees.min() if degrees[-1] >= degrees[0] else degrees.max() - degrees) / 360)


class Helical(Cone):
    name = "helical"
    calibrated = ("feed", "drift")

    feed: Number
    drift: Number = 0.0

    @model_validator(mode="before")
    @classmethod
    def _not_a_pitch(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "pitch" in keys:
            raise ValueError("a pitch can be a length or a ratio, so give 'feed': the length travelled in one turn")
        return keys

    def vectors(self) -> Float64:
        if self.detector.rows == 1:
            raise ValueError("a helical scan needs more than one detector row")
        vectors = super().vectors()
        turned = turns_made(self.angles.degrees())
        step = self.feed * _UP - self.drift * np.cross(self._outward(), _UP)
        vectors[:, :6] += np.tile(step * (turned - turned.max() / 2)[:, None], 2)
        return vectors


class Laminography(Cone):
    name = "laminography"
    calibrated = ("tilt",)
    _may_have_level_detector = True

    tilt: _Tilt

    def vectors(self) -> Float64:
        return self._tilted(self.tilt)


class Elliptical(_Rotating):
    name = "elliptical"

    source_origin: tuple[Positive, Positive]
    source_detector: tuple[Positive, Positive]

    def vectors(self) -> Float64:
        along_y, along_x = np.subtract(self.source_detector, self.source_origin)
        if min(along_y, along_x) < 0:
            raise ValueError(_FROM_THE_SOURCE)
        source = self._outward() * (self.source_origin[1], self.source_origin[0], 0)
        toward_source = unit(source)
        behind = along_x * along_y / np.maximum(length(toward_source * (along_y, along_x, 0)), 1e-300)
        return self.place_detector(source, -behind[:, None] * toward_source, np.cross(toward_source, _UP), _UP)


def _rows_from_file(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, str):
        value = read_numbers(resolve_path(value, info.context), 12)
    return value.tolist() if isinstance(value, np.ndarray) else value


_Row = Annotated[list[Number], Field(min_length=12, max_length=12)]


class Vectors(GeometrySpec):
    name = "vectors"

    beam: Annotated[Beam, AnyCase] = "cone"
    table: Annotated[
        list[_Row],
        Field(min_length=1, max_length=MAX_VIEWS, alias="vectors"),
        BeforeValidator(_rows_from_file),
    ]

    @model_validator(mode="after")
    def _nothing_ignored(self) -> Self:
        detector = self.detector
        if (
            detector.pixel_size
            or detector.roll
            or detector.slant
            or detector.lean
            or detector.orientation == "flat"
        ):
            raise ValueError("the vectors already fix the detector's pixel size, roll, slant, lean and orientation")
        return self

    def beam_type(self) -> Beam:
        return self.beam

    def vectors(self) -> Float64:
        return self._recentered(np.array(self.table))


KINDS: list[type[GeometrySpec]] = [Parallel, Fan, Elliptical, Cone, Helical, Laminography, Vectors]
