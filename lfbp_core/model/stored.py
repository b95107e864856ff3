"""What runs and models share on disk: a format version, and a geometry that needs no plugin."""

from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.geometry.building import describe
from lfbp_core.geometry.specs import Detector, Volume
from lfbp_core.geometry.vectors import Beam, Geometry, VolumeGrid
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.schema import Schema, validate
from lfbp_core.support.text import read_numbers
from lfbp_core.support.yaml_files import read_yaml

VECTORS = "vectors.npy"


class StoredGeometry(Schema):
    format_version: int
    geometry: dict[str, Any]
    beam: Beam


def read_versioned(path: Path, newest: int, what: str) -> dict[str, Any]:
    if not path.is_file():
        raise LfbpError(f"{path.parent} is not a {what}: it has no {path.name}.")
    content = read_yaml(path)
    version = content.get("format_version")
    if type(version) is not int or version < 1:
        raise LfbpError(f"{path} is damaged: its format_version is missing or not a whole number.")
    if version > newest:
        raise LfbpError(
            f"The {what} {path.parent} has format version {version}, which is newer than this lfbp can read "
            f"({newest}). Upgrade lfbp."
        )
    return content


def store_geometry(geometry: Geometry, folder: Path) -> dict[str, Any]:
    """Write the vectors, and return the `geometry` and `beam` keys."""
    np.save(folder / VECTORS, geometry.vectors)
    described = describe(geometry)
    # The file's vectors already hold any shift of the centre, so with one the given table has to stay.
    if described["kind"] == "vectors" and not described["detector"].get("center"):
        described["vectors"] = VECTORS
    return {"geometry": described, "beam": geometry.beam}


def restore_geometry(stored: StoredGeometry, path: Path) -> Geometry:
    """The geometry of the run or model whose YAML file is `path`."""
    detector = validate(Detector, stored.geometry.get("detector"), f"{path}: geometry.detector")
    volume = validate(Volume, stored.geometry.get("volume"), f"{path}: geometry.volume")
    vectors = read_numbers(path.with_name(VECTORS), 12)
    described = dict(stored.geometry)
    if described.get("vectors") == VECTORS:
        described["vectors"] = vectors.tolist()
    grid = VolumeGrid(volume.shape or (), volume.voxel_size or (), volume.center or ())  # type: ignore[arg-type]
    return Geometry(stored.beam, vectors, (detector.rows, detector.columns), grid, described)
