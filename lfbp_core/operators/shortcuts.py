"""What a backend may offer beyond its contract, to save time."""

from typing import Protocol, Self, runtime_checkable

from lfbp_core.geometry.vectors import Geometry


@runtime_checkable
class ApproximateEngine(Protocol):
    """Gives up a little accuracy for speed, where the geometry allows that."""

    spare_rows: int  # that it reads on each side of a volume's shadow

    def planned_for(self, geometry: Geometry, *, projecting: bool) -> Self:
        """An engine that treats any views and voxels of this geometry as it treats the whole.

        If it is not `projecting`, its back-projection need not have a transpose.
        """

    def gain(self) -> float:
        """Roughly how many times as fast as the exact CPU kernels it back-projects what it is planned for."""

    def why_exact(self) -> str | None:
        """Why it leaves that to the exact kernels, or None if it does not."""


@runtime_checkable
class CornerSkippingEngine(Protocol):
    def within(self, radius: float) -> Self:
        """An engine whose back-projection may leave out the voxels that are further from the z axis."""


def spare_rows(backend: object) -> int:
    return backend.spare_rows if isinstance(backend, ApproximateEngine) else 0
