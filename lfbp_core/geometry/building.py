"""From a description in YAML to a `Geometry`."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.specs import GEOMETRIES, GeometrySpec, Volume
from lfbp_core.geometry.vectors import Geometry, VolumeGrid, describe_volume, pitch_at_origin
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.schema import resolve_path, validate
from lfbp_core.support.text import read_numbers
from lfbp_core.support.yaml_files import lower_keys, read_yaml


def load_geometry(source: str | PathLike[str] | Mapping[str, Any]) -> Geometry:
    """The geometry in a YAML file, or in a mapping with the same keys."""
    if isinstance(source, Mapping):
        return build_geometry(source, "geometry")
    path = Path(source)
    return build_geometry(read_description(path), str(path), path.parent)


def read_description(path: Path) -> dict[str, Any]:
    """The geometry keys of a geometry file, or those inline in a recipe or manifest."""
    content = read_yaml(path)
    return lower_keys(content["geometry"]) if isinstance(content.get("geometry"), dict) else content


def inline_files(description: Mapping[str, Any], folder: Path | None) -> dict[str, Any]:
    """`description` with the angle or vector files that it names read in, so that it holds in any folder."""
    keys = lower_keys(dict(description))
    for key, value in keys.items():
        if key == "angles" and isinstance(value, dict):
            keys[key] = inline_files(value, folder)
        elif key in ("angles", "angles.values", "values") and isinstance(value, str):
            keys[key] = read_numbers(resolve_path(value, folder), 1)[:, 0].tolist()
        elif key == "vectors" and isinstance(value, str):
            keys[key] = read_numbers(resolve_path(value, folder), 12).tolist()
    return keys


def build_geometry(description: Mapping[str, Any], source: str, folder: Path | None = None) -> Geometry:
    keys = lower_keys(dict(description))
    if not keys.get("kind"):
        kinds = ", ".join(GEOMETRIES.offers())
        raise LfbpError(f"{source}: 'kind' is missing. Choose from: {kinds}.")
    spec: GeometrySpec = validate(GEOMETRIES.find(str(keys.pop("kind"))), keys, source, folder)
    described = {"kind": spec.name, **spec.model_dump(mode="json", exclude_unset=True, by_alias=True)}
    try:
        shape = (spec.detector.rows, spec.detector.columns)
        scanner = Geometry(spec.beam_type(), spec.vectors(), shape, VolumeGrid((1, 1, 1), (1, 1, 1)), described)
        return place_volume(scanner, spec.volume)
    except (ValueError, LfbpError) as error:
        raise LfbpError(f"{source}: {str(error).rstrip('.')}.") from error


def place_volume(scanner: Geometry, given: Volume) -> Geometry:
    """`scanner` with the volume that `given` asks for. What it leaves open follows from the detector."""
    rows, columns = scanner.detector_shape
    row_pitch, column_pitch = np.median(pitch_at_origin(scanner), axis=0)
    size = given.voxel_size or (row_pitch if rows > 1 else column_pitch, column_pitch, column_pitch)
    size = (size[-1],) * (3 - len(size)) + size
    shape = given.shape
    if shape is None:
        width = (columns + sum(widening(scanner))) * column_pitch
        if scanner.beam == "cone":  # in a wide fan, the corners would otherwise reach the source
            width = min(width, 1.25 * np.linalg.norm(scanner.vectors[:, :3], axis=1).min())
        extent = (rows * row_pitch if rows > 1 else size[0], width, width)
        shape = tuple(max(1, round(side / step)) for side, step in zip(extent, size, strict=True))
    if len(shape) == 2 and rows > 1:
        raise LfbpError(f"volume.shape needs three numbers, (z, y, x), as the detector has {rows} rows.")
    shape, center = (1, *shape)[-3:], (0.0, *(given.center or (0.0, 0.0)))[-3:]
    geometry = replace(scanner, volume=VolumeGrid(shape, size, center))  # type: ignore[arg-type]
    _check_placement(geometry)
    return geometry


def _check_placement(geometry: Geometry) -> None:
    """Catch mixed units, which would otherwise give an empty or meaningless image."""
    grid = geometry.volume
    if geometry.beam == "cone":
        reach = np.multiply(grid.shape, grid.voxel_size) / 2
        if (np.abs(geometry.vectors[:, 2::-1] - grid.center) < reach).all(axis=1).any():
            raise LfbpError("The source lies inside the volume. Give every length in the same unit.")
    shadows = geometry.corner_shadows
    if shadows[:, 2].min() > 0:
        pixels = shadows[:, :2] / shadows[:, 2:]
        missed = (pixels.max(axis=2) <= -1) | (pixels.min(axis=2) >= geometry.detector_shape[::-1])
        if missed.any(axis=1).all():
            raise LfbpError("No view sees the volume. Check detector.center and volume.center.")


def merge(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with `changes` laid over it. A key such as `detector.roll` changes one entry of a section."""
    merged = lower_keys(dict(base))
    for key, value in lower_keys(dict(changes)).items():
        section, _, rest = key.partition(".")
        before = merged.get(section)
        if rest:
            if section == "angles" and isinstance(before, list | str):
                before = {"values": before}
            merged[section] = merge(before if isinstance(before, dict) else {}, {rest: value})
        elif key in ("detector", "volume") and isinstance(value, dict) and isinstance(before, dict):
            merged[key] = merge(before, value)
        else:
            merged[key] = value
    return merged


def describe(geometry: Geometry) -> dict[str, Any]:
    """Keys that `load_geometry` turns back into this geometry, with the volume spelt out."""
    described = dict(geometry.description) or {
        "kind": "vectors",
        "beam": geometry.beam,
        "vectors": geometry.vectors.tolist(),
        "detector": {"shape": list(geometry.detector_shape)},
    }
    return {**described, "volume": describe_volume(geometry.volume)}
