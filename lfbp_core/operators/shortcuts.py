"""What a backend may offer beyond its contract, to save time."""

from typing import Protocol, Self, runtime_checkable

from lfbp_core.geometry.vectors import Geometry


@runtime_checkable
class ApproximateEngine(Protocol):
    """Gives up a little accuracy for speed, where the geometry allows that."""

    spare_rows: int  # that it reads on each side of a volume's shadow

    def unmatched(self) -> Self:
        """An engine for work that never projects, whose back-projection need not have a transpose."""

    def gain(self, geometry: Geometry) -> float:
        """Roughly how many times as fast as the exact CPU kernels it back-projects."""

    def why_exact(self, geometry: Geometry) -> str | None:
        """Why it leaves this geometry to the exact kernels, or None if it does not."""

    def needs_whole_sinograms(self, geometry: Geometry) -> bool:
        """As `Backend.whole_sinograms`."""


@runtime_checkable
class CornerSkippingEngine(Protocol):
    def within(self, radius: float) -> Self:
        """An engine whose back-projection may leave out the voxels that are further from the z axis."""


def spare_rows(backend: object) -> int:
    return backend.spare_rows if isinstance(backend, ApproximateEngine) else 0
