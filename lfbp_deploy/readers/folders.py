"""A folder with one image per view."""

from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from lfbp_core import LfbpError, Scan, ScanReader
from lfbp_core.support.arrays import Array
from lfbp_deploy.readers.images import check_view_shape, decoding, mean_frame, read_image
from lfbp_deploy.readers.listing import Listing, list_images


@dataclass(frozen=True)
class ViewFiles:
    """A `Scan.read_view` that shows its files, so that a growing folder can be followed."""

    paths: tuple[Path, ...]
    shape: tuple[int, ...]
    calibration: tuple[Path, ...]

    @property
    def inputs(self) -> tuple[Path, ...]:
        return self.paths + self.calibration

    def __call__(self, view: int) -> Array:
        return check_view_shape(read_image(self.paths[view]), self.shape, str(self.paths[view]))


@lru_cache(maxsize=2)
def _mean_of(files: tuple[tuple[Path, int, int], ...], shape: tuple[int, ...]) -> Array | None:
    return mean_frame(((read_image(path), str(path)) for path, _, _ in files), shape)


def _mean(paths: list[Path], shape: tuple[int, ...]) -> Array | None:
    """Remembered by size and time, since a folder that is being followed is opened again and again."""
    with decoding(paths[0].parent if paths else Path()):
        return _mean_of(tuple((path, (status := path.stat()).st_size, status.st_mtime_ns) for path in paths), shape)


def scan_of(listing: Listing) -> Scan:
    rows, columns = shape = read_image(listing.views[0]).shape
    flat, dark = _mean(listing.flats, shape), _mean(listing.darks, shape)
    views = ViewFiles(tuple(listing.views), shape, (*listing.flats, *listing.darks))
    return Scan(
        shape=(len(views.paths), rows, columns),
        read_view=views,
        flat=flat,
        dark=dark,
        assumptions=listing.notes,
    )


class FolderReader(ScanReader):
    name = "folder"
    priority = 0

    def accepts(self, path: Path) -> bool:
        return path.is_dir()

    def open(self, path: Path) -> Scan:
        listing = list_images(path)
        if not listing.views:
            raise LfbpError(f"{path} holds no numbered TIFF or PNG images, and no scanner's header.")
        return scan_of(listing)
