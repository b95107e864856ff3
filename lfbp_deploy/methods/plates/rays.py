"""The rays through a plate, and whether the plate solver takes them."""

from typing import NamedTuple

import numpy as np

from lfbp_core import Backend, Geometry
from lfbp_core.support.arrays import Float64
from lfbp_core.truncation.detection import half_sizes
from lfbp_deploy.methods.padding import PaddingRules

_MOST_ERROR = 0.1  # voxels, by which a view may misplace a corner of the volume
_MOST_ENLARGEMENT = 0.12  # of a face over the middle plane; past it, layers are too uneven for the slices
_LEAST_SIDE = 2  # slices, rows and columns


def rays_through_middle(geometry: Geometry) -> Float64:
    """`(views, 3)`: from each source to the volume's middle, or the directions of a parallel beam."""
    first = geometry.vectors[:, :3]
    return first if geometry.beam == "parallel" else geometry.volume.center[::-1] - first


def curvature_of(geometry: Geometry) -> Float64:
    """`(views,)`: 1 over the height from the source up to the volume's middle. It is 0 in a parallel beam."""
    return (geometry.beam == "cone") / rays_through_middle(geometry)[:, 2]


def _why_unsuited(geometry: Geometry) -> str | None:
    """For the scan of a plate, with its whole volume."""
    grid = geometry.volume
    if min(grid.shape[0], *geometry.detector_shape) < _LEAST_SIDE:
        return "the volume has one slice, or the detector one line"
    enlargements = half_sizes(grid)[2] * curvature_of(geometry)
    if np.abs(enlargements - enlargements.mean()).max() * max(grid.shape[1:]) / 2 > _MOST_ERROR:
        return "the source does not keep one height over the plate"
    if np.abs(enlargements).max() > _MOST_ENLARGEMENT:
        return "the plate is thick beside its distance from the source"
    return None


class SolverChoice(NamedTuple):
    in_layers: bool = False
    remarks: tuple[str, ...] = ()

    @property
    def description(self) -> dict[str, str]:
        return {"solver": "plate"} if self.in_layers else {}


def choose_solver(geometry: Geometry, padding: PaddingRules, *, weighted: bool = False) -> SolverChoice:
    """The plate solver, where it applies. weighted: the rays will come with weights, as from `--metal`."""
    if not padding.is_plate(geometry):
        return SolverChoice()
    why = "--metal weighs each ray" if weighted else _why_unsuited(geometry.with_volume(padding.extent(geometry)))
    if why:
        return SolverChoice(remarks=(f"The plate solver does not apply, as {why}. The slower, general one runs.",))
    return SolverChoice(True)


def name_of(backend: str | Backend) -> str:
    return backend.strip().lower() if isinstance(backend, str) else backend.name
