"""The drawing's limits, as a file states them."""

import re
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, model_validator

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array, Float64
from lfbp_core.support.schema import OneOrMore, Schema, Whole, validate
from lfbp_core.support.units import MILLIMETRES
from lfbp_core.support.yaml_files import read_yaml
from lfbp_deploy.options.forms import box_ends, parse_box

_VOXELS = ("voxel", "voxels")


class Length(NamedTuple):
    number: float
    unit: str

    def __str__(self) -> str:
        return f"{self.number:g} {self.unit}"

    def within(self, unit: str, voxel: float) -> float:
        """In the unit of a volume whose voxels are that wide."""
        if self.unit in _VOXELS:
            return self.number * voxel
        if unit not in MILLIMETRES:
            raise LfbpError(
                f"A limit is {self}, but the volume has no scale. Give --voxel-size, or limits in voxels."
            )
        return self.number * MILLIMETRES[self.unit] / MILLIMETRES[unit]


def _quantity(units: tuple[str, ...], example: str, value: Any) -> Length:
    """A bare number is refused, since 1 could be 1% or all of it, and millimetres or voxels."""
    text = str(value).strip().casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    found = re.fullmatch(r"(\d+[.,]?\d*|\.\d+)\s*(\S+)", text)
    if not found or found[2] not in units:
        raise ValueError(f"expected a number with its unit, such as {example}, not '{str(value)[:60]}'")
    return Length(float(found[1].replace(",", ".")), found[2])


def _box(text: str) -> str:
    try:
        parse_box(text)
    except LfbpError:
        raise ValueError(
            f"expected ranges of voxels along z, y and x, such as '40:44,:,:', not '{text[:60]}'"
        ) from None
    return text


_Share = Annotated[float, PlainValidator(lambda value: _quantity(("%",), "1.5%", value).number / 100)]
_Length = Annotated[Length, PlainValidator(partial(_quantity, (*MILLIMETRES, *_VOXELS), "0.5 mm or 3 voxels"))]
_Box = Annotated[str, AfterValidator(_box)]


class PoreLimits(Schema):
    porosity: _Share | None = None
    largest_pore: _Length | None = None
    spacing: _Length | None = None
    ignore_below: _Length | None = None

    @model_validator(mode="after")
    def _none_is_blank(self) -> Self:
        """A limit that was left blank would pass every part."""
        if blank := [name for name in sorted(self.model_fields_set) if getattr(self, name) is None]:
            raise ValueError(f"'{blank[0]}' has no value. Give it one, or remove it")
        return self

    @property
    def limits_pores(self) -> bool:
        return any(each is not None for each in (self.porosity, self.largest_pore, self.spacing))


class BoxLimits(PoreLimits):
    """Without an `ignore_below` of its own, it takes the part's."""

    name: Annotated[str, BeforeValidator(str)] = ""
    box: _Box


class Limits(PoreLimits):
    """designed: boxes whose voids are on the drawing. balls: how many there should be."""

    boxes: Annotated[list[BoxLimits], OneOrMore] = Field(default_factory=list)
    designed: Annotated[list[_Box], OneOrMore] = Field(default_factory=list)
    void_area: _Share | None = None
    balls: Annotated[Whole, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _can_be_judged(self) -> Self:
        for each in list[PoreLimits]([self, *self.boxes]):
            if each.spacing and not (each.ignore_below or self.ignore_below):
                raise ValueError("'spacing' needs 'ignore_below', since no scan shows pores of every size")
        if not all(each.limits_pores for each in self.boxes):
            raise ValueError("each box needs a 'porosity', a 'largest_pore' or a 'spacing'")
        return self


def read_limits(path: Path, *, balls: bool) -> Limits:
    limits = validate(Limits, read_yaml(path), str(path))
    of_pores = limits.limits_pores or bool(limits.boxes)
    if (limits.void_area is not None, of_pores) != (balls, not balls):
        wanted = (
            "'void_area', and no limit on pores"
            if balls
            else "a 'porosity', a 'largest_pore' or a 'spacing'. 'void_area' goes with --balls"
        )
        raise LfbpError(f"{path} must state {wanted}.")
    return limits


def ends_of(box: str, shape: tuple[int, ...]) -> Array:
    """`(2, 3)`: the first voxel of a box, and the one past its last."""
    ends = np.transpose(box_ends(box, shape))
    if not ((ends[0] < ends[1]) & (ends[1] <= shape)).all():
        raise LfbpError(f"The limits' box {box} does not lie within the volume, whose shape is {shape}.")
    return ends


def is_within(centers: Float64, ends: Array, slack: Any = 0) -> Array:
    return np.asarray(((centers >= ends[0] - 0.5 - slack) & (centers < ends[1] - 0.5 + slack)).all(axis=1))
