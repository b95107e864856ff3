"""TIFF, NumPy and HDF5 volumes, written a slice at a time."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import VolumeGrid, VolumeInfo, VolumeWriter
from lfbp_core.support.arrays import Array
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE

_CLASSIC_TIFF_BYTES = 2**32 - 2**27


def volume_bytes(grid: VolumeGrid, dtype: str) -> int:
    return math.prod(grid.shape) * np.dtype(dtype).itemsize


def _imagej(path: Path, slices: Iterable[Array], depth: int, info: VolumeInfo) -> None:
    import tifffile

    step_z, step_y, step_x = info.grid.voxel_size
    calibration = {}
    if info.dtype == "uint16" and (mapping := info.provenance.get("grey_mapping")):
        calibration = {"cf": 0, "c0": mapping["offset"], "c1": mapping["scale"], "vunit": mapping["unit"]}  # a line
    tifffile.imwrite(
        path,
        iter(slices),
        shape=(depth, *info.grid.shape[1:]),
        dtype=info.dtype,
        imagej=True,
        resolution=(1 / step_x, 1 / step_y),
        metadata={
            "axes": "ZYX",
            "spacing": step_z,
            "unit": info.unit.replace("um", "micron"),
            **calibration,
            "Info": info.as_json(),
        },
    )


class BigTiffWriter(VolumeWriter):
    name = "ome-tiff"
    endings = (".ome.tif", ".ome.tiff", ".btf")

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        import tifffile

        metadata: dict[str, Any] = {"axes": "ZYX", "Description": info.as_json()}
        for axis, size in zip("ZYX", info.grid.voxel_size, strict=True):
            if info.unit != "pixel":
                metadata |= {f"PhysicalSize{axis}": size, f"PhysicalSize{axis}Unit": info.unit.replace("u", "µ")}
        tifffile.imwrite(
            path,
            slices,
            shape=info.grid.shape,
            dtype=info.dtype,
            bigtiff=True,
            ome=True,
            photometric="minisblack",
            metadata=metadata,
        )


class TiffWriter(VolumeWriter):
    name = "tiff"
    endings = (".tif", ".tiff")

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        if volume_bytes(info.grid, info.dtype) > _CLASSIC_TIFF_BYTES:
            BigTiffWriter().write(path, slices, info)
        else:
            _imagej(path, slices, info.grid.shape[0], info)


class SliceFolderWriter(VolumeWriter):
    name = "slices"
    endings = ()  # it takes the names that have none
    marker = PROVENANCE
    contents = r"slice_\d{5}\.tif"

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        brief = VolumeInfo(
            info.grid,
            info.dtype,
            info.unit,
            {"provenance": PROVENANCE, "grey_mapping": info.provenance["grey_mapping"]},
        )
        for index, image in enumerate(slices):
            _imagej(path / f"slice_{index:05d}.tif", [image], 1, brief)
        (path / PROVENANCE).write_text(info.as_json(), encoding="ascii")


class NpyWriter(VolumeWriter):
    name = "npy"
    endings = (".npy",)

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        shape = info.grid.shape[1:] if info.grid.shape[0] == 1 else info.grid.shape
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": np.dtype(info.dtype).str, "fortran_order": False, "shape": shape}
            )
            for image in slices:
                file.write(image.data)


class Hdf5Writer(VolumeWriter):
    name = "hdf5"
    endings = (".h5", ".hdf5")

    def write(self, path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
        import h5py

        # Through a Python file, a full disk is an ordinary error; HDF5's own driver can crash on closing.
        with path.open("w+b") as handle, h5py.File(handle, "w") as file:
            volume = file.create_dataset("volume", info.grid.shape, info.dtype)
            volume.attrs.update(
                voxel_size=info.grid.voxel_size, unit=info.unit, axes="z:y:x", provenance=info.as_json()
            )
            for index, image in enumerate(slices):
                volume[index] = image
