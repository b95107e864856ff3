"""What the scanners' INI-like headers share."""

import math
import re
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar

from lfbp_core import Angles, LfbpError, Scan, ScanReader
from lfbp_core.geometry.array_shapes import check_scan_shape
from lfbp_core.support.schema import validate
from lfbp_core.support.text import read_text
from lfbp_deploy.formats.readers.folders import open_views
from lfbp_deploy.formats.readers.listing import list_views, visible

UNCHECKED = "The direction of rotation follows other programs' readers. No real scan has confirmed it."
CENTER_HINT = "The header's axis position is only a hint, which is checked against the views."
LEAST_TILT = 1.0  # degrees; less is the alignment of an upright axis
_COPY = re.compile(r"_rec(on)?([ _-]?\d+)?$", re.IGNORECASE)


def only_one_part(parts: int) -> str:
    return f"This is one part of a multi-scan of {parts}. To join them, give them all, or their folder."


def _plain(name: str) -> str:
    return re.sub(r"\s+", "", name).lower().replace("\u00b5", "u").replace("\u03bc", "u")


class Header:
    """An INI-like file, by section and key in any letter case and spacing. Keys before any section are in "".

    Each getter raises an `LfbpError` that names the key. configparser stumbles over `%`, XML and repeated keys.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[tuple[str, str], list[str]] = {}
        section = ""
        for line in map(str.strip, read_text(path).split("\n")):
            if match := re.match(r"\[([^\]]*)\]", line):
                section = _plain(match[1])
            elif "=" in line and line[0] not in ";#":
                key, _, value = line.partition("=")
                self._values.setdefault((section, _plain(key)), []).append(value.strip().strip("\"'"))

    def text(self, section: str, key: str, default: str = "") -> str:
        values = self._values.get((_plain(section), _plain(key)), [""])
        if len(set(values)) > 1:
            raise LfbpError(f"{self.path}: [{section}] {key} is given twice, as '{values[0]}' and '{values[-1]}'.")
        return values[0] or default

    def number(self, section: str, key: str, default: float | None = None) -> float:
        text = self.text(section, key)
        if not text and default is None:
            raise LfbpError(f"{self.path}: [{section}] {key} is missing.")
        try:
            # Windows writes a decimal comma in much of the world. No header groups its thousands.
            value = float(re.sub(r"\s+[;#].*", "", text).replace(",", ".") or str(default))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise LfbpError(f"{self.path}: [{section}] {key} should be a number, but is '{text[:60]}'.")
        return value

    def positive(self, section: str, key: str, default: float | None = None) -> float:
        if (value := self.number(section, key, default)) <= 0:
            raise LfbpError(f"{self.path}: [{section}] {key} should be above 0, but is {value:g}.")
        return value

    def count(self, section: str, key: str) -> int:
        if (value := self.positive(section, key)) % 1:
            raise LfbpError(f"{self.path}: [{section}] {key} should be a whole number, but is {value:g}.")
        return int(value)

    def refuse(self, mode: str) -> LfbpError:
        """The error for a scan of a `mode`, such as "a helical scan", that cannot be reconstructed."""
        return LfbpError(f"{self.path} describes {mode}, which lfbp cannot reconstruct.")


@dataclass(frozen=True, kw_only=True)
class HeaderFacts:
    """What a header says of its scan. The other fields are those of `Scan`.

    prefix: the views' name before their number. With none, they are the folder's longest series of images.
    folder: where the images are, if not beside the header.
    may_count_one_more: the header's count of views may include a file that is not one.
    """

    shape: tuple[int, int, int]
    geometry: Mapping[str, Any]
    prefix: str = ""
    folder: Path | None = None
    may_count_one_more: bool = False
    unit: str | None = "mm"
    air_level: float | None = None
    parts: int = 1
    height: float | None = None
    assumptions: Sequence[str] = ()
    doubts: Sequence[str] = ()
    hints: Collection[str] = ("detector.center",)
    files: Sequence[Path] = ()


class HeaderReader(ScanReader):
    """Opens a header, or the folder that it lies in, with the images beside it.

    Set `name` and the header's `suffixes`, in lower case, and write `understand`.
    """

    priority = 5
    suffixes: ClassVar[tuple[str, ...]]

    @abstractmethod
    def understand(self, header: Header) -> HeaderFacts:
        """What the header states. Raise `LfbpError` to refuse the scan."""

    def is_header(self, path: Path) -> bool:
        """Override this where the suffix alone does not tell."""
        return path.suffix.lower() in self.suffixes and path.is_file()

    def accepts(self, path: Path) -> bool:
        return bool(headers_at(path, self))

    def open(self, path: Path) -> Scan:
        headers = headers_at(path, self)
        if len(headers) > 1:
            raise LfbpError(
                f"{path} holds both {headers[0].name} and {headers[1].name}. Give one of them as the scan."
            )
        stated = self.understand(Header(headers[0]))
        notes = list(stated.assumptions)
        if stated.parts > 1:
            notes.append(only_one_part(stated.parts))
        views = stated.shape[0]
        air = stated.air_level if (stated.air_level or 0) > 0 else None
        said: dict[str, Any] = {
            "geometry": stated.geometry,
            "unit": stated.unit,
            "air_level": air,
            "parts": stated.parts,
            "height": stated.height,
            "assumptions": notes,
            "doubts": stated.doubts,
            "hints": stated.hints,
            "files": (headers[0], *stated.files),
        }
        listing = list_views(stated.folder or headers[0].parent, stated.prefix)
        if not listing.views:
            return Scan(shape=stated.shape, read_view=None, **said)
        if len(listing.views) == views + 1:
            listing.notes.append(f"{listing.views.pop().name} is left out: it follows the header's {views} views.")
        elif len(listing.views) == views - 1 and stated.may_count_one_more and not listing.gap:
            listing.notes.append(f"The header counts {views} files, of which {views - 1} are views.")
            degrees = validate(Angles, stated.geometry["angles"], str(headers[0])).degrees()
            said |= {"geometry": {**stated.geometry, "angles": degrees[:-1].tolist()}, "may_grow": True}
        images = open_views(listing)
        check_scan_shape((views, *images.shape[1:]), stated.shape, headers[0].name)
        said |= {
            "assumptions": [*notes, *images.assumptions],
            "doubts": [*stated.doubts, *images.doubts],
            "files": (*said["files"], *images.files),
        }
        return replace(images, **said)


def headers_at(path: Path, reader: HeaderReader) -> list[Path]:
    headers = [found for found in (visible(path) if path.is_dir() else [path]) if reader.is_header(found)]
    # A maker's reconstruction leaves a copy of the header beside the original.
    return [header for header in headers if not _COPY.search(header.stem)] or headers
