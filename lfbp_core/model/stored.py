"""What runs and models share on disk: a format version, and a geometry that needs no plugin."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from lfbp_core.geometry.building import describe
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.specs import Detector, Volume
from lfbp_core.geometry.vectors import Beam, Geometry, VolumeGrid
from lfbp_core.model.hardening import Hardening
from lfbp_core.model.legacy import NarrowFade, UnweightedTravel, as_in_format_2, as_in_format_3
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.schema import Number, Positive, Schema, Whole, validate
from lfbp_core.support.tables import read_numbers
from lfbp_core.support.yaml_files import read_yaml

FORMAT_VERSION = 4
RUN_FILE, VECTORS = "run.yaml", "vectors.npy"
_Factor = Annotated[Whole, Field(ge=1)]


class Reading(Schema):
    """How the scan that a model was trained from was read."""

    transpose: bool = False
    crop: str | None = None
    bin: _Factor = 1
    every: _Factor = 1
    input: Literal["intensity", "attenuation", "inverted"] | None = None  # set only if the user gave --input
    # Flags that were given for the training scan, and do not carry over to others.
    exposure_flags: tuple[Literal["air", "flat", "dark"], ...] = ()
    beam_hardening: Annotated[Number, Field(ge=0)] | Hardening = 0.0
    paganin: Annotated[Number, Field(ge=0)] = 0.0  # delta / beta
    energy: Positive | None = None  # keV; this and the distance are set only if the user gave them
    distance: Positive | None = None
    unit: Literal["m", "cm", "mm", "um", "nm"] | None = None  # of the geometry, which phase retrieval must know
    overruled: dict[str, Any] = Field(default_factory=dict)  # header values that the user overrode


class StoredScanner(Schema):
    """The keys that a run and a model share."""

    format_version: int
    geometry: dict[str, Any]
    beam: Beam
    origins: dict[str, Origin]
    reading: Reading | None
    # These are false only for what began in an older format.
    weighs_travel: bool = True
    fades_across_overlap: bool = True


def read_versioned(path: Path, what: str) -> dict[str, Any]:
    if not path.is_file():
        raise LfbpError(f"{path.parent} is not a {what}: it has no {path.name}.")
    content = read_yaml(path)
    version = content.get("format_version")
    if type(version) is not int or version < 1:
        raise LfbpError(f"{path} is damaged: its format_version is missing or not a whole number.")
    if version > FORMAT_VERSION:
        raise LfbpError(
            f"The {what} {path.parent} has format version {version}, which is newer than this lfbp can read "
            f"({FORMAT_VERSION}). Upgrade lfbp."
        )
    return content


def store_scanner(geometry: Geometry, reading: Reading | None, folder: Path) -> dict[str, Any]:
    """Write the vectors, and return the keys of a `StoredScanner`."""
    np.save(folder / VECTORS, geometry.vectors)
    described = describe(geometry)
    # The stored vectors already include any shift or mirror, so the user's original table has to be kept as well.
    if described["kind"] == "vectors" and not described["detector"].keys() & {"center", "mirror"}:
        described["vectors"] = VECTORS
    return {
        "format_version": FORMAT_VERSION,
        "geometry": described,
        "beam": geometry.beam,
        "origins": {key: origin.value for key, origin in geometry.origins.items()},
        "reading": reading and reading.model_dump(mode="json"),
        **({"weighs_travel": False} if type(geometry) is UnweightedTravel else {}),
        **({"fades_across_overlap": False} if isinstance(geometry, NarrowFade) else {}),
    }


def restore_geometry(stored: StoredScanner, path: Path) -> Geometry:
    """The geometry of the run or model whose YAML file is `path`."""
    detector = validate(Detector, stored.geometry.get("detector"), f"{path}: geometry.detector")
    volume = validate(Volume, stored.geometry.get("volume"), f"{path}: geometry.volume")
    vectors = read_numbers(path.with_name(VECTORS), 12)
    described = dict(stored.geometry)
    if described.get("vectors") == VECTORS:
        described["vectors"] = vectors.tolist()
    grid = VolumeGrid(volume.shape or (), volume.voxel_size or (), volume.center or ())  # type: ignore[arg-type]
    geometry = Geometry(
        stored.beam, vectors, (detector.rows, detector.columns), grid, described, origins=stored.origins
    )
    if stored.format_version < 3 or not stored.weighs_travel:
        return as_in_format_2(geometry)
    return geometry if stored.format_version > 3 and stored.fades_across_overlap else as_in_format_3(geometry)
