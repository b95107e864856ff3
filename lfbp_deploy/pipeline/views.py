"""Line integrals as a method gets them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

from lfbp_core import Geometry
from lfbp_core.support.arrays import Float32, Indices
from lfbp_deploy.methods.iterative.noise import NoiseSample
from lfbp_deploy.pipeline.correction import Correction

ReadRows = Callable[[Indices, slice | None], Float32]


@dataclass(frozen=True)
class Views:
    """An immutable source of views. Derive others from it with `dataclasses.replace`.

    read: gives (n, rows, columns) for some views, and for a run of rows or None for all.
    noise: that of the whole scan, so that a part of it is smoothed just as much.
    deferred: the corrections that `read` has not applied, from the first one that needs every view on.
    read_ahead: hints that these views will be read next.
    """

    geometry: Geometry
    read: ReadRows
    noise: Callable[[], NoiseSample]
    deferred: tuple[Correction, ...] = ()
    read_ahead: Callable[[range], None] | None = None

    def read_whole(self, views: Indices) -> Float32:
        return self.read(views, None)

    def every(self, step: int) -> Self:
        """Only every `step`-th view."""
        if step == 1:
            return self
        geometry = self.geometry.select_views(slice(None, None, step))
        return replace(
            self, geometry=geometry, read=lambda views, rows: self.read(step * views, rows), read_ahead=None
        )
