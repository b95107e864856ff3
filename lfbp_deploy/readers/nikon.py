"""Nikon `.xtekct`, with its `.ang` list of angles."""

import re
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.text import read_numbers
from lfbp_deploy.readers.headers import CENTER_HINT, UNCHECKED, Header, HeaderFacts, HeaderReader
from lfbp_deploy.readers.listing import visible

_MAIN, _HELICAL = "XTekCT", ".xtekhelixct"
_LEAST_TILT = 1.0  # degrees; less is the alignment of an upright axis
_DEGREES = r"([-+]?\d+(?:\.\d+)?)"
_TILT_IN_NAME = re.compile(rf"{_DEGREES}[ _]*(?:deg\w*?)?[ _]*tilt|tilt[ _=]*{_DEGREES}", re.IGNORECASE)


def _angle_lists(header: Header) -> list[Path]:
    return [path for path in visible(header.path.parent) if path.suffix.lower() == ".ang"]


def _angles(header: Header, views: int, notes: list[str]) -> Any:
    """Negated, as CIL and TIGRE both do."""
    start, step = header.number(_MAIN, "InitialAngle", 0), header.number(_MAIN, "AngularStep")
    lists = _angle_lists(header)
    own = [
        path
        for path in lists
        if path.stem.lower() in (header.path.stem.lower(), header.text(_MAIN, "Name").lower())
    ]
    if not own and len(lists) != 1:
        return {"count": views, "start": 0.0 - start, "stop": -(start + views * step)}
    path = (own or lists)[0]
    listed = read_numbers(path, 1)[:, 0]
    if len(listed) not in (views, views + 1):
        raise LfbpError(f"{path} lists {len(listed)} angles, but {header.path.name} has {views} projections.")
    notes.append(f"The angles are the first {views} in {path.name}, counted from InitialAngle.")
    return (0.0 - (start + listed[:views] - listed[0])).tolist()


class NikonReader(HeaderReader):
    name = "nikon"
    suffixes = (".xtekct", _HELICAL)

    def understand(self, header: Header) -> HeaderFacts:
        if header.path.suffix.lower() == _HELICAL:
            raise header.refuse("a helical scan")
        if (unit := header.text(_MAIN, "Units", "mm")).lower() != "mm":
            raise header.refuse(f"lengths in '{unit}' rather than mm")
        views = header.count(_MAIN, "Projections")
        rows, columns = (header.count(_MAIN, f"DetectorPixels{axis}") for axis in "YX")
        pitch = [header.positive(_MAIN, f"DetectorPixelSize{axis}") for axis in "YX"]
        origin, detector = header.positive(_MAIN, "SrcToObject"), header.positive(_MAIN, "SrcToDetector")
        notes = [UNCHECKED, CENTER_HINT]
        geometry: dict[str, Any] = {
            "kind": "cone",
            "source_origin": origin,
            "source_detector": detector,
            "angles": _angles(header, views, notes),
            "detector": {"shape": [rows, columns], "pixel_size": pitch},
        }
        axis = sum(header.number(_MAIN, f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom")) / 2
        axis += header.number(_MAIN, "ObjectOffsetX", 0)
        down, across = (header.number(_MAIN, f"DetectorOffset{name}", 0) for name in "YX")
        if axis or down or across:
            shift = (axis * detector / origin - across) / pitch[1]
            geometry["detector"]["center"] = [(rows - 1) / 2 - down / pitch[0], (columns - 1) / 2 + shift]
        if roll := header.number(_MAIN, "ObjectRoll", 0):
            notes.append(f"ObjectRoll={roll:g} is not applied: --center auto measures the roll.")

        name, tilt, source = header.text(_MAIN, "Name"), header.number(_MAIN, "ObjectTilt", 0), "ObjectTilt"
        if 0 < abs(tilt) < _LEAST_TILT:
            notes.append(f"ObjectTilt={tilt:g} is taken for a slight misalignment, and is not applied.")
            tilt = 0
        if not tilt and (match := _TILT_IN_NAME.search(name)):
            tilt, source = float(match[1] or match[2]), f"the scan's name, '{name}'"
        if tilt:
            geometry |= {"kind": "laminography", "tilt": tilt}
            notes.append(f"The tilt of {tilt:g} degrees comes from {source}. Check it with `lfbp sweep --tilt`.")
        else:
            notes.append(
                "The header has no tilt. For laminography, add --set kind=laminography --set tilt=DEGREES."
            )
        return HeaderFacts(
            shape=(views, rows, columns),
            geometry=geometry,
            prefix=name or header.path.stem,
            air_level=header.number(_MAIN, "WhiteLevel", 0),
            assumptions=notes,
            files=_angle_lists(header),
        )
