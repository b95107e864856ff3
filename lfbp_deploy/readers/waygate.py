"""Waygate (GE phoenix) `.pca`."""

from lfbp_deploy.readers.headers import CENTER_HINT, UNCHECKED, Header, HeaderFacts, HeaderReader

_MODES = {4: "a multi-scan", 16: "an offset scan with a shifted detector"}


class WaygateReader(HeaderReader):
    name = "waygate"
    suffixes = (".pca",)

    def understand(self, header: Header) -> HeaderFacts:
        if mode := header.number("CT", "Type", 0):
            raise header.refuse(f"{_MODES.get(int(mode), 'an unknown scan mode')} ([CT] Type={mode:g})")
        if tilt := header.number("Geometry", "Tilt", 0):
            raise header.refuse(f"a tilted axis of unknown convention ([Geometry] Tilt={tilt:g})")
        views, rows, columns = (
            header.count("CT", "NumberImages"),
            header.count("Image", "DimY"),
            header.count("Image", "DimX"),
        )
        origin, detector = header.positive("Geometry", "FOD"), header.positive("Geometry", "FDD")
        across = header.positive("Geometry", "VoxelSizeX")
        pitch = [size * detector / origin for size in (header.positive("Geometry", "VoxelSizeY", across), across)]
        axis = (columns - 1) / 2 + header.number("Geometry", "CalibValue", 0)
        geometry = {
            "kind": "cone",
            "source_origin": origin,
            "source_detector": detector,
            "angles": {"count": views, "start": 0.0, "stop": header.number("CT", "RotationSector")},
            "detector": {"shape": [rows, columns], "pixel_size": pitch, "center": [(rows - 1) / 2, axis]},
        }
        notes = [UNCHECKED, CENTER_HINT]
        if roll := header.number("Geometry", "DetectorRot", 0):
            notes.append(f"DetectorRot={roll:g} is not applied: --center auto measures the roll.")
        return HeaderFacts(
            shape=(views, rows, columns),
            geometry=geometry,
            prefix=header.path.stem,
            air_level=header.number("Image", "FreeRay", 0),
            assumptions=notes,
        )
