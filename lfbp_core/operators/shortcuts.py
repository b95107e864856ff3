"""What a backend may offer beyond its contract, to save time."""

from typing import NamedTuple, Protocol, Self, runtime_checkable

from lfbp_core.geometry.vectors import Geometry
from lfbp_core.support.arrays import Float32

SPECTRUM_BLOCK = 32  # the length of a spectrum's rows is a multiple of this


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


class LayerShifts(NamedTuple):
    """At one frequency, a view is F times the sum over the layers n of `first * step^n * layer[n]`.

    Each phase is the product of one for the frequency's row and one for its column. Complex numbers are pairs of
    float32, here and in the spectra.
    """

    of_rows: Float32  # (2, views, 2 * rows): `first`, then `step`
    of_columns: Float32  # (2, views, 2 * columns)
    down: Float32  # (rows,): the frequencies a
    across: Float32  # (columns,): the frequencies b
    squares: Float32  # (views, 3): s^2 is the sum of these times a^2, ab and b^2
    low_pass: Float32  # (2,): 1 / F - 1 is the sum of these times s^2 and s^6


@runtime_checkable
class LayerEngine(Protocol):
    """The kernels of the plate solver. Spectra are C-contiguous (n, rows, 2 * columns).

    `layers` hold only the rows from `top` on. `views` hold all rows, of the views from `start` on.
    """

    def project_layers(self, layers: Float32, top: int, start: int, shifts: LayerShifts, views: Float32) -> None:
        """Fill those rows of the views."""

    def backproject_layers(
        self, views: Float32, top: int, start: int, shifts: LayerShifts, layers: Float32
    ) -> None:
        """Add the adjoint of that to the layers."""

    def solve_toeplitz(self, columns: Float32, diagonal: Float32, sides: Float32) -> None:
        """At each frequency, replace `sides` by T^-1 sides.

        The Hermitian Toeplitz matrix T has the first column `columns`, but for its real `diagonal` (rows, columns).
        """


def spare_rows(backend: object) -> int:
    return backend.spare_rows if isinstance(backend, ApproximateEngine) else 0
