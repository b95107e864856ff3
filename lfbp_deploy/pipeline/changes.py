"""The record of a geometry's value that the scan has shown to be wrong."""

from collections.abc import Iterable
from typing import NamedTuple

from lfbp_core import Geometry
from lfbp_core.geometry.origins import Origin
from lfbp_deploy.calibration.parameters import ARC, CENTER, DIRECTION, LEAN, ROLL, SLANT, Parameters

_WORDS = {
    CENTER: "The axis is at column {:.2f}",
    ARC: "The angles span {:.5g} degrees",
    ROLL: "The detector is rolled by {:.2f} degrees",
    SLANT: "The detector slants by {:.2f} degrees",
    LEAN: "The detector leans by {:.2f} degrees",
}
_SOURCES = {
    Origin.FLAG: "the flag",
    Origin.FILE: "the geometry file",
    Origin.MEASURED: "the model",
    Origin.SCAN: "the header",
    Origin.MODEL: "the model",
    Origin.HINT: "the header",
    Origin.DEFAULT: "the default",
}


class Change(NamedTuple):
    """A centre is a column of the stored views. `origin` is that of the stated value."""

    parameter: str
    stated: float
    measured: float
    origin: Origin

    def __str__(self) -> str:
        source = _SOURCES[self.origin]
        if self.parameter == DIRECTION:
            return f"The direction of rotation is the opposite of that of {source}."
        words = _WORDS.get(self.parameter, f"The {self.parameter} is {{:.4g}}")
        return f"{words.format(self.measured)}, where {source} has {self.stated:.5g}."


def with_changes(geometry: Geometry, changes: Iterable[Change]) -> Geometry:
    """The same changes, in the geometry of that scan without --bin, or with another --crop or --every."""
    parameters = Parameters(geometry)
    point = dict(parameters.stated)
    for name, stated, measured, _ in changes:
        if name in point:
            point[name] = measured * (point[name] / stated if name == ARC else 1)
    return parameters.geometry_at(point)
