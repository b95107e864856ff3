"""Zeiss Xradia `.txrm`: an OLE container with one stream for each view and for each setting."""

import threading
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.support.arrays import Array
from lfbp_core.support.limits import check_scan_size
from lfbp_deploy.formats.readers.frames import mean_frame
from lfbp_deploy.formats.readers.headers import CENTER_HINT, UNCHECKED
from lfbp_deploy.formats.readers.images import decoding
from lfbp_deploy.formats.readers.moving import with_shifts

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # XrayGeometry; the microscopes with lenses have a parallel beam
_VIEWS_IN_A_STORAGE = 100
_SETTINGS = ("AutoRecon", "ReconSettings")
_EXPOSURES = ("ImageInfo/ExpTimes", "ImageInfo/ExpTime", "ExpTime")


class _Container:
    def __init__(self, path: Path) -> None:
        import olefile

        self.path = path
        self._lock = threading.Lock()
        self.file = olefile.OleFileIO(str(path), raise_defects=olefile.DEFECT_INCORRECT)

    def values(self, name: str, dtype: str, count: int = 1, default: float | None = None) -> Array:
        with decoding(self.path), self._lock:
            if not self.file.exists(name):
                if default is None:
                    raise LfbpError(f"{self.path}: {name} is missing. Is the scan unfinished?")
                return np.full(abs(count), default)
            return np.frombuffer(self.file.openstream(name).read(), dtype, count)

    def whole(self, name: str, default: int | None = None) -> int:
        return int(self.values(name, "<u4", default=default)[0])

    def number(self, name: str) -> float:
        """The first of the stream's numbers, or 0."""
        return float(np.nan_to_num(self.values(name, "<f4", default=0)[0], posinf=0, neginf=0))

    def image(self, name: str, kind: int, shape: tuple[int, int]) -> Array:
        if kind not in _TYPES:
            raise LfbpError(f"{self.path}: {name} has the unknown DataType {kind}.")
        return self.values(name, _TYPES[kind], shape[0] * shape[1]).reshape(shape)


def _geometry(file: _Container, shape: tuple[int, int, int], notes: list[str]) -> dict[str, Any]:
    degrees = 0.0 - file.values("ImageInfo/Angles", "<f4", shape[0]).astype(float)
    pitch, near, behind = (
        abs(file.number(f"ImageInfo/{name}")) for name in ("PixelSize", "StoRADistance", "DtoRADistance")
    )
    if not pitch > 0:
        raise LfbpError(f"{file.path}: ImageInfo/PixelSize is missing.")
    geometry: dict[str, Any] = {"kind": "parallel", "angles": {"values": degrees.tolist(), "unit": "degrees"}}
    if near and file.whole("ImageInfo/XrayGeometry", _CONE) == _CONE:
        geometry |= {"kind": "cone", "source_origin": near, "source_detector": near + behind}
        pitch *= (near + behind) / near
    geometry["detector"] = {"shape": list(shape[1:]), "pixel_size": pitch / 1000, "mirror": "none"}
    across, down = (file.values(f"Alignment/{axis}-Shifts", "<f4", shape[0], 0).astype(float) for axis in "XY")
    center_shift = next(filter(None, (file.number(f"{storage}/CenterShift") for storage in _SETTINGS)), 0.0)
    # The shift that all views share goes into the centre of rotation, so that --center can replace it.
    if offset := center_shift + float(np.median(across)):
        geometry["detector"]["center"] = (shape[2] - 1) / 2 - offset
        notes.append(CENTER_HINT)
    if not (across.any() or down.any()):
        return geometry
    notes.append("The scanner's own shift of each view is applied.")
    return with_shifts(geometry, across - np.median(across), down, source_too=False)


def _exposed_for(seconds: float, image: Array, own_seconds: float) -> Array:
    """Scale counts to another exposure time.

    The scanner has already subtracted the dark field, so they are proportional to it.
    """
    known = min(seconds, own_seconds) > 0
    return image * np.float32(seconds / own_seconds) if known and seconds != own_seconds else image


def _scan_in(file: _Container) -> Scan:
    views, rows, columns = (file.whole(f"ImageInfo/{name}") for name in ("NoOfImages", "ImageHeight", "ImageWidth"))
    check_scan_size(views, rows, columns, str(file.path))
    if mode := file.whole("ImageInfo/AcquisitionMode", 0):
        raise LfbpError(f"{file.path} is not a tomography: its AcquisitionMode is {mode}.")
    kind = file.whole("ImageInfo/DataType")
    notes = [UNCHECKED]
    doubts = list[str]()
    exposures = file.values("ImageInfo/ExpTimes", "<f4", -1, default=0)
    seconds = float(exposures[0]) if len(exposures) else 0.0

    def read_view(view: int) -> Array:
        image = file.image(f"ImageData{view // _VIEWS_IN_A_STORAGE + 1}/Image{view + 1}", kind, (rows, columns))
        return _exposed_for(seconds, image, float(exposures[view]) if view < len(exposures) else seconds)

    def read_flat(storage: str, name: str) -> Array:
        image = file.image(f"{storage}/{name}", file.whole(f"{storage}/DataType", kind), (rows, columns))
        stated = (file.number(f"{storage}/{key}") for key in _EXPOSURES)
        return _exposed_for(seconds, image, next(filter(None, stated), 0.0))

    flats = [
        (partial(read_flat, *name), "/".join(name))
        for name in file.file.listdir()
        if len(name) == 2
        and name[0] in ("ReferenceData", "MultiReferenceData")
        and name[1].rstrip("0123456789") == "Image"
    ]
    return Scan(
        shape=(views, rows, columns),
        read_view=read_view,
        geometry=_geometry(file, (views, rows, columns), notes),
        unit="mm",
        flat=mean_frame(flats, (rows, columns), "flat", doubts) if flats else None,
        doubts=doubts,
        assumptions=notes,
        hints=("detector.center",),
        close=file.file.close,
    )


class ZeissReader(ScanReader):
    name = "zeiss"
    priority = 1

    def accepts(self, path: Path) -> bool:
        return path.is_file() and path.suffix.lower() == ".txrm"

    def open(self, path: Path) -> Scan:
        with decoding(path):
            file = _Container(path)
            try:
                return _scan_in(file)
            except BaseException:
                file.file.close()
                raise
