"""Where a geometry's values come from, and which of two sources is believed."""

from enum import StrEnum


class Origin(StrEnum):
    """The one ranking: where two sources give the same key, the one higher in this list wins."""

    FLAG = "flag"
    FILE = "geometry file"
    MEASURED = "measured"
    SCAN = "stated by the scan"
    MODEL = "model"
    HINT = "header's hint"
    DEFAULT = "default"

    def outranks(self, other: "Origin") -> bool:
        ranking = list(Origin)
        return ranking.index(self) < ranking.index(other)
