"""What a folder holds, in the operator's terms."""

import os
import re
from collections import Counter
from contextlib import suppress
from itertools import count, islice
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError
from lfbp_core.formats.finding import find_reader
from lfbp_core.model.manifest import MANIFEST
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.formats.readers.folders import STACK_SUFFIXES, has_pages
from lfbp_deploy.formats.readers.images import SUFFIXES
from lfbp_deploy.formats.readers.listing import visible
from lfbp_deploy.formats.readers.numbering import pattern_of
from lfbp_deploy.formats.readers.own_outputs import is_ours
from lfbp_deploy.formats.readers.raw import RAW_SUFFIXES
from lfbp_deploy.formats.volumes.sidecar import SIDECAR
from lfbp_deploy.formats.volumes.stored import is_volume

_SERIES, _NAMES_LOOKED_AT, _MOST_ENTRIES = 8, 64, 2000


def _is_view(path: Path) -> bool:
    with suppress(LfbpError):
        return not (is_ours(path) or (path.suffix.lower() in STACK_SUFFIXES and has_pages(path)))
    return True


def _series_among(folder: Path, names: list[str]) -> set[str]:
    """The names of numbered views. The watcher's numbered volumes are none, and nor are numbered scans."""
    images = [name for name in names if Path(name).suffix.lower() in (*SUFFIXES, *RAW_SUFFIXES)]
    sizes = Counter(map(pattern_of, images))
    examples = {pattern_of(name): name for name in images}
    series = {key for key, size in sizes.items() if size >= _SERIES and _is_view(folder / examples[key])}
    return {name for name in images if pattern_of(name) in series}


def _kind_of(path: Path) -> str:
    with suppress(OSError):
        if (path / MANIFEST).is_file():
            return "model"
        if is_volume(path):
            return "volume"
        if path.is_dir():
            with os.scandir(path) as entries:
                return (
                    "scan"
                    if _series_among(path, [each.name for each in islice(entries, _NAMES_LOOKED_AT)])
                    else "folder"
                )
        if path.suffix.lower() in (".yaml", ".yml"):
            return "yaml"
        return "scan" if path.suffix.lower() != ".png" and find_reader(path) else "file"
    return "file"


def _natural(path: Path) -> list[Any]:
    return [
        not path.is_dir(),
        *(int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]{1,9})", path.name.lower()))),
    ]


def listing(folders: Folders, name: str | None) -> dict[str, Any]:
    """With no `name`, it lists the folders that were given, or what the only one holds."""
    folder = folders.inside(name) if name else None if folders.roots[1:] else folders.roots[0]
    if folder is None:
        entries = [
            {"name": str(root), "path": str(root), "kind": "folder", "is_folder": True} for root in folders.roots
        ]
        return {"folder": None, "parent": None, "entries": entries, "views": 0, "more": 0}
    folder = next(each for each in (folder, *folder.parents) if each.is_dir())
    paths = [path for path in visible(folders.inside(folder)) if not path.name.endswith((SIDECAR, ".preview.png"))]
    views = _series_among(folder, [path.name for path in paths])
    entries = []
    paths = sorted((path for path in paths if path.name not in views), key=_natural)
    for path in paths[:_MOST_ENTRIES]:
        with suppress(LfbpError):  # a link that leads out
            kind = _kind_of(folders.inside(path))
            entries.append({"name": path.name, "path": str(path), "kind": kind, "is_folder": path.is_dir()})
    parent = str(folder.parent) if folder not in folders.roots else "" if folders.roots[1:] else None
    more = len(paths[_MOST_ENTRIES:])
    return {"folder": str(folder), "parent": parent, "entries": entries, "views": len(views), "more": more}


def free_name(folders: Folders, scan: Path, suffix: str, ending: str) -> Path:
    """A name beside the scan that nothing has yet."""
    folder = scan if scan in folders.roots else scan.parent
    stem = scan.name if scan.is_dir() else scan.stem
    first = f"{stem.replace('.', '_')}-{suffix}"
    names = (first if number == 1 else f"{first}-{number}" for number in count(1))
    return next(path for name in names if not (path := folder / (name + ending)).exists())
