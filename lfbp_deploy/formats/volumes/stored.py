"""Where each format keeps its voxels and its provenance. Nothing is read in bulk, and no file stays open."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array
from lfbp_core.support.leftovers import finish_replacing
from lfbp_core.support.text import read_json, read_text
from lfbp_deploy.formats.readers.listing import list_files
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE, is_ours
from lfbp_deploy.formats.readers.rows import StoredPixels
from lfbp_deploy.formats.readers.tiff import check_tiff
from lfbp_deploy.formats.volumes.dicom import dicom_files, open_series
from lfbp_deploy.formats.volumes.sidecar import is_provenance, read_sidecar, sidecar_of
from lfbp_deploy.formats.volumes.zarr_arrays import ZarrArray

ReadRows = Callable[[int, slice], Array]  # some rows of one slice, as they are stored
_RAW_TYPES = {"float": "<f4", "met_float": "<f4", "unsigned integer": "<u2", "uint16": "<u2", "met_ushort": "<u2"}


@dataclass(frozen=True)
class StoredVolume:
    """shape, voxel_size: along z, y and x. `voxel_size` and `center` are in mm, where a header has them."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: ReadRows
    provenance: dict[str, Any] | None = None
    voxel_size: tuple[float, ...] | None = None
    center: tuple[float, ...] | None = None


def _contiguous(path: Path, offset: int, shape: tuple[int, ...], dtype: Any) -> StoredVolume:
    depth, rows, columns = (1, *shape)[-3:]
    size = rows * columns * np.dtype(dtype).itemsize
    if len(shape) > 3 or not size * depth or path.stat().st_size < offset + depth * size:
        raise ValueError("it does not hold all its voxels")

    def read(level: int, wanted: slice) -> Array:
        return StoredPixels(path, offset + level * size, (rows, columns), np.dtype(dtype)).read(wanted)

    return StoredVolume((depth, rows, columns), np.dtype(dtype), read)


def _embedded(text: Any) -> dict[str, Any] | None:
    with suppress(ValueError, TypeError):
        if is_provenance(content := json.loads(text)):
            return dict(content)
    return None


def _tiff(path: Path) -> StoredVolume:
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        check_tiff(tiff)
        series = tiff.series[0]
        text = (tiff.imagej_metadata or {}).get("Info")
        if tiff.ome_metadata:
            from xml.etree import ElementTree

            text = ElementTree.fromstring(tiff.ome_metadata).findtext(".//{*}Description")
        if series.axes[-2:] != "YX" or len(series.shape) > 3:
            raise ValueError("it has colours or several channels")
        shape = series.shape
        offset = series.dataoffset
        dtype = series.dtype.newbyteorder(tiff.byteorder)
    if offset is None:  # another program has saved it again
        stored = StoredVolume((1, *shape)[-3:], dtype, lambda level, rows: tifffile.imread(path, key=level)[rows])
    else:
        stored = _contiguous(path, offset, shape, dtype)
    return replace(stored, provenance=_embedded(text))


def _hdf5(path: Path) -> StoredVolume:
    import h5py

    with h5py.File(path, "r") as file:
        volume = file["volume"]
        if (offset := volume.id.get_offset()) is None:
            raise ValueError("another program has packed its voxels anew")
        stored = _contiguous(path, offset, volume.shape, volume.dtype)
        return replace(stored, provenance=_embedded(volume.attrs.get("provenance")))


def _npy(path: Path) -> StoredVolume:
    mapped = np.load(path, mmap_mode="r")
    if not mapped.flags.c_contiguous or mapped.dtype.kind not in "fiu":
        raise ValueError("it is not a plain array of numbers")
    return _contiguous(path, mapped.offset, mapped.shape, mapped.dtype)


def _from_xyz(text: str) -> list[str]:
    return text.split()[::-1]


def _nrrd(path: Path) -> StoredVolume:
    with path.open("rb") as file:
        lines = list(iter(lambda: file.readline().rstrip(b"\r\n").decode("ascii"), ""))
        offset = file.tell()
    keys = {key: value[1:] for key, _, value in (line.partition(":") for line in lines)}
    if (keys["encoding"], keys["endian"]) != ("raw", "little"):
        raise ValueError("another program has packed its voxels anew")
    stored = _contiguous(path, offset, tuple(map(int, _from_xyz(keys["sizes"]))), _RAW_TYPES[keys["type"]])
    return replace(stored, provenance=_embedded(keys.get("lfbp", "").replace("\\\\", "\\")))


