"""Tells the views in a folder from flats, darks and stray files, and puts them in order."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from os import PathLike
from pathlib import Path

from lfbp_core import LfbpError
from lfbp_deploy.readers.images import SUFFIXES

_WORDS = {
    "flat": r"flat|bright|white|gain|open.?beam|ob|ff|ref|io|i0",
    "dark": r"dark|df|di|dc",
}


@dataclass
class ViewListing:
    """A folder's images by their role, with the views in order. `notes` tells the user what was assumed."""

    views: list[Path] = field(default_factory=list)
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def visible(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not name.startswith(".")]  # noqa: PTH208
    except OSError as error:
        raise LfbpError(f"Cannot read the folder {folder}: {error.strerror}.") from error


def _images(folder: Path) -> list[Path]:
    return [path for path in visible(folder) if path.suffix.lower() in SUFFIXES]


def _role(name: str, views_name: str = "") -> str | None:
    """The role "dark" or "flat", if `name` says so more often than the views' own name does."""

    def mentions(text: str, role: str) -> int:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()
        return len(re.findall(rf"(?<![a-z])({_WORDS[role]})(field|image|frame)?s?(?![a-z])", spaced))

    return next((role for role in ("dark", "flat") if mentions(name, role) > mentions(views_name, role)), None)


def _in_order(files: list[Path], notes: list[str]) -> list[Path]:
    columns = zip(*([int(run) for run in re.findall(r"\d+", path.stem)] for path in files), strict=True)
    counters = [column for column in columns if len(set(column)) > 1]
    if len(files) == 1:
        return files
    # Of several numbers in a name, the view's is the one that counts up without repeats.
    counters.sort(key=lambda column: (-len(set(column)), max(column) - min(column)))
    numbered = sorted(zip(counters[0] if counters else [0] * len(files), files, strict=True))
    steps = [after[0] - before[0] for before, after in pairwise(numbered)]
    usual = min(Counter(steps).most_common(), key=lambda item: (-item[1], item[0]))[0]
    for ((before, first), (after, second)), step in zip(pairwise(numbered), steps, strict=True):
        if step == 0:
            raise LfbpError(f"{first} and {second.name} have the same number. Remove one, or rename the views.")
        if step != usual:
            lost = f"{before + usual}" if step == 2 * usual else f"{before + usual} to {after - usual}"
            cause = f"a gap: number {lost} is missing" if step > usual else "an uneven step"
            raise LfbpError(f"The views in {first.parent} have {cause} between {first.name} and {second.name}.")
    if usual != 1:
        notes.append(f"The views are numbered in steps of {usual}; none is taken to be missing.")
    return [path for _, path in numbered]


def _choose_series(series: list[list[Path]], prefix: str, folder: Path) -> list[Path]:
    numbered = sorted((files for files in series if re.search(r"\d", files[0].stem)), key=len, reverse=True)
    if prefix:
        own = re.compile(re.escape(prefix) + r"[_ -]?\d+", re.IGNORECASE)
        for files in numbered:
            if named := [path for path in files if own.fullmatch(path.stem)]:
                return named
    plain = [files for files in numbered if len(files) > 2 and not _role(files[0].stem)]
    candidates = plain or [files for files in numbered if len(files) > 2] or numbered
    if len(candidates) > 1 and 2 * len(candidates[1]) > len(candidates[0]) > 2:
        first, second = (f"{len(files)} like {files[0].name}" for files in candidates[:2])
        raise LfbpError(f"{folder} holds two series of images: {first} and {second}. Move one elsewhere.")
    return candidates[0] if candidates else []


def list_views(folder: str | PathLike[str], prefix: str = "") -> ViewListing:
    """The TIFF and PNG images of `folder`, or of its only subfolder of views. `prefix` is the views' name."""
    listing, folder = ViewListing(), Path(folder)
    files = _images(folder)
    subfolders = [path for path in visible(folder) if path.suffix.lower() not in SUFFIXES and path.is_dir()]
    for subfolder in subfolders:
        if role := _role(subfolder.name):
            (listing.flats if role == "flat" else listing.darks).extend(_images(subfolder))
    if not prefix and sum(not _role(path.stem) for path in files) < 3:
        others = [images for path in subfolders if not _role(path.name) and len(images := _images(path)) > 2]
        files += others[0] if len(others) == 1 else []

    series = defaultdict(list)
    for path in files:
        series[path.parent, re.sub(r"\d+", "/", path.stem.lower()), path.suffix.lower()[:4]].append(path)
    views = _choose_series(list(series.values()), prefix, folder)
    listing.views = _in_order(views, listing.notes) if views else []
    strays: list[Path] = []
    for path in sorted(set(files) - set(views)):
        role = _role(path.stem, views[0].stem if views else "")
        {"flat": listing.flats, "dark": listing.darks, None: strays}[role].append(path)
    for kind, paths in (("flats", listing.flats), ("darks", listing.darks), ("not part of the scan", strays)):
        if paths:
            more = f" and {len(paths) - 3} more" if len(paths) > 3 else ""
            listing.notes.append(f"Taken as {kind}: {', '.join(path.name for path in paths[:3])}{more}.")
    return listing
