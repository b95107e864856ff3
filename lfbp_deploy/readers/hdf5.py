"""DXchange and NXtomo files."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.geometry.specs import looks_like_radians
from lfbp_core.support.arrays import Array
from lfbp_core.support.limits import MAX_VIEWS
from lfbp_deploy.readers.images import decoding, mean_frame
from lfbp_deploy.readers.stacks import stack_shape

_MILLIMETRES = {
    "m": 1e3,
    "cm": 10.0,
    "mm": 1.0,
    "um": 1e-3,
    "µm": 1e-3,
    "micron": 1e-3,
    "microns": 1e-3,
    "nm": 1e-6,
}
_VIEW, _FLAT, _DARK = 0, 1, 2  # NXtomo's image_key


def _attribute(dataset: Any, *names: str) -> str:
    value = np.ravel(next((dataset.attrs[name] for name in names if name in dataset.attrs), ""))[0]
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip().lower()


def _per_frame(dataset: Any, frames: int, path: Path) -> Array:
    if dataset.size != frames or frames > MAX_VIEWS:
        raise LfbpError(f"{path}: {dataset.name} has {dataset.size} values, but there are {frames} frames.")
    return np.ravel(dataset[()])


def _angles(values: Array, dataset: Any, path: Path) -> Any:
    unit = _attribute(dataset, "units", "unit")
    if unit and not unit.startswith(("deg", "rad")):
        raise LfbpError(
            f"{path}: the angles in {dataset.name} are in '{unit}', which is neither degrees nor radians."
        )
    degrees = np.rad2deg(values.astype(float)) if unit.startswith("rad") else values.astype(float)
    # Narrow angles with no unit are passed on bare, so that the geometry questions them.
    return (
        {"values": degrees.tolist(), "unit": "degrees"}
        if unit and looks_like_radians(degrees)
        else degrees.tolist()
    )


def _pixel_size(group: Any, names: tuple[str, str], notes: list[str]) -> dict[str, Any]:
    datasets = [group.get(name) for name in names]
    if any(dataset is None or dataset.size != 1 for dataset in datasets):
        return {}
    scales = [_MILLIMETRES.get(_attribute(dataset, "units", "unit")) for dataset in datasets]
    sizes = [
        float(np.ravel(dataset[()])[0]) * (scale or 0) for dataset, scale in zip(datasets, scales, strict=True)
    ]
    if not all(size > 0 for size in sizes):
        notes.append("The file's pixel size has no unit or no value, so it is not used.")
        return {}
    return {"detector": {"pixel_size": sizes}}


def _dxchange(file: Any, path: Path) -> Scan:
    data, theta = file["exchange/data"], file.get("exchange/theta")

    def frames(dataset: Any) -> tuple[tuple[int, int, int], Any]:
        axes = _attribute(dataset, "axes").split(":")
        by_row = dataset.ndim == 3 and len(axes) == 3 and axes[1].startswith("theta")
        stored = (dataset.shape[1], dataset.shape[0], dataset.shape[2]) if by_row else dataset.shape
        size = stack_shape(stored if dataset.ndim == data.ndim else (1, *stored), dataset.dtype, path)

        def read(index: int) -> Array:
            with decoding(path):
                frame = dataset[()] if dataset.ndim < data.ndim else dataset[:, index] if by_row else dataset[index]
                return np.reshape(frame, size[1:])

        return size, read

    def mean(name: str) -> Array | None:
        if name not in file or not file[name].size:
            return None
        size, read = frames(file[name])
        return mean_frame(((read(index), f"{name} in {path}") for index in range(size[0])), shape[1:])

    shape, read_view = frames(data)
    notes: list[str] = []
    names = tuple(f"measurement/instrument/detector/actual_pixel_size_{axis}" for axis in "yx")
    geometry = _pixel_size(file, (names[0], names[1]), notes)
    if theta is not None:
        geometry["angles"] = _angles(_per_frame(theta, shape[0], path), theta, path)
    flat, dark = mean("exchange/data_white"), mean("exchange/data_dark")
    return Scan(shape=shape, read_view=read_view, geometry=geometry, flat=flat, dark=dark, assumptions=notes)


def _nxtomo(entry: Any, path: Path) -> Scan:
    detector = entry["instrument/detector"]
    data = detector["data"]
    frames, *view_shape = stack_shape(data.shape, data.dtype, path)
    # image_key_control also marks the alignment views that image_key counts as ordinary.
    keys = _per_frame(detector.get("image_key_control", detector["image_key"]), frames, path)
    views = np.flatnonzero(keys == _VIEW)

    def read(frame: int) -> Array:
        with decoding(path):
            return np.reshape(data[frame], view_shape)

    flat, dark = (
        mean_frame(((read(int(frame)), str(path)) for frame in np.flatnonzero(keys == key)), tuple(view_shape))
        for key in (_FLAT, _DARK)
    )
    notes: list[str] = []
    geometry = _pixel_size(detector, ("y_pixel_size", "x_pixel_size"), notes)
    if (angles := entry.get("sample/rotation_angle")) is not None:
        geometry["angles"] = _angles(_per_frame(angles, frames, path)[views], angles, path)
    height = entry.get("sample/z_translation")
    if (
        height is not None
        and height.size == frames
        and len(views) > 2
        and len(np.unique(height[()][views])) > len(views) / 2
    ):
        rise = np.diff(height[()][views])
        if (rise >= 0).all() or (rise <= 0).all():
            raise LfbpError(f"{path} describes a helical scan, which lfbp cannot reconstruct.")
    shape = (len(views), view_shape[0], view_shape[1])
    return Scan(
        shape=shape,
        read_view=lambda view: read(int(views[view])),
        geometry=geometry,
        flat=flat,
        dark=dark,
        assumptions=notes,
    )


def _scan_in(file: Any, path: Path) -> Scan:
    import h5py

    if "exchange/data" in file:
        return _dxchange(file, path)
    groups = [group for group in file.values() if isinstance(group, h5py.Group)]
    groups += [inner for group in groups for inner in group.values() if isinstance(inner, h5py.Group)]
    entries = [group for group in groups if "instrument/detector/image_key" in group]
    if len(entries) > 1:
        raise LfbpError(f"{path} holds several scans: {entries[0].name} and {entries[1].name}. Split the file.")
    if not entries:
        raise LfbpError(
            f"{path} is neither DXchange (exchange/data) nor NXtomo (ENTRY/instrument/detector/image_key)."
        )
    return _nxtomo(entries[0], path)


class Hdf5Reader(ScanReader):
    name = "hdf5"
    priority = 1

    def accepts(self, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() in (".h5", ".hdf5", ".hdf", ".nx", ".nxs")

    def open(self, path: Path) -> Scan:
        import h5py

        with decoding(path):
            file = h5py.File(path, "r", locking=False)  # a lock would stop the scanner from writing
            try:
                return replace(_scan_in(file, path), close=file.close)
            except BaseException:
                file.close()
                raise
