"""Waygate (GE phoenix) `.pca`."""

from typing import Any

from lfbp_core.support.messages import Finding
from lfbp_deploy.formats.readers.headers import (
    CENTER_HINT,
    LEAST_TILT,
    UNCHECKED,
    Header,
    HeaderFacts,
    HeaderReader,
)

_MULTI_SCAN, _SHIFTED_AXIS = 4, 16  # bits of [CT] Type


def _stage_height(header: Header) -> float:
    if header.text("Axis", "YSample"):
        return header.number("Axis", "YSample")
    return header.number("Multiscan", "Dist", 0) * header.number("Multiscan", "ActNrScans", 0)


def _tilt(header: Header, notes: list[str]) -> float:
    """That of laminography, in degrees, or 0."""
    tilt = header.number("Geometry", "Tilt", 0)
    oblique = header.number("Geometry", "Oblique", 0)
    if oblique and abs(abs(oblique) - abs(tilt)) > LEAST_TILT:
        raise header.refuse(f"a scan whose Oblique={oblique:g} differs from its Tilt={tilt:g}")
    if abs(tilt) < LEAST_TILT:
        notes += [f"Tilt={tilt:g} is taken for a slight misalignment, and is not applied."] * bool(tilt)
        return 0.0
    if height := header.number("Geometry", "PlanarCTRotCenter", 0):
        raise header.refuse(f"laminography about a raised centre of unknown sign (PlanarCTRotCenter={height:g})")
    notes.append(
        f"Tilt={tilt:g} makes this laminography. Its sign is measured, but check a known part for mirroring."
    )
    return tilt


class WaygateReader(HeaderReader):
    name = "waygate"
    suffixes = (".pca",)

    def understand(self, header: Header) -> HeaderFacts:
        if (mode := int(header.number("CT", "Type", 0))) & ~(_MULTI_SCAN | _SHIFTED_AXIS):
            raise header.refuse(f"an unknown scan mode ([CT] Type={mode})")
        if header.number("Helixscan", "Active", 0):
            raise header.refuse("a helical scan, whose keys are not known")
        views, rows, columns = (
            header.count("CT", "NumberImages"),
            header.count("Image", "DimY"),
            header.count("Image", "DimX"),
        )
        origin, detector = header.positive("Geometry", "FOD"), header.positive("Geometry", "FDD")
        across = header.positive("Geometry", "VoxelSizeX")
        pitch = [size * detector / origin for size in (header.positive("Geometry", "VoxelSizeY", across), across)]
        if mode & _MULTI_SCAN and header.number("CT", "NrImgCmplScan", views) not in (views, views + 1):
            raise header.refuse("a multi-scan whose images are not one turn")
        row, column = (
            place if 0 < (place := header.number("Geometry", key, 0)) < side else (side - 1) / 2
            for key, side in (("cy", rows), ("cx", columns))
        )
        axis = column + header.number("Geometry", "CalibValue", 0)
        geometry: dict[str, Any] = {
            "kind": "cone",
            "source_origin": origin,
            "source_detector": detector,
            "angles": {"count": views, "start": 0.0, "stop": header.number("CT", "RotationSector")},
            "detector": {"shape": [rows, columns], "pixel_size": pitch, "center": [row, axis]},
        }
        notes = [UNCHECKED, CENTER_HINT]
        if tilt := _tilt(header, notes):
            geometry |= {"kind": "laminography", "tilt": tilt}
        # Any other axis than 1 is not known to run along the axis of rotation.
        is_part = bool(mode & _MULTI_SCAN) and header.number("Multiscan", "Axis", 1) == 1
        shifted = (
            f"The axis of this scan is shifted, to column {axis:g} by the header. Check that with `lfbp sweep`."
        )
        if roll := header.number("Geometry", "DetectorRot", 0):
            notes.append(f"DetectorRot={roll:g} is not applied, as its sign is not known. The roll is measured.")
        return HeaderFacts(
            shape=(views, rows, columns),
            geometry=geometry,
            prefix=header.path.stem,
            air_level=header.number("Image", "FreeRay", 0),
            parts=max(2, int(header.number("Multiscan", "NrScans", 2))) if is_part else 1,
            height=_stage_height(header) if is_part else None,
            assumptions=notes,
            doubts=[Finding("axis-not-stated", shifted)] if mode & _SHIFTED_AXIS else [],
        )
