"""Helpers for HDF5 datasets: units, links, and checks that their data can be read."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.geometry.specs import looks_like_radians
from lfbp_core.support.arrays import Array
from lfbp_core.support.limits import MAX_VIEWS
from lfbp_core.support.units import millimetres_in
from lfbp_deploy.formats.readers.rows import ALL_ROWS

_FILTERS = {307: "BZip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstd", 32026: "Blosc2"}
_KEV = {"ev": 1e-3, "kev": 1.0, "mev": 1e3, "j": 1 / 1.602176634e-16}
_DEEPEST = 4  # virtual datasets within virtual datasets


def as_text(value: Any) -> str:
    value = next(iter(np.ravel(value)), "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def attribute(node: Any, *names: str) -> str:
    return as_text(next((node.attrs[name] for name in names if name in node.attrs), ""))


def per_frame(dataset: Any, frames: int, path: Path) -> Array:
    if dataset.size != frames or frames > MAX_VIEWS:
        raise LfbpError(f"{path}: {dataset.name} has {dataset.size} values, but there are {frames} frames.")
    return np.ravel(dataset[()])


def scalar(dataset: Any) -> float | None:
    """A dataset's one finite number, even if it is repeated for each frame."""
    if getattr(dataset, "dtype", np.dtype("S")).kind not in "fiub" or not 0 < (dataset.size or 0) <= MAX_VIEWS:
        return None
    value = float(np.median(np.ravel(dataset[()]).astype(float)))
    return value if np.isfinite(value) else None


def millimetres(dataset: Any, default_unit: str = "") -> float | None:
    """The size of a length, or None if it has no value or no unit."""
    value = scalar(dataset)
    scale = value and millimetres_in(attribute(dataset, "units", "unit") or default_unit)
    return abs(value * scale) if value and scale else None


def kiloelectronvolts(dataset: Any) -> float | None:
    """A photon energy. With no unit it is in keV, unless it is so large that it must be in eV."""
    if not (value := scalar(dataset)) or value < 0:
        return None
    scale = _KEV.get(attribute(dataset, "units", "unit") or ("ev" if value > 1000 else "kev"))
    return scale and value * scale


def stated_angles(values: Array, dataset: Any, path: Path) -> Any:
    """The geometry key `angles`, from `values` that were read from `dataset`."""
    unit = attribute(dataset, "units", "unit")
    if unit and not unit.startswith(("deg", "rad", "\xb0")):
        raise LfbpError(
            f"{path}: the angles in {dataset.name} are in '{unit}', which is neither degrees nor radians."
        )
    degrees = np.rad2deg(values.astype(float)) if unit.startswith("rad") else values.astype(float)
    # If small angles state no unit, none is passed on, so that the geometry asks whether they are radians.
    return (
        {"values": degrees.tolist(), "unit": "degrees"}
        if unit and looks_like_radians(degrees)
        else degrees.tolist()
    )


def _missing(path: Path, name: str) -> LfbpError:
    return LfbpError(f"{path} takes some of its frames from {name}, which is missing. Copy that file too.")


def linked(group: Any, name: str, path: Path) -> Any:
    """`group[name]`, or None if there is no such name."""
    if (node := group.get(name)) is None and (link := group.get(name, getlink=True)) is not None:
        raise _missing(path, getattr(link, "filename", None) or getattr(link, "path", name))
    return node


def release(datasets: Sequence[Any]) -> None:
    """Close the datasets.

    One in a linked file would keep that file open, and on Windows locked, after the scan's own is closed.
    """
    for dataset in datasets:
        if dataset.id.valid:
            dataset.id.close()


def view_reader(dataset: Any, read: Callable[[int, slice], Array]) -> Callable[[int], Array]:
    """From a function that reads some rows of a view. Of a compressed dataset, that would save nothing."""
    is_plain = not dataset.is_virtual and not dataset.id.get_create_plist().get_nfilters()

    def read_view(view: int, rows: slice = ALL_ROWS) -> Array:
        return read(view, rows)

    return read_view if is_plain else lambda view: read_view(view)


def _check_filters(dataset: Any, path: Path) -> None:
    import h5py

    settings = dataset.id.get_create_plist()
    for number, *_ in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ImportError):
                import hdf5plugin  # noqa: F401
        if not h5py.h5z.filter_avail(number):
            raise LfbpError(
                f"{path} is compressed with {_FILTERS.get(number, f'the HDF5 filter {number}')}, which needs "
                'hdf5plugin. In the lfbp folder, run: pip install ".[hdf5]"'
            )


def _external_files(dataset: Any, path: Path) -> list[Path]:
    """The raw files in which a dataset keeps its values, if it does. HDF5 reads zeros past their end."""
    prefix = os.environ.get("HDF5_EXTFILE_PREFIX", "").replace("${ORIGIN}", str(Path(dataset.file.filename).parent))
    files, left = [], dataset.nbytes
    for name, offset, size in dataset.external or ():
        file, stored = Path(prefix, name), min(size, left)
        if not file.is_file():
            raise _missing(path, name)
        if file.stat().st_size < offset + stored:
            raise ValueError(f"{name}, which holds its frames, is cut short")
        files.append(file)
        left -= stored
    return files


def files_behind(dataset: Any, path: Path, depth: int = 0) -> list[Path]:
    """The files that hold a dataset's values. HDF5 itself reads zeros where one is missing, and says nothing."""
    import h5py

    _check_filters(dataset, path)
    home = Path(dataset.file.filename)
    files = [home, *_external_files(dataset, path)]
    sources = dataset.virtual_sources() if dataset.is_virtual and depth < _DEEPEST else ()
    for name, inner in sorted({(source.file_name, source.dset_name) for source in sources}):
        if "%b" in name + inner:  # a pattern for any number of files
            continue
        prefixes = [*filter(None, os.environ.get("HDF5_VDS_PREFIX", "").split(os.pathsep)), str(home.parent), ""]
        places = [Path(prefix, each) for each in (name, Path(name).name) for prefix in prefixes]
        if (place := home if name == "." else next(filter(Path.is_file, places), None)) is None:
            raise _missing(path, name)
        if place == home:
            source = linked(dataset.file, inner, path)
            files += files_behind(source, path, depth + 1) if source is not None else []
        else:
            with h5py.File(place, "r", locking=False) as file:
                source = linked(file, inner, path)
                files += files_behind(source, path, depth + 1) if source is not None else []
        if source is None:
            raise _missing(path, f"'{inner}' in {name}")
    return files
