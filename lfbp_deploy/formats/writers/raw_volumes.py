"""Formats that are plain voxels with a short text header: for VGSTUDIO, 3D Slicer and ITK."""

import json
import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from lfbp_core import LfbpError, VolumeInfo, VolumeWriter
from lfbp_core.support.arrays import Array
from lfbp_core.support.units import MILLIMETRES


def _write_voxels(file: BinaryIO, slices: Iterable[Array]) -> tuple[float, float]:
    """Little-endian, with x running fastest. Returns the lowest and the highest value."""
    low, high = math.inf, -math.inf
    for image in slices:
        file.write(np.ascontiguousarray(image, image.dtype.newbyteorder("<")).data)
        low, high = min(low, float(image.min())), max(high, float(image.max()))
    return low, high


def _xyz(values: Iterable[float], scale: float = 1) -> str:
    """From (z, y, x)."""
    return " ".join(f"{value * scale:.10g}" for value in reversed(list(values)))


def _first_voxel(info: VolumeInfo) -> list[float]:
    return [float(axis[0]) for axis in info.grid.coordinates()]


class _HeaderBesideRaw(VolumeWriter):
    """A text header with a `.raw` file beside it.

    Their readers take every length for millimetres, so the header uses those. Pixels get no unit.
    """

    def companions(self, path: Path) -> Sequence[str]:
        # In the header, these would end the name or turn it into a pattern.
        if re.search(r"[%=\x00-\x1f\x7f\x85\u2028\u2029]|^\s|^LIST", path.name):
            raise LfbpError(
                f"The header of {path} has to name its data, and cannot hold this name. Choose a plainer one."
            )
        return [path.with_suffix(".raw").name]

    def _write_raw(self, path: Path, slices: Iterator[Array]) -> tuple[float, float]:
        with path.with_suffix(".raw").open("wb") as file:
            return _write_voxels(file, slices)


class VgiWriter(_HeaderBesideRaw):
    name = "vgi"
    endings = (".vgi",)

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        low, high = self._write_raw(path, slices)
        grid = info.grid
        scale = MILLIMETRES.get(info.unit, 1)
        kind, bits = ("float", 32) if info.dtype == "float32" else ("unsigned integer", 16)
        lines = [
            "{volume1}",
            "[representation]",
            f"size = {_xyz(grid.shape)}",
            f"datatype = {kind}",
            f"datarange = {low:.9g} {high:.9g}",
            f"bitsperelement = {bits}",
            "[file1]",
            "RegionOfInterestStart = 0 0 0",
            f"RegionOfInterestEnd = {_xyz(side - 1 for side in grid.shape)}",
            "SkipHeader = 0",
            "FileFormat = raw",
            f"Size = {_xyz(grid.shape)}",
            f"Name = {self.companions(path)[0]}",
            f"Datatype = {kind}",
            f"datarange = {low:.9g} {high:.9g}",
            f"BitsPerElement = {bits}",
            "{volumeprimitive1}",
            "[geometry]",
            "status = visible",
            "relativeposition = 0 0 0",
            f"position = {_xyz(grid.center, scale)}",
            f"resolution = {_xyz(grid.voxel_size, scale)}",
            "scale = 1 1 1",
            f"center = {_xyz(grid.shape, 0.5)}",
            "rotate = 1 0 0 0 1 0 0 0 1",
            *(["unit = mm"] if info.unit in MILLIMETRES else []),
            "[volume]",
            "volume = volume1",
        ]
        path.write_bytes(os.fsencode("\r\n".join([*lines, ""])))


class MetaImageWriter(_HeaderBesideRaw):
    name = "mhd"
    endings = (".mhd",)

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        self._write_raw(path, slices)
        scale = MILLIMETRES.get(info.unit, 1)
        lines = [
            "ObjectType = Image",
            "NDims = 3",
            "BinaryData = True",
            "BinaryDataByteOrderMSB = False",
            "TransformMatrix = 1 0 0 0 1 0 0 0 1",
            f"Offset = {_xyz(_first_voxel(info), scale)}",
            f"ElementSpacing = {_xyz(info.grid.voxel_size, scale)}",
            f"DistanceUnits = {'mm' if info.unit in MILLIMETRES else '?'}",
            f"DimSize = {_xyz(info.grid.shape)}",
            f"ElementType = {'MET_FLOAT' if info.dtype == 'float32' else 'MET_USHORT'}",
            f"ElementDataFile = {self.companions(path)[0]}",
        ]
        path.write_bytes(os.fsencode("\n".join([*lines, ""])))


class NrrdWriter(VolumeWriter):
    name = "nrrd"
    endings = (".nrrd",)

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        # ITK and 3D Slicer ignore `space units`, and take every length for millimetres.
        scale, unit = (MILLIMETRES[info.unit], "mm") if info.unit in MILLIMETRES else (1, info.unit)

        def vector(values: Iterable[float]) -> str:
            return f"({_xyz(values, scale).replace(' ', ',')})"

        lines = [
            "NRRD0004",
            f"type: {'float' if info.dtype == 'float32' else 'uint16'}",
            "dimension: 3",
            "space: left-posterior-superior",  # ITK's own, so it changes no sign
            f"sizes: {_xyz(info.grid.shape)}",
            f"space directions: {' '.join(map(vector, np.diag(info.grid.voxel_size)[::-1]))}",
            "kinds: domain domain domain",
            "endian: little",
            "encoding: raw",
            "space units:" + f' "{unit}"' * 3,
            f"space origin: {vector(_first_voxel(info))}",
            "lfbp:=" + json.dumps(json.loads(info.as_json())).replace("\\", "\\\\"),
        ]
        with path.open("wb") as file:
            file.write("\n".join([*lines, "", ""]).encode("ascii"))
            _write_voxels(file, slices)