def _header_beside_raw(path: Path) -> StoredVolume:
    pairs = (line.partition("=") for line in read_text(path).lower().splitlines())
    keys = {key.strip(): value.strip() for key, _, value in pairs}
    if path.suffix.lower() == ".vgi":
        size, kind, spacing = keys["size"], keys["datatype"], keys["resolution"]
        unit = keys.get("unit")
    else:
        size, kind, spacing = keys["dimsize"], keys["elementtype"], keys["elementspacing"]
        unit = keys.get("distanceunits", "mm")
    stored = _contiguous(path.with_suffix(".raw"), 0, tuple(map(int, _from_xyz(size))), _RAW_TYPES[kind])
    if path.with_suffix(".raw").stat().st_size != np.prod(stored.shape) * np.dtype(_RAW_TYPES[kind]).itemsize:
        raise ValueError("its .raw file is not of the size that it states")
    return replace(stored, voxel_size=tuple(map(float, _from_xyz(spacing)))) if unit == "mm" else stored


def _slices(files: list[Path]) -> StoredVolume:
    first = _tiff(files[0])
    shape = (1, *first.shape[1:])

    def read(level: int, rows: slice) -> Array:
        if (stored := _tiff(files[level])).shape != shape:
            raise ValueError(f"{files[level].name} is not one slice of the same size as the others")
        return stored.read(0, rows)

    return StoredVolume((len(files), *shape[1:]), first.dtype, read)


def _dicom(files: list[Path], provenance: dict[str, Any] | None = None) -> StoredVolume:
    series = open_series(files, as_stored=bool(provenance))
    dtype = np.dtype(np.uint16 if provenance else np.float32)
    return StoredVolume(series.shape, dtype, series.read, provenance, series.voxel_size, series.center)


def _folder(path: Path) -> StoredVolume:
    provenance = read_json(path / PROVENANCE)
    if (path / "zarr.json").is_file():
        array = ZarrArray.open(path / "0")
        return StoredVolume(array.shape, array.dtype, array.rows_of, provenance)
    if files := sorted(path.glob("slice_?????.dcm")):
        return _dicom(files, provenance)
    return replace(_slices(sorted(path.glob("slice_?????.tif"))), provenance=provenance)


def _foreign_folder(path: Path) -> StoredVolume:
    listing = list_files(path, "", (".tif", ".tiff"))
    if not listing.views and (files := dicom_files(path)):
        return _dicom(files)
    if listing.gap or not listing.views:
        raise LfbpError(f"Cannot read the volume {path}. {listing.gap or 'It holds no TIFF or DICOM slices.'}")
    return _slices(listing.views)


_OPENERS: dict[str, Callable[[Path], StoredVolume]] = {
    **dict.fromkeys((".tif", ".tiff", ".btf"), _tiff),
    **dict.fromkeys((".h5", ".hdf5"), _hdf5),
    **dict.fromkeys((".vgi", ".mhd"), _header_beside_raw),
    ".dcm": lambda path: _dicom([path]),
    ".npy": _npy,
    ".nrrd": _nrrd,
}


def _check_numbers(provenance: dict[str, Any], shape: tuple[int, ...]) -> None:
    if (1, *provenance["geometry"]["volume"]["shape"])[-3:] != shape:
        raise ValueError("it no longer has the shape with which it was written")
    numbers = [*provenance["voxel_size"], *(provenance.get("window") or (0, 1))]
    if len(numbers) != 5 or not all(isinstance(each, int | float) and np.isfinite(each) for each in numbers):
        raise ValueError("its provenance has a damaged voxel size or window")


def open_stored_volume(path: Path) -> StoredVolume:
    finish_replacing(path.resolve().parent)
    if not path.exists():
        raise LfbpError(f"The volume {path} does not exist.")
    opener = (_folder if is_ours(path) else _foreign_folder) if path.is_dir() else _OPENERS.get(path.suffix.lower())
    if opener is None:
        raise LfbpError(f"{path} is not a volume in one of lfbp's own formats, nor a TIFF stack.")
    try:
        stored = opener(path)
        stored = replace(stored, provenance=read_sidecar(path) or stored.provenance)
        if stored.provenance:
            _check_numbers(stored.provenance, stored.shape)
    except LfbpError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        why = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise LfbpError(f"Cannot read the volume {path}: {why}.") from error
    return stored


def is_volume(path: Path) -> bool:
    """Whether lfbp seems to have written it. This looks only at names and headers."""
    suffix = path.suffix.lower()
    if sidecar_of(path).is_file() or (path.is_file() and suffix in (".vgi", ".mhd", ".nrrd")):
        return True
    if suffix in (".h5", ".hdf5") and path.is_file():
        with suppress(LfbpError):
            return open_stored_volume(path).provenance is not None
    return (path.is_dir() or suffix in _OPENERS) and is_ours(path)


def provenance_of(path: Path) -> dict[str, Any] | None:
    """That of a volume in any format, a plugin's too, for which `is_volume` holds. None if it is lost."""
    return read_sidecar(path) or (open_stored_volume(path).provenance if path.suffix.lower() != ".npy" else None)
