"""Volumes on disk, written a slice at a time, with their voxel size and provenance."""

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, VolumeGrid
from lfbp_core.support.arrays import Array

PROVENANCE = "provenance.json"
_CLASSIC_TIFF_BYTES = 2**32 - 2**27
_ZARR_CHUNK_SIDE = 1024
_OME_UNITS = {"m": "meter", "cm": "centimeter", "mm": "millimeter", "um": "micrometer", "nm": "nanometer"}


@dataclass(frozen=True)
class VolumeInfo:
    grid: VolumeGrid
    dtype: str
    unit: str
    provenance: dict[str, Any]

    @property
    def size(self) -> int:
        return int(np.prod(self.grid.shape, dtype=np.int64)) * np.dtype(self.dtype).itemsize

    @property
    def text(self) -> str:
        """JSON in plain ASCII, so that no name in it can break out of a header."""
        return json.dumps({"unit": self.unit, "voxel_size": self.grid.voxel_size, **self.provenance}, indent=1)


def _imagej(path: Path, slices: Iterable[Array], depth: int, info: VolumeInfo) -> None:
    import tifffile

    step_z, step_y, step_x = info.grid.voxel_size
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
            "Info": info.text,
        },
    )


def _big_tiff(path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
    import tifffile

    metadata: dict[str, Any] = {"axes": "ZYX", "Description": info.text}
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


def _tiff(path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
    if info.size > _CLASSIC_TIFF_BYTES:
        _big_tiff(path, slices, info)
    else:
        _imagej(path, slices, info.grid.shape[0], info)


def _slice_folder(path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
    brief = VolumeInfo(info.grid, info.dtype, info.unit, {"provenance": PROVENANCE})
    for index, image in enumerate(slices):
        _imagej(path / f"slice_{index:05d}.tif", [image], 1, brief)
    (path / PROVENANCE).write_text(info.text, encoding="ascii")


def _npy(path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
    shape = info.grid.shape[1:] if info.grid.shape[0] == 1 else info.grid.shape
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": np.dtype(info.dtype).str, "fortran_order": False, "shape": shape}
        )
        for image in slices:
            file.write(image.data)


def _hdf5(path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
    import h5py

    # Through a Python file, a full disk is an ordinary error; HDF5's own driver can crash on closing.
    with path.open("w+b") as handle, h5py.File(handle, "w") as file:
        volume = file.create_dataset("volume", info.grid.shape, info.dtype)
        volume.attrs.update(voxel_size=info.grid.voxel_size, unit=info.unit, axes="z:y:x", provenance=info.text)
        for index, image in enumerate(slices):
            volume[index] = image


def create_zarr(path: Path, info: VolumeInfo) -> Any:
    """The array of a new OME-Zarr 0.5 image. Each chunk lies in one slice, so any slabs can be written at once."""
    import zarr

    unit = {"unit": _OME_UNITS[info.unit]} if info.unit in _OME_UNITS else {}
    transforms = [
        {"type": "scale", "scale": list(info.grid.voxel_size)},
        {"type": "translation", "translation": [float(axis[0]) for axis in info.grid.coordinates()]},
    ]
    image = {
        "axes": [{"name": name, "type": "space", **unit} for name in "zyx"],
        "datasets": [{"path": "0", "coordinateTransformations": transforms}],
    }
    attributes = {"ome": {"version": "0.5", "multiscales": [image]}, "lfbp": json.loads(info.text)}
    chunks = (1, *(min(side, _ZARR_CHUNK_SIDE) for side in info.grid.shape[1:]))
    group = zarr.create_group(str(path), attributes=attributes)
    (path / PROVENANCE).write_text(info.text, encoding="ascii")
    return group.create_array(
        "0", shape=info.grid.shape, dtype=info.dtype, chunks=chunks, dimension_names=("z", "y", "x")
    )


def _zarr(path: Path, slices: Iterator[Array], info: VolumeInfo) -> None:
    array = create_zarr(path, info)
    for index, image in enumerate(slices):
        array[index] = image


@dataclass(frozen=True)
class Format:
    write: Callable[[Path, Iterator[Array], VolumeInfo], None]
    marker: str | None = None  # for a folder: the file that shows it to be ours


ZARR = Format(_zarr, PROVENANCE)
_FORMATS = {
    (".ome.tif", ".ome.tiff", ".btf"): Format(_big_tiff),
    (".tif", ".tiff"): Format(_tiff),
    (".h5", ".hdf5"): Format(_hdf5),
    (".zarr",): ZARR,
    (".npy",): Format(_npy),
}


def format_of(path: Path) -> Format:
    for endings, found in _FORMATS.items():
        if path.name.lower().endswith(endings):
            return found
    if path.suffix[1:2].isalpha():
        raise LfbpError(
            f"The ending of {path} names no format. Use .tif, .ome.tif, .h5, .zarr or .npy, "
            "or no ending for a folder of slices."
        )
    return Format(_slice_folder, PROVENANCE)


def stem_for(stem: str, ending: str) -> str:
    """`stem`, without its dots if they would make `stem + ending` name another format than `ending` does."""
    with suppress(LfbpError):
        if format_of(Path(stem + ending)) == format_of(Path(f"volume{ending}")):
            return stem
    return stem.replace(".", "_")
