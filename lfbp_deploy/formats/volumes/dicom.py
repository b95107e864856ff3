"""A DICOM or DICONDE series with one slice in each file."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lfbp_core.support.arrays import Array, Float64
from lfbp_deploy.formats.readers.listing import visible

_UNEVEN = 0.1  # of a voxel, by which a slice may lie off an even stack


class Series(NamedTuple):
    """Lengths are in mm, along z, y and x. `read` gives some rows of a slice.

    center: None unless the rows and the columns run along x and y.
    """

    shape: tuple[int, int, int]
    voxel_size: tuple[float, float, float]
    center: tuple[float, float, float] | None
    read: Callable[[int, slice], Array]


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"


def dicom_files(folder: Path) -> list[Path]:
    """Their names often have no ending."""
    return [
        path for path in visible(folder) if path.is_file() and path.name.upper() != "DICOMDIR" and _is_dicom(path)
    ]


def _numbers(file: Any, keyword: str) -> Float64:
    if file.get(keyword) is None:
        raise ValueError(f"{Path(file.filename).name} states no {keyword}")
    return np.array(file.get(keyword), dtype=np.float64)


def open_series(paths: Sequence[Path], *, as_stored: bool = False) -> Series:
    """Values are rescaled as each file says, unless they are wanted `as_stored`. A fault raises ValueError."""
    from pydicom import dcmread
    from pydicom.pixels.utils import pixel_array

    files = [file for path in paths if "Rows" in (file := dcmread(path, stop_before_pixels=True))]
    if len(kinds := {(file.get("SeriesInstanceUID"), file.Rows, file.Columns) for file in files}) != 1:
        raise ValueError(f"it holds {len(kinds)} series of images. Put one in a folder of its own")
    first = files[0]
    if any(int(file.get("NumberOfFrames") or 1) > 1 or file.SamplesPerPixel > 1 for file in files):
        raise ValueError(
            "it has colours, or several slices in one file. Export a grey series with one slice in each"
        )
    across, down = _numbers(first, "ImageOrientationPatient").reshape(2, 3)
    normal = np.cross(across, down)
    files.sort(key=lambda file: float(_numbers(file, "ImagePositionPatient") @ normal))
    places = np.array([_numbers(file, "ImagePositionPatient") for file in files])
    height, width = _numbers(first, "PixelSpacing").tolist()
    count = len(files)
    step = float(
        (places[-1] - places[0]) @ normal / (count - 1) if count > 1 else first.get("SliceThickness") or width
    )
    if not np.abs(places - places[0] - step * np.outer(range(count), normal)).max() < _UNEVEN * min(step, width):
        raise ValueError("its slices are not an even, upright stack. One may be missing or repeated")

    def read(level: int, rows: slice) -> Array:
        file = files[level]
        values = pixel_array(str(file.filename))[rows]
        return (
            values
            if as_stored
            else values * float(file.get("RescaleSlope") or 1) + float(file.get("RescaleIntercept") or 0)
        )

    x, y, z = (
        places.mean(axis=0) + across * width * (first.Columns - 1) / 2 + down * height * (first.Rows - 1) / 2
    ).tolist()
    is_aligned = np.allclose([across, down], np.eye(3)[:2], atol=1e-6)
    return Series(
        (count, first.Rows, first.Columns), (step, height, width), (z, y, x) if is_aligned else None, read
    )
