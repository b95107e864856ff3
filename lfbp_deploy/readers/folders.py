"""A folder with one image per view."""

from functools import lru_cache
from pathlib import Path

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.support.arrays import Array
from lfbp_deploy.readers.images import check_view_shape, decoding, mean_frame, read_image
from lfbp_deploy.readers.listing import ViewListing, list_views


@lru_cache(maxsize=2)
def _mean_of(files: tuple[tuple[Path, int, int], ...], shape: tuple[int, ...]) -> Array | None:
    return mean_frame(((read_image(path), str(path)) for path, _, _ in files), shape)


def _mean(paths: list[Path], shape: tuple[int, ...]) -> Array | None:
    """Remembered by size and time, since a folder that is being followed is opened again and again."""
    with decoding(paths[0].parent if paths else Path()):
        return _mean_of(tuple((path, (status := path.stat()).st_size, status.st_mtime_ns) for path in paths), shape)


def open_views(listing: ViewListing) -> Scan:
    """The scan in a listing's TIFF or PNG images. It has no geometry yet, and names its files, so it may grow."""
    if not listing.views:
        raise LfbpError("The listing holds no views.")
    paths = tuple(listing.views)
    rows, columns = shape = read_image(paths[0]).shape
    return Scan(
        shape=(len(paths), rows, columns),
        read_view=lambda view: check_view_shape(read_image(paths[view]), shape, str(paths[view])),
        flat=_mean(listing.flats, shape),
        dark=_mean(listing.darks, shape),
        assumptions=listing.notes,
        files=(*listing.flats, *listing.darks),
        view_files=paths,
    )


class FolderReader(ScanReader):
    name = "folder"
    priority = 0

    def accepts(self, path: Path) -> bool:
        return path.is_dir()

    def open(self, path: Path) -> Scan:
        listing = list_views(path)
        if not listing.views:
            raise LfbpError(f"{path} holds no numbered TIFF or PNG images, and no scanner's header.")
        return open_views(listing)
