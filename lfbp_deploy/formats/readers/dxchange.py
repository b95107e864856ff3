"""The Data Exchange layout of HDF5."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import Scan
from lfbp_core.support.arrays import Array
from lfbp_deploy.formats.readers.datasets import (
    as_text,
    attribute,
    files_behind,
    kiloelectronvolts,
    linked,
    millimetres,
    per_frame,
    release,
    stated_angles,
    view_reader,
)
from lfbp_deploy.formats.readers.frames import Frame, calibration
from lfbp_deploy.formats.readers.images import decoding
from lfbp_deploy.formats.readers.stacks import stack_shape

STACKS = ("exchange/data", "exchange/data_white", "exchange/data_dark")
_INSTRUMENT = "measurement/instrument"
_APS_PIXEL = (f"{_INSTRUMENT}/detection_system/objective/resolution", f"{_INSTRUMENT}/objective/resolution")
_DISTANCES = (
    "sample_motor_stack/detector_distance",
    "detector_motor_stack/setup/z",
    "camera_motor_stack/setup/camera_distance",
)
_FLAT_MODE = "process/acquisition/flat_fields/mode"


def _frames(
    dataset: Any, dimensions: int, path: Path
) -> tuple[tuple[int, int, int], list[Frame], Callable[[int], Array]]:
    """Its shape, its frames, and a function that reads one.

    A flat or dark with fewer `dimensions` than the views is a single frame.
    """
    axes = attribute(dataset, "axes").split(":")
    by_row = dataset.ndim == 3 and len(axes) == 3 and axes[1].startswith("theta")
    stored = (dataset.shape[1], dataset.shape[0], dataset.shape[2]) if by_row else dataset.shape
    shape = stack_shape(stored if dataset.ndim >= dimensions else (1, *stored), dataset.dtype, path)

    def read(index: int, rows: slice) -> Array:
        with decoding(path):
            if dataset.ndim == 3:
                return np.asarray(dataset[rows, index] if by_row else dataset[index, rows])
            return np.reshape(dataset[()] if dataset.ndim < dimensions else dataset[index], shape[1:])[rows]

    name = dataset.name
    reader = view_reader(dataset, read)
    frames: list[Frame] = [
        (partial(reader, index), f"frame {index} of {name} in {path}") for index in range(shape[0])
    ]
    return shape, frames, reader


def _pixel_size(file: Any, notes: list[str]) -> dict[str, Any]:
    datasets = [file.get(f"{_INSTRUMENT}/detector/actual_pixel_size_{axis}") for axis in "yx"]
    sizes = [millimetres(dataset) for dataset in datasets]
    if not all(sizes):
        sizes = [next(filter(None, (millimetres(file.get(name), "um") for name in _APS_PIXEL)), None)] * 2
    if all(sizes):
        return {"detector": {"pixel_size": sizes}}
    if any(dataset is not None for dataset in datasets):
        notes.append("The file's pixel size has no unit or no value, so it is not used.")
    return {}


def read_dxchange(file: Any, path: Path) -> Scan:
    stacks = [
        each if each is not None and each.size else None for each in (linked(file, name, path) for name in STACKS)
    ]
    present = [each for each in stacks if each is not None] or [file[STACKS[0]]]
    files = [name for each in present for name in files_behind(each, path)]
    dimensions = 3 if stacks[0] is None else stacks[0].ndim
    shape, _, read_view = _frames(present[0], dimensions, path)
    views, flats, darks = ([] if each is None else _frames(each, dimensions, path)[1] for each in stacks)
    both = _FLAT_MODE in file and as_text(file[_FLAT_MODE][()]) == "both" and len(flats) % 2 == 0
    early = len(flats) // 2 if both else len(flats)
    notes: list[str] = []
    geometry = _pixel_size(file, notes)
    if views and (theta := file.get("exchange/theta")) is not None:
        geometry["angles"] = stated_angles(per_frame(theta, len(views), path), theta, path)
    return Scan(
        shape=shape,
        read_view=read_view if views else None,
        geometry=geometry,
        unit="mm",
        energy=kiloelectronvolts(file.get(f"{_INSTRUMENT}/monochromator/energy")),
        distance=next(
            filter(None, (millimetres(file.get(f"{_INSTRUMENT}/{name}"), "mm") for name in _DISTANCES)), None
        ),
        assumptions=notes,
        files=files,
        close=partial(release, present),
        **calibration({-0.5: flats[:early], len(views) - 0.5: flats[early:]}, darks, shape[1:]),
    )
