"""Bruker SkyScan `.log`."""

import re
from pathlib import Path

from lfbp_deploy.formats.readers.headers import CENTER_HINT, UNCHECKED, Header, HeaderFacts, HeaderReader

_MAIN = "Acquisition"


class SkyScanReader(HeaderReader):
    name = "skyscan"
    suffixes = (".log",)

    def is_header(self, path: Path) -> bool:
        if not super().is_header(path):
            return False
        with path.open("rb") as file:
            start = file.read(2**14).replace(b"\0", b"").lower()
        return b"[acquisition]" in start and (b"skyscan" in start or b"to source" in start)

    def understand(self, header: Header) -> HeaderFacts:
        if (trajectory := header.text(_MAIN, "Scanning Trajectory", "ROUND")).upper() != "ROUND":
            raise header.refuse(f"a scan on a '{trajectory}' trajectory")
        if (positions := header.number(_MAIN, "Number Of Horizontal Offset Positions", 1)) > 1:
            raise header.refuse(f"a scan stitched from {positions:g} camera offset positions")
        if header.text(_MAIN, "Camera Offset").upper() == "ON":
            raise header.refuse("a scan stitched from camera offset positions")
        views, rows, columns = (header.count(_MAIN, f"Number Of {what}") for what in ("Files", "Rows", "Columns"))
        origin, detector = (header.positive(_MAIN, f"{what} to Source (mm)") for what in ("Object", "Camera"))
        step = header.positive(_MAIN, "Rotation Step (deg)")
        step *= -1 if header.text(_MAIN, "Rotation Direction").upper() == "CW" else 1
        width = header.positive(_MAIN, "Image Pixel Size (um)") / 1000 * detector / origin
        ratio = header.positive("System", "Camera X/Y Ratio", header.positive("System", "CameraXYRatio", 1))
        geometry = {
            "kind": "cone",
            "source_origin": origin,
            "source_detector": detector,
            "angles": {"count": views, "start": 0.0, "stop": round(views * step, 9)},
            "detector": {
                "shape": [rows, columns],
                "pixel_size": [width / ratio, width],
                "center": [header.number(_MAIN, "Optical Axis (line)", (rows - 1) / 2), (columns - 1) / 2],
            },
        }
        notes = [UNCHECKED, CENTER_HINT]
        if ratio != 1:
            notes.append(f"Camera X/Y Ratio={ratio:g} is taken for a pixel's width over its height.")
        if roll := header.number(_MAIN, "Image Rotation", 0):
            notes.append(f"Image Rotation={roll:g} is not applied, as its sign is not known. The roll is measured.")
        position = re.fullmatch(r"(-?\d+(?:[.,]\d+)?) *mm", header.text(_MAIN, "Scanning position"), re.IGNORECASE)
        prefix = header.text(_MAIN, "Filename Prefix", header.path.stem)
        return HeaderFacts(
            shape=(views, rows, columns),
            geometry=geometry,
            prefix=prefix,
            may_count_one_more=True,
            air_level=header.number(_MAIN, "Reference Intensity", 0),
            parts=max(1, int(header.number(_MAIN, "Number of connected scans", 1))),
            height=float(position[1].replace(",", ".")) if position else None,
            assumptions=notes,
        )
