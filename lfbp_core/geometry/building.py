"""From keys to a `Geometry`, and back."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core.geometry.helix import helix_of
from lfbp_core.geometry.keys import Value, Values, kind_of, rank, tagged, untagged, with_edits_applied
from lfbp_core.geometry.offset import widening
from lfbp_core.geometry.orbit import trace_orbit
from lfbp_core.geometry.origins import Origin
from lfbp_core.geometry.specs import GEOMETRIES, Volume, reflection
from lfbp_core.geometry.vectors import (
    Geometry,
    VolumeGrid,
    axial_travel_of,
    describe_volume,
    height_of_row,
    pitch_at_origin,
    view_origins,
)
from lfbp_core.support.arrays import Float64, length, unit
from lfbp_core.support.errors import LfbpError
from lfbp_core.support.schema import NO_FILES, validate

_DETECTOR_KEYS = ("detector.pixel_size", "detector.center", "detector.roll")
_VOLUME_KEYS = ("volume.shape", "volume.voxel_size", "volume.center")


def build_geometry(values: Values, source: str, folder: Path | None = None) -> Geometry:
    """`source` is named in errors, and paths among the values are relative to `folder`."""
    keys = untagged(values)
    if not keys.get("kind"):
        raise LfbpError(f"{source}: 'kind' is missing. Choose from: {', '.join(GEOMETRIES.offers())}.")
    spec = validate(GEOMETRIES.find(str(keys.pop("kind"))), keys, source, folder)
    described = {"kind": spec.name, **spec.model_dump(mode="json", exclude_unset=True, by_alias=True)}
    try:
        shape = (spec.detector.rows, spec.detector.columns)
        scanner = Geometry(spec.beam_type(), spec.vectors(), shape, VolumeGrid((1, 1, 1), (1, 1, 1)), described)
        if spec.detector.mirror != "none":
            scanner = replace(scanner, vectors=scanner.vectors * reflection(spec.detector.mirror))
        return place_volume(replace(scanner, origins=_origins(values)), spec.volume)
    except (ValueError, LfbpError) as error:
        raise LfbpError(f"{source}: {str(error).rstrip('.')}.") from error


def _origins(values: Values) -> dict[str, Origin]:
    given = {key: value.origin for key, value in with_edits_applied(values).items()}
    defaulted = _VOLUME_KEYS if kind_of(values) == "vectors" else (*_DETECTOR_KEYS, *_VOLUME_KEYS)
    return given | {key: Origin.DEFAULT for key in defaulted if key not in given}


def values_of(geometry: Geometry) -> Values:
    """The values that `geometry` was built from. A derived geometry gives its vectors."""
    values = tagged(geometry.description or describe(geometry), Origin.FILE)
    return {key: Value(value.content, geometry.origins.get(key, value.origin)) for key, value in values.items()}


def rebuild(geometry: Geometry, values: Values, source: str = "The geometry") -> Geometry:
    """`geometry` with other values. Its plugin is needed only if more than the volume changes."""
    before = untagged(values_of(geometry))
    after = untagged(values)
    if {**after, "volume": None} != {**before, "volume": None}:
        return build_geometry(values, source, NO_FILES)
    if after != before:
        placed = place_volume(geometry, validate(Volume, after["volume"], "volume"))
        geometry = placed.with_volume(placed.volume)
    return replace(geometry, origins=_origins(values))


def change_geometry(geometry: Geometry, changes: Mapping[str, Any]) -> Geometry:
    """`geometry` with some keys changed, as by `--set`."""
    return rebuild(geometry, rank(values_of(geometry), tagged(changes, Origin.FLAG)))


def mirrored_like(other: Geometry, geometry: Geometry) -> Geometry:
    """`geometry` with the vectors that the `detector.mirror` of `other` would give it."""
    if not (other.description and geometry.description):
        return geometry
    signs = [reflection(each.description["detector"].get("mirror", "none")) for each in (other, geometry)]
    return replace(geometry, vectors=geometry.vectors * signs[0] * signs[1])


def _height_in_view(scanner: Geometry, voxel: float) -> float:
    """In ordinary CT, the z that the detector's middle row sees, unless that is within a voxel of the origin."""
    upright = np.abs(unit(scanner.vectors[:, 9:12])[:, 2]).min() > 0.9
    height = height_of_row(scanner, (scanner.detector_shape[0] - 1) / 2) if upright else 0.0
    return round(height, 12) if abs(height) >= voxel and trace_orbit(scanner).ordinary else 0.0


def _heights_travelled(scanner: Geometry) -> Float64 | None:
    """For a helical or a stacked scan about z: the height of each view's middle."""
    if travel := axial_travel_of(scanner):
        return travel.middles
    return helix.heights if (helix := helix_of(scanner)) and helix.axis[2] > 0.99 else None


def place_volume(scanner: Geometry, given: Volume) -> Geometry:
    """`scanner` with the volume that `given` asks for. What it leaves open follows from the detector."""
    rows, columns = scanner.detector_shape
    row_pitch, column_pitch = np.median(pitch_at_origin(scanner), axis=0)
    size = given.voxel_size or (row_pitch if rows > 1 else column_pitch, column_pitch, column_pitch)
    size = (size[-1],) * (3 - len(size)) + size
    shape = given.shape
    center = (0.0, *(given.center or (0.0, 0.0)))[-3:]
    if shape is None:
        width = (columns + sum(widening(scanner))) * column_pitch
        if scanner.beam == "cone":  # in a wide fan, the corners would otherwise reach the source
            width = min(width, 1.25 * length(scanner.vectors[:, :3] - view_origins(scanner)).min())
        extent = (rows * row_pitch if rows > 1 else size[0], width, width)
        if (heights := _heights_travelled(scanner)) is not None:
            extent = (extent[0] + np.ptp(heights), width, width)
            center = center if given.center else (round(float(heights.min() + heights.max()) / 2, 12), 0.0, 0.0)
        elif rows > 1 and not given.center:
            center = (_height_in_view(scanner, size[0]), 0.0, 0.0)
        shape = tuple(max(1, round(side / step)) for side, step in zip(extent, size, strict=True))
    if len(shape) == 2 and rows > 1:
        raise LfbpError(f"volume.shape needs three numbers, (z, y, x), as the detector has {rows} rows.")
    geometry = replace(scanner, volume=VolumeGrid((1, *shape)[-3:], size, center))  # type: ignore[arg-type]
    _check_placement(geometry)
    return geometry


def with_whole_length(geometry: Geometry) -> Geometry:
    """A helical or a stacked scan with all the slices that it sees. Any other stays as it is."""
    if axial_travel_of(geometry) is None:
        return geometry
    grid = geometry.volume
    whole = place_volume(geometry, Volume(voxel_size=grid.voxel_size)).volume
    shape, center = (whole.shape[0], *grid.shape[1:]), (whole.center[0], *grid.center[1:])
    return geometry.with_volume(VolumeGrid(shape, grid.voxel_size, center))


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


def describe(geometry: Geometry) -> dict[str, Any]:
    """The keys from which `load_geometry` rebuilds this geometry, with the volume's defaults filled in."""
    described = dict(geometry.description) or {
        "kind": "vectors",
        "beam": geometry.beam,
        "vectors": geometry.vectors.tolist(),
        "detector": {"shape": list(geometry.detector_shape)},
    }
    return {**described, "volume": describe_volume(geometry.volume)}
