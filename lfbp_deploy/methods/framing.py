"""The working grid of a method that iterates, with what the user has said of the object and of `--box`."""

from dataclasses import dataclass, replace

import numpy as np

from lfbp_core import Geometry, LfbpError, VolumeGrid
from lfbp_core.geometry.vectors import central_rays
from lfbp_core.overhang.detection import Overhang, is_plate
from lfbp_core.overhang.frame import Frame, frame_for, overhang_of
from lfbp_core.overhang.silhouette import ReadViews

TRUNCATIONS = {
    "auto": None,
    "none": Overhang(),
    "lateral": Overhang(sideways=True),
    "axial": Overhang(along_axis=True),
    "both": Overhang(sideways=True, along_axis=True),
}
_PRIOR_REACH = 8  # slices


def _first_voxel(part: VolumeGrid, whole: VolumeGrid) -> list[int]:
    pairs = zip(part.coordinates(), whole.coordinates(), whole.voxel_size, strict=True)
    return [round((ours[0] - theirs[0]) / size) for ours, theirs, size in pairs]


@dataclass(frozen=True)
class Framing:
    """whole: the volume, if only a box of it is wanted. plate, truncation: None leaves them to the scan."""

    whole: VolumeGrid | None = None
    plate: bool | None = None
    truncation: Overhang | None = None

    def is_plate(self, geometry: Geometry, extent: VolumeGrid | None) -> bool:
        if self.plate and np.abs(central_rays(geometry)[:, 2]).min() < 0.01:
            raise LfbpError("--plate is for rays that cross the volume from bottom to top, but these run level.")
        return is_plate(geometry.with_volume(extent or geometry.volume)) if self.plate is None else self.plate

    def frame(self, geometry: Geometry, read: ReadViews, extent: VolumeGrid | None) -> Frame:
        """In ordinary CT every ray crosses the whole slice, so a box is worked out in whole slices."""
        plate, box, whole = self.is_plate(geometry, extent), geometry.volume, self.whole
        if whole and not plate:
            first = _first_voxel(box, whole)[0]
            geometry = geometry.with_volume(
                whole.slab(slice(max(0, first - _PRIOR_REACH), first + box.shape[0] + _PRIOR_REACH))
            )
        overhang = overhang_of(geometry, read, extent, plate) if self.truncation is None else self.truncation
        if whole and self.truncation is not None:  # what was said holds for the whole, and a box ends inside that
            cut = np.not_equal(geometry.volume.shape, whole.shape)
            overhang = Overhang(overhang.sideways or bool(cut[1:].any()), overhang.along_axis or bool(cut[0]))
        if geometry.detector_shape[0] == 1:
            overhang = replace(overhang, along_axis=False)
        frame = frame_for(geometry, overhang, extent, plate)
        firsts = _first_voxel(box, frame.geometry.volume)
        z, y, x = (slice(first, first + count) for first, count in zip(firsts, box.shape, strict=True))
        return replace(frame, crop=(z, y, x))
