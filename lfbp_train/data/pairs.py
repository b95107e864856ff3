"""A folder of `NAME.projections.npy` and `NAME.volume.npy` files, or the same as TIFF."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from lfbp_core import Geometry, LfbpError
from lfbp_core.geometry.array_shapes import as_projections, as_volume
from lfbp_core.support.arrays import Float32
from lfbp_deploy.formats.readers.stacks import read_array

Pair = tuple[Float32, Float32]  # (views, rows, columns) and (z, y, x)
_NAME = re.compile(r"([^.].*)\.(projections|volume)\.(npy|tiff?)", re.IGNORECASE)
_PARTS = ("projections", "volume")


def _read(files: dict[str, Path], geometry: Geometry) -> Pair:
    arrays = []
    for part in _PARTS:
        stored = read_array(files[part])
        try:
            array = (
                as_volume(stored, geometry)
                if part == "volume"
                else as_projections(stored, geometry.projection_shape)
            )
        except LfbpError as error:
            raise LfbpError(f"{files[part]}: {error}") from error
        if not np.isfinite(array).all():
            raise LfbpError(f"{files[part]} holds NaN or infinity.")
        arrays.append(array)
    return arrays[0], arrays[1]


def folder_pairs(folder: str, geometry: Geometry) -> list[Callable[[], Pair]]:
    """A reader for each pair, in order of name."""
    if not Path(folder).is_dir():
        raise LfbpError(f"The folder of pairs {folder} does not exist.")
    found: dict[str, dict[str, Path]] = {}
    for path in sorted(Path(folder).iterdir(), key=lambda path: path.name):
        if match := _NAME.fullmatch(path.name):
            other = found.setdefault(match[1], {}).setdefault(match[2].lower(), path)
            if other != path:
                raise LfbpError(f"{folder} holds both {other.name} and {path.name}. Keep one.")
    if not found:
        raise LfbpError(f"{folder} holds no files named NAME.projections.npy and NAME.volume.npy (or .tif).")
    for name, files in found.items():
        if missing := set(_PARTS) - set(files):
            raise LfbpError(f"The pair '{name}' in {folder} has no {name}.{missing.pop()}.npy (or .tif).")
    return [partial(_read, files, geometry) for files in found.values()]
