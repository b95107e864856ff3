"""A folder with one image per view, or with one file of them all."""

import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.formats.finding import read_scan
from lfbp_core.support.arrays import Array
from lfbp_deploy.formats.readers.frames import KEEP_ODD_FRAMES, Frame, calibration
from lfbp_deploy.formats.readers.images import check_view_shape, decoding, locate_pixels, read_image
from lfbp_deploy.formats.readers.listing import ViewListing, list_views, role_of, visible, words_of
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE, is_ours
from lfbp_deploy.formats.readers.rows import ALL_ROWS, StoredPixels

STACK_SUFFIXES = (".tif", ".tiff", ".npy", ".h5", ".hdf5", ".hdf", ".nx", ".nxs", ".txrm")
_LATER = re.compile(r"(?<![a-z])(after|post|end|last|final|nach(her)?)(?![a-z])")
_Read = Callable[[Path], Array]
_Locate = Callable[[Path], StoredPixels | None]
_Stamped = tuple[tuple[Path, int, int], ...]


def _stamped(paths: list[Path]) -> _Stamped:
    with decoding(paths[0].parent if paths else Path()):
        return tuple((path, (status := path.stat()).st_size, status.st_mtime_ns) for path in paths)


@lru_cache(maxsize=1)
def _calibration(
    before: _Stamped, after: _Stamped, darks: _Stamped, shape: tuple[int, ...], read: _Read, keeps_odd: bool
) -> dict[str, Any]:
    """The flats and darks.

    They are cached by file size and time, since `lfbp watch` opens a growing folder many times.
    """

    def frames(files: _Stamped) -> list[Frame]:
        return [(partial(read, path), str(path)) for path, _, _ in files]

    return calibration({0: frames(before), 1: frames(after)}, frames(darks), shape)


def _view_reader(
    paths: Sequence[Path], shape: tuple[int, ...], read: _Read, locate: _Locate
) -> Callable[[int], Array]:
    def read_view(view: int, rows: slice = ALL_ROWS) -> Array:
        path = paths[view]
        if rows != ALL_ROWS and (pixels := locate(path)) and pixels.shape == shape:
            with decoding(path):
                return pixels.read(rows)
        return check_view_shape(read(path), shape, str(path))[rows]

    return read_view if locate(paths[0]) else lambda view: read_view(view)


def open_listing(listing: ViewListing, read: _Read, locate: _Locate) -> Scan:
    if not listing.views:
        raise LfbpError("The listing holds no views.")
    paths = tuple(listing.views)
    rows, columns = shape = read(paths[0]).shape
    usual = len(_LATER.findall(words_of(f"{paths[0].parent.name} {paths[0].stem}")))
    after = [
        path for path in listing.flats if len(_LATER.findall(words_of(f"{path.parent.name} {path.stem}"))) > usual
    ]
    before = [path for path in listing.flats if path not in after]
    frames = _calibration(*map(_stamped, (before, after, listing.darks)), shape, read, KEEP_ODD_FRAMES.get())
    flat = frames["flat"]
    if isinstance(flat, dict):
        flat = {place * len(paths) - 0.5: each for place, each in flat.items()}
    return Scan(
        shape=(len(paths), rows, columns),
        read_view=_view_reader(paths, shape, read, cache(locate)),
        flat=flat,
        dark=frames["dark"],
        assumptions=listing.notes,
        doubts=[*listing.doubts, *frames["doubts"]],
        gap=listing.gap,
        files=(*listing.flats, *listing.darks),
        view_files=paths,
    )


def open_views(listing: ViewListing) -> Scan:
    """The scan in a listing's TIFF or PNG images. It has no geometry yet, and names its files, so it may grow."""
    return open_listing(listing, read_image, locate_pixels)


def stacks_in(folder: Path) -> list[Path]:
    """The files that may each hold a whole scan."""
    files = [path for path in visible(folder) if path.suffix.lower() in STACK_SUFFIXES and not role_of(path.stem)]
    return [
        path for path in files if not is_ours(path) and not path.with_name(f"{path.name}.{PROVENANCE}").exists()
    ]


def has_pages(path: Path) -> bool:
    with closing(read_scan(path)) as scan:
        return scan.shape[0] > 2 and scan.shape[1] > 1


class FolderReader(ScanReader):
    name = "folder"
    priority = 0

    def accepts(self, path: Path) -> bool:
        return path.is_dir()

    def open(self, path: Path) -> Scan:
        listing = list_views(path)
        is_series = len(listing.views) > 2 and not role_of(listing.views[0].stem)
        stacks = (
            [] if is_series else [each for each in stacks_in(path) if each not in listing.views or has_pages(each)]
        )
        if stacks[1:] and not listing.views:
            names = ", ".join(each.name for each in stacks[:4])
            raise LfbpError(f"{path} holds several files that could be the scan: {names}. Give the right one.")
        if len(stacks) == 1 and (not listing.views or has_pages(stacks[0])):
            scan = read_scan(stacks[0])
            return replace(
                scan,
                files=(*stacks, *scan.files),
                assumptions=[f"The views are in {stacks[0].name}.", *scan.assumptions],
            )
        if not listing.views:
            raise LfbpError(
                f"{path} holds no numbered TIFF or PNG images, no stack of views and no scanner's header. "
                "For raw views, add --raw."
            )
        return open_views(listing)
