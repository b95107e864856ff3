"""Nikon `.xtekct`, with its `.ang` list of angles."""

import math
import re
from pathlib import Path, PureWindowsPath
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.support.messages import Finding
from lfbp_core.support.tables import read_angles
from lfbp_deploy.formats.readers.headers import (
    CENTER_HINT,
    LEAST_TILT,
    UNCHECKED,
    Header,
    HeaderFacts,
    HeaderReader,
)
from lfbp_deploy.formats.readers.listing import visible

_HELICAL = ".xtekhelixct"
_DEGREES = r"([-+]?\d+(?:\.\d+)?)"
_TILT_IN_NAME = re.compile(rf"{_DEGREES}[ _]*(?:deg\w*?)?[ _]*tilt|tilt[ _=]*{_DEGREES}", re.IGNORECASE)


def _main(header: Header) -> str:
    """The section that holds the scan's keys."""
    return "XTekHelixCT" if header.text("XTekHelixCT", "Projections") else "XTekCT"


def _angle_lists(header: Header) -> list[Path]:
    return [path for path in visible(header.path.parent) if path.suffix.lower() == ".ang"]


def _angles(header: Header, views: int, notes: list[str]) -> Any:
    """The header's angles, negated as by CIL and TIGRE."""
    start = header.number(_main(header), "InitialAngle", 0)
    step = header.number(_main(header), "AngularStep")
    lists = _angle_lists(header)
    own = [
        path
        for path in lists
        if path.stem.lower() in (header.path.stem.lower(), header.text(_main(header), "Name").lower())
    ]
    if not own and len(lists) != 1:
        return {"count": views, "start": 0.0 - start, "stop": -(start + views * step)}
    path = (own or lists)[0]
    listed = read_angles(path)
    if len(listed) not in (views, views + 1):
        raise LfbpError(f"{path} lists {len(listed)} angles, but {header.path.name} has {views} projections.")
    notes.append(f"The angles are the first {views} in {path.name}, counted from InitialAngle.")
    return (0.0 - (start + listed[:views] - listed[0])).tolist()


def _copies(header: Header) -> list[Path]:
    """CT Pro writes the axis that it finds into a copy of the header."""
    copy = header.path.with_stem(f"{header.path.stem}_recon")
    return [copy] if copy.is_file() else []


def _axis_shifts(header: Header, notes: list[str]) -> tuple[float, float]:
    """In mm, at the detector's top and at its bottom."""
    for each in (header, *map(Header, _copies(header))):
        top, bottom = (each.number(_main(header), f"CentreOfRotation{end}", 0) for end in ("Top", "Bottom"))
        if top or bottom:
            notes += [f"The axis is where {each.path.name} puts it."] if each is not header else []
            return top, bottom
    return 0.0, 0.0


def _object_offset(header: Header, notes: list[str]) -> float:
    """The axis's shift, in mm at the object. A helix may state one for its start and one for its end."""
    start, end = (header.number(_main(header), f"ObjectOffsetX{name}", 0) for name in ("Start", "End"))
    if start != end:
        stated = f"ObjectOffsetXStart={start:g} and ObjectOffsetXEnd={end:g}"
        if header.path.suffix.lower() != _HELICAL:
            raise header.refuse(f"a circular scan whose axis moves ({stated})")
        notes.append(f"The mean of {stated} places the axis. Its drift is measured, as the sign is not known.")
    return (start + end) / 2 or header.number(_main(header), "ObjectOffsetX", 0)


def _image_folder(header: Header) -> Path | None:
    """The name may be a whole path on the scanner's own disk, of which only the end has come along."""
    parts = PureWindowsPath(header.text(_main(header), "InputFolderName")).parts
    tails = (header.path.parent.joinpath(*parts[first:]) for first in range(len(parts)))
    return next((folder for folder in tails if folder.is_dir()), None)


class NikonReader(HeaderReader):
    name = "nikon"
    suffixes = (".xtekct", _HELICAL)

    def understand(self, header: Header) -> HeaderFacts:
        if (unit := header.text(_main(header), "Units", "mm")).lower() != "mm":
            raise header.refuse(f"lengths in '{unit}' rather than mm")
        views = header.count(_main(header), "Projections")
        rows, columns = (header.count(_main(header), f"DetectorPixels{axis}") for axis in "YX")
        pitch = [header.positive(_main(header), f"DetectorPixelSize{axis}") for axis in "YX"]
        origin, detector = (
            header.positive(_main(header), "SrcToObject"),
            header.positive(_main(header), "SrcToDetector"),
        )
        notes = [UNCHECKED, CENTER_HINT]
        geometry: dict[str, Any] = {
            "kind": "cone",
            "source_origin": origin,
            "source_detector": detector,
            "angles": _angles(header, views, notes),
            "detector": {"shape": [rows, columns], "pixel_size": pitch, "mirror": "columns"},
        }
        top, bottom = _axis_shifts(header, notes)
        axis = (top + bottom) / 2 + _object_offset(header, notes) * detector / origin
        up, across = (header.number(_main(header), f"DetectorOffset{name}", 0) for name in "YX")
        if axis or up or across:
            center = [(rows - 1) / 2 + up / pitch[0], (columns - 1) / 2 + (axis - across) / pitch[1]]
            geometry["detector"]["center"] = center
        leaning = math.degrees(math.atan2(bottom - top, rows * pitch[0]))
        roll = header.number(_main(header), "ObjectRoll", 0) or leaning
        if roll and rows > 1:
            geometry["detector"]["roll"] = round(roll, 6)

        name = header.text(_main(header), "Name")
        tilt = header.number(_main(header), "ObjectTilt", 0)
        doubts = []
        if 0 < abs(tilt) < LEAST_TILT:
            notes.append(f"ObjectTilt={tilt:g} is taken for a slight misalignment, and is not applied.")
            tilt = 0
        if header.path.suffix.lower() == _HELICAL:
            if tilt or not (feed := header.number(_main(header), "Pitch", 0)):
                raise header.refuse(f"a helical scan with {'a tilted axis' if tilt else 'no Pitch'}")
            geometry |= {"kind": "helical", "feed": feed}
            notes.append(f"Pitch={feed:g} is taken for the feed, in mm a turn. No real scan has confirmed that.")
        elif tilt:
            geometry |= {"kind": "laminography", "tilt": -tilt}
            notes.append(f"ObjectTilt={tilt:g} gives tilt={-tilt:g}. Check it with `lfbp sweep`.")
        elif match := _TILT_IN_NAME.search(name):
            text = (
                f"The scan's name, '{name}', speaks of a tilt, but its header has none. If the axis was tilted, it "
                f"needs --set kind=laminography --set tilt={match[1] or match[2]}, or the opposite sign."
            )
            doubts.append(Finding("tilt-only-in-name", text))
        else:
            notes.append(
                "The header has no tilt. For laminography, add --set kind=laminography --set tilt=DEGREES."
            )
        return HeaderFacts(
            shape=(views, rows, columns),
            geometry=geometry,
            prefix=header.text(_main(header), "InputName", name or header.path.stem),
            folder=_image_folder(header),
            doubts=doubts,
            # With `kind` a hint, a model of a tilted scan keeps its tilt.
            hints=("detector.center", "detector.roll", *(["kind"] if doubts else [])),
            air_level=header.number(_main(header), "WhiteLevel", 0),
            assumptions=notes,
            files=[*_angle_lists(header), *_copies(header)],
        )
