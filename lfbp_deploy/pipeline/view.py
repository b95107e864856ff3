"""One view on its way through the corrections."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from lfbp_core.support.arrays import Array, Float32

Region = tuple[slice, slice]  # rows and columns of the detector, after --transpose and before --crop and --bin
OPAQUE = 8.0  # a line integral, behind which a detector counts about one photon


@dataclass
class View:
    """A correction may change these in place.

    index: its place among the stored views.
    values: (rows, columns) of the `region`. They are intensities up to the logarithm, and then line integrals.
    one_count, air: the intensities of one photon and of the open beam.
    starved: flags for the rays that brought no photon, if there are any.
    unlit: flags for the columns that get no beam, if there are any.
    repairs: how many pixels had each fault.
    """

    index: int
    values: Array
    region: Region
    is_intensity: bool = False
    one_count: float = 1.0
    air: float = 1.0
    starved: Array | None = None
    unlit: Array | None = None
    repairs: Counter[str] = field(default_factory=Counter)

    def counts(self) -> Float32:
        """The values as numbers of photons, roughly."""
        if self.is_intensity:
            return np.asarray(self.values / np.float32(self.one_count))
        return np.exp(np.clip(OPAQUE - self.values, -80, 80))  # within the range of float32


class Upstream(Protocol):
    """The views as they reach a correction. `whole` is the detector, and `kept` what --crop leaves of it."""

    @property
    def whole(self) -> Region: ...

    @property
    def kept(self) -> Region: ...

    def read(self, index: int, region: Region) -> View: ...

    def spread_rows(self, view: View, region: Region, most: int) -> Float32:
        """A few evenly spread rows of a region. They are the same whichever rows `view` holds."""

    def neighbours(self, view: View) -> list[View]:
        """The same region of the views before and after it in angle. At an end of the arc there is only one."""

    def reach(self, view: View) -> tuple[int, int]:
        """The most rows and columns by which a point of the object moves from there to a neighbour."""
