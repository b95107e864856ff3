"""What a correction is. Plugins add their own through the hook `lfbp_corrections`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.support.arrays import Float32
from lfbp_deploy.options.groups import CORRECTIONS, Extension
from lfbp_deploy.pipeline.evidence import Evidence
from lfbp_deploy.pipeline.view import Upstream, View

EVERY_ROW = 2**30
Kind = TypeVar("Kind")


@dataclass(frozen=True)
class Needs:
    """What a correction reads beside the pixels that are asked of it.

    halo: the rows on each side, or `EVERY_ROW`.
    neighbours: the views beside it in angle. The halo then grows by how far the object moves between them.
    beyond_crop: the pixels that --crop has cut off, as ((above, below), (left, right)).
    axis: the centre of rotation. The correction is fitted anew when that moves.
    """

    halo: int = 0
    neighbours: bool = False
    beyond_crop: tuple[tuple[int, int], tuple[int, int]] = ((0, 0), (0, 0))
    axis: bool = False


class Correction(Extension, ABC):
    """Write one as a frozen dataclass of what `fit` has found. Threads use it at once."""

    follows: ClassVar[str | None] = None
    """The name of the correction after which it runs. With none, it runs after those that are offered before it."""

    precedes_noise: ClassVar[bool] = False
    """The scan's noise is measured after the last correction that sets this, and carried through the later ones."""

    @classmethod
    @abstractmethod
    def fit(cls, scan: Evidence) -> Self | None:
        """The correction for this scan, or None if the scan needs none."""

    @property
    def needs(self) -> Needs:
        return Needs()

    @property
    def binning(self) -> tuple[int, int]:
        """The rows and the columns that it makes into one pixel."""
        return 1, 1


class ViewCorrection(Correction):
    """Works on one view at a time, so it can run while the scan is still being written."""

    @abstractmethod
    def correct(self, view: View, upstream: Upstream) -> None:
        """Change `view` in place."""


class SinogramCorrection(Correction):
    """Needs every view, and works on one detector row at a time. It comes after the logarithm."""

    @abstractmethod
    def correct(self, sinogram: Float32, row: int, geometry: Geometry) -> Float32:
        """The corrected line integrals (views, columns) of that row of the geometry's detector."""


def kinds_in_order() -> list[type[Correction]]:
    """lfbp's own corrections and those of plugins, in the order in which they run."""
    kinds: list[type[Correction]] = []
    for kind in CORRECTIONS.values():
        assert issubclass(kind, Correction)
        names = [each.name for each in kinds]
        if kind.follows is not None and kind.follows not in names:
            raise LfbpError(f"The correction '{kind.name}' follows '{kind.follows}', which is not installed.")
        place = names.index(kind.follows) + 1 if kind.follows else len(kinds)
        if issubclass(kind, SinogramCorrection) and "logarithm" not in names[:place]:
            raise LfbpError(f"The correction '{kind.name}' takes line integrals, so it must follow the logarithm.")
        if issubclass(kind, SinogramCorrection):  # from there on, a view no longer knows its place on the detector
            place = max(place, names.index("stripes") + 1)
        kinds.insert(place, kind)
    return kinds


def of_kind(kind: type[Kind], corrections: Sequence[object]) -> Kind | None:
    return next((each for each in corrections if isinstance(each, kind)), None)


def _is_equal(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second, equal_nan=first is not None and second is not None)
    return bool(first == second)


def are_the_same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    """Whether two lists of fitted corrections give the same views."""
    if [type(each) for each in first] != [type(each) for each in second]:
        return False
    return all(
        _is_equal(getattr(ours, field.name), getattr(theirs, field.name))
        for ours, theirs in zip(first, second, strict=True)
        for field in fields(ours)
        if field.compare
    )
