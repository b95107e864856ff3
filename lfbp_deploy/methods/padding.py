"""The padded grid of a method, given what the user has said of the object and of `--box`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.geometry.vectors import central_rays
from lfbp_core.truncation.detection import Truncation, half_sizes, is_plate
from lfbp_core.truncation.padding import PaddedGrid, padded_grid, truncation_of
from lfbp_core.truncation.silhouette import ReadViews

TRUNCATIONS = {
    "auto": None,
    "none": Truncation(),
    "lateral": Truncation(lateral=True),
    "axial": Truncation(axial=True),
    "both": Truncation(lateral=True, axial=True),
}
_PRIOR_REACH = 8  # slices


def _region_of(box: VolumeGrid, grid: VolumeGrid) -> tuple[slice, slice, slice]:
    z, y, x = (slice(first, first + side) for first, side in zip(box.first_voxel_in(grid), box.shape, strict=True))
    return z, y, x


@dataclass(frozen=True)
class PaddingRules:
    """whole: the volume, if only a box of it is wanted.
    plate, truncation: None leaves them to the geometry and the scan.
    trained: a model's own volume. A plate is at least that thick, however few slices are asked for.
    tight: see `padded_grid`.
    """

    whole: VolumeGrid | None = None
    plate: bool | None = None
    truncation: Truncation | None = None
    trained: VolumeGrid | None = None
    tight: bool = False

    def extent(self, geometry: Geometry) -> VolumeGrid:
        """The grid that holds the whole object's depth."""
        grids = filter(None, (self.trained, self.whole or geometry.volume))
        return max(grids, key=lambda grid: half_sizes(grid)[2])

    def is_plate(self, geometry: Geometry) -> bool:
        if self.plate and np.abs(central_rays(geometry)[:, 2]).min() < 0.01:
            raise LfbpError("--plate is for rays that cross the volume from bottom to top, but these run level.")
        return is_plate(geometry.with_volume(self.extent(geometry))) if self.plate is None else self.plate

    def is_box_of_plate(self, geometry: Geometry) -> bool:
        return self.whole is not None and self.is_plate(geometry)

    def padded_grid(self, geometry: Geometry, read: ReadViews) -> PaddedGrid:
        """In ordinary CT every ray crosses the whole slice, so a box is worked out in whole slices."""
        plate = self.is_plate(geometry)
        extent = self.extent(geometry)
        box = geometry.volume
        whole = self.whole
        if whole and not plate:
            first = box.first_voxel_in(whole)[0]
            geometry = geometry.with_volume(
                whole.slab(slice(max(0, first - _PRIOR_REACH), first + box.shape[0] + _PRIOR_REACH))
            )
        truncation = truncation_of(geometry, read, extent, plate) if self.truncation is None else self.truncation
        # The user's verdict is about the whole volume, and a box is truncated within that.
        if whole and self.truncation is not None:
            cut = np.not_equal(geometry.volume.shape, whole.shape)
            truncation = Truncation(truncation.lateral or bool(cut[1:].any()), truncation.axial or bool(cut[0]))
        if geometry.detector_shape[0] == 1:
            truncation = replace(truncation, axial=False)
        padded = padded_grid(geometry, truncation, extent, plate, tight=self.tight)
        return replace(padded, crop=_region_of(box, padded.geometry.volume))

    def with_margin(self, geometry: Geometry, margin: Sequence[int]) -> PaddedGrid:
        """For a method that only filters the image: a box with `margin` voxels of the whole volume around it."""
        if self.whole is None or not any(margin):
            return PaddedGrid(geometry)
        region = zip(_region_of(geometry.volume, self.whole), margin, strict=True)
        grid = self.whole.box(tuple(slice(max(0, run.start - more), run.stop + more) for run, more in region))
        return PaddedGrid(geometry.with_volume(grid), _region_of(geometry.volume, grid))


AUTOMATIC = PaddingRules()
