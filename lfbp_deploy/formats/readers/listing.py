"""Tells the views in a folder from flats, darks and stray files, and puts them in order."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import chain, pairwise
from os import PathLike
from pathlib import Path

from lfbp_core import LfbpError
from lfbp_core.support.messages import Finding
from lfbp_deploy.formats.readers.images import SUFFIXES
from lfbp_deploy.formats.readers.numbering import pattern_of, view_numbers
from lfbp_deploy.formats.readers.own_outputs import is_ours

_FEW = 8
_STRAY_SHARE = 20
_WORDS = {
    "flat": r"flat|bright|white|gain|open.?beam|ob|ff|ref|io|i0",
    "dark": r"dark|df|di|dc",
}


@dataclass
class ViewListing:
    """A folder's images by their role, with the views in order. `notes`, `gap` and `doubts` go to its `Scan`."""

    views: list[Path] = field(default_factory=list)
    flats: list[Path] = field(default_factory=list)
    darks: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    gap: str = ""
    doubts: list[str] = field(default_factory=list)


def visible(folder: Path) -> list[Path]:
    try:
        return [folder / name for name in sorted(os.listdir(folder)) if not name.startswith(".")]  # noqa: PTH208
    except OSError as error:
        raise LfbpError(f"Cannot read the folder {folder}: {error.strerror}.") from error


def _images(folder: Path, suffixes: Collection[str]) -> list[Path]:
    return [path for path in visible(folder) if path.suffix.lower() in suffixes]


def words_of(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()


def role_of(name: str, views_name: str = "") -> str | None:
    """The role "dark" or "flat", if `name` says so more often than the views' own name does."""

    def mentions(text: str, role: str) -> int:
        return len(re.findall(rf"(?<![a-z])({_WORDS[role]})(field|image|frame)?s?(?![a-z])", words_of(text)))

    return next((role for role in ("dark", "flat") if mentions(name, role) > mentions(views_name, role)), None)


def _in_order(files: list[Path], listing: ViewListing) -> list[Path]:
    if len(files) == 1:
        return files
    numbered = sorted(zip(view_numbers(files), files, strict=True))
    decimals = max(-int(number.as_tuple().exponent) for number, _ in numbered)
    steps = [after[0] - before[0] for before, after in pairwise(numbered)]
    usual = min(Counter(steps).most_common(), key=lambda item: (-item[1], item[0]))[0]
    for ((before, first), (after, second)), step in zip(pairwise(numbered), steps, strict=True):
        if step == 0:
            raise LfbpError(f"{first} and {second.name} have the same number. Remove one, or rename the views.")
        rounded = decimals and abs(step - usual) * 10**decimals <= 1 and 2 * abs(step - usual) < usual
        if step != usual and not rounded and not listing.gap:
            lost = f"{before + usual}" if step == 2 * usual else f"{before + usual} to {after - usual}"
            cause = f"a gap: number {lost} is missing" if step > usual else "an uneven step"
            listing.gap = f"The views in {first.parent} have {cause} between {first.name} and {second.name}."
    if usual != 1:
        listing.notes.append(f"The views are numbered in steps of {usual}; none is taken to be missing.")
    return [path for _, path in numbered]


def _choose_series(series: list[list[Path]], prefix: str, folder: Path) -> list[Path]:
    numbered = sorted((files for files in series if re.search(r"\d", files[0].stem)), key=len, reverse=True)
    if prefix:
        own = re.compile(re.escape(prefix) + r"[_ -]?\d+", re.IGNORECASE)
        for files in numbered:
            if named := [path for path in files if own.fullmatch(path.stem)]:
                return named
    plain = [files for files in numbered if len(files) > 2 and not role_of(files[0].stem)]
    candidates = plain or [files for files in numbered if len(files) > 2] or numbered
    if len(candidates) > 1 and 2 * len(candidates[1]) > len(candidates[0]) > 2:
        first, second = (f"{len(files)} like {files[0].name}" for files in candidates[:2])
        raise LfbpError(f"{folder} holds two series of images: {first} and {second}. Move one elsewhere.")
    return candidates[0] if candidates else []


def _without_ours(series: list[Path]) -> list[Path]:
    """`series` without lfbp's own outputs.

    Opening every view would be slow, so in a long series only the two ends are checked.
    """
    looked_at = (
        series if len(series) <= _FEW else [series[0], max(series, key=lambda path: (len(path.name), path.name))]
    )
    return [path for path in series if not is_ours(path)] if any(map(is_ours, looked_at)) else series


def list_views(folder: str | PathLike[str], prefix: str = "") -> ViewListing:
    """The TIFF and PNG images of `folder`, or of its only subfolder of views. `prefix` is the views' name."""
    return list_files(Path(folder), prefix, SUFFIXES)


def _series_in(folder: Path, suffixes: Collection[str]) -> list[list[Path]]:
    series = defaultdict(list)
    for path in _images(folder, suffixes):
        series[pattern_of(path.stem), path.suffix.lower()[:4]].append(path)
    return [kept for files in series.values() if (kept := _without_ours(files))]


def list_files(folder: Path, prefix: str, suffixes: Collection[str]) -> ViewListing:
    listing = ViewListing()
    series = _series_in(folder, suffixes)
    subfolders = [path for path in visible(folder) if path.suffix.lower() not in suffixes and path.is_dir()]
    subfolders = [path for path in subfolders if not is_ours(path)]
    for subfolder in subfolders:
        if role := role_of(subfolder.name):
            (listing.flats if role == "flat" else listing.darks).extend(
                sorted(chain(*_series_in(subfolder, suffixes)))
            )
    if not prefix and sum(not role_of(path.stem) for path in chain(*series)) < 3:
        inner = (_series_in(path, suffixes) for path in subfolders if not role_of(path.name))
        others = [each for each in inner if sum(map(len, each)) > 2]
        series += others[0] if len(others) == 1 else []

    files = list(chain(*series))
    views = _choose_series(series, prefix, folder)
    listing.views = _in_order(views, listing) if views else []
    strays: list[Path] = []
    for path in sorted(set(files) - set(views)):
        role = role_of(path.stem, views[0].stem if views else "")
        {"flat": listing.flats, "dark": listing.darks, None: strays}[role].append(path)
    for kind, paths in (("flats", listing.flats), ("darks", listing.darks), ("not part of the scan", strays)):
        if paths:
            more = f" and {len(paths) - 3} more" if len(paths) > 3 else ""
            listing.notes.append(f"Taken as {kind}: {', '.join(path.name for path in paths[:3])}{more}.")
    # If no header names the views, another series of images may belong to them, as m45.tif does beside p45.tif.
    for pattern, count in Counter(pattern_of(path.stem) for path in strays).items():
        if not prefix and "/" in pattern and count > max(2, len(views) / _STRAY_SHARE):
            example = next(path.name for path in strays if pattern_of(path.stem) == pattern)
            text = (
                f"{count} images like {example} are left out. If they are views too, name them as the others are."
            )
            listing.doubts.append(Finding("images-left-out", text))
    return listing
