"""OME-Zarr 0.5, with coarser levels so that a viewer can open a large volume at once."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from lfbp_core import VolumeInfo, VolumeWriter
from lfbp_core.support.arrays import Array, binned
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE
from lfbp_deploy.formats.volumes.zarr_arrays import ZarrArray, create_group

_COARSEST_SIDE = 128  # levels are added until no side is longer
_OME_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}


def _level_shapes(shape: tuple[int, ...]) -> list[tuple[int, ...]]:
    shapes = [shape]
    while max(shapes[-1]) > _COARSEST_SIDE:
        shapes.append(tuple(max(1, side // 2) for side in shapes[-1]))
    return shapes


def create_zarr(path: Path, info: VolumeInfo) -> list[ZarrArray]:
    """The arrays of a new image, finest first."""
    unit = {"unit": _OME_UNITS[info.unit]} if info.unit in _OME_UNITS else {}
    shapes = _level_shapes(info.grid.shape)
    datasets = []
    size = np.array(info.grid.voxel_size)
    first = np.array([axis[0] for axis in info.grid.coordinates()])
    for level, shape in enumerate(shapes):
        transforms = [
            {"type": "scale", "scale": size.tolist()},
            {"type": "translation", "translation": first.tolist()},
        ]
        datasets.append({"path": str(level), "coordinateTransformations": transforms})
        halved = np.greater(shape, 1)
        size, first = size * (1 + halved), first + halved * size / 2
    image = {
        "axes": [{"name": name, "type": "space", **unit} for name in "zyx"],
        "datasets": datasets,
        "type": "mean",
    }
    attributes = {"ome": {"version": "0.5", "multiscales": [image]}, "lfbp": json.loads(info.as_json())}
    create_group(path, attributes)
    (path / PROVENANCE).write_text(info.as_json(), encoding="ascii")
    return [ZarrArray.create(path / str(level), shape, info.dtype) for level, shape in enumerate(shapes)]


class CoarserLevels:
    """Fills all but the first of `levels`, as the first one's slices pass by in order."""

    def __init__(self, levels: list[ZarrArray]) -> None:
        self._levels = levels
        self._waiting = dict[int, Array]()

    def add(self, index: int, image: Array, level: int = 1) -> None:
        if level == len(self._levels):
            return
        array = self._levels[level]
        half = binned(image, *(min(2, side) for side in image.shape))
        if self._levels[level - 1].shape[0] > 1:
            if index % 2 == 0:
                self._waiting[level] = half
                return
            half = (half + self._waiting.pop(level)) / np.float32(2)
        array[index // 2] = half if array.dtype.kind == "f" else np.rint(half).astype(array.dtype)
        self.add(index // 2, half, level + 1)


class ZarrWriter(VolumeWriter):
    name = "zarr"
    endings = (".zarr",)
    marker = PROVENANCE
    contents = r"(\d+/)?zarr\.json|\d+/c(/\d+){3}"

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        levels = create_zarr(path, info)
        coarser = CoarserLevels(levels)
        for index, image in enumerate(slices):
            levels[0][index] = image
            coarser.add(index, image)
