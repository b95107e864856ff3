"""Single TIFF and PNG images."""

import logging
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from lfbp_core import LfbpError
from lfbp_core.support.arrays import Array
from lfbp_core.support.errors import dimensions
from lfbp_core.support.limits import check_scan_size
from lfbp_deploy.formats.readers.rows import StoredPixels
from lfbp_deploy.formats.readers.tiff import pixels_of

SUFFIXES = (".tif", ".tiff", ".png")
logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # we raise one error of our own instead


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """File libraries fail in many ways on a damaged file. All of them mean the same to the user."""
    try:
        yield
    except (LfbpError, MemoryError):
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise LfbpError(f"Cannot read {path}: {error.strerror or error}.") from error
    except Exception as error:
        raise LfbpError(f"{path} is truncated or damaged ({error}).") from error


def grey(image: Array, path: Path) -> Array:
    if image.ndim == 3 and image.shape[2] <= 4:
        if image.shape[2] > 2 and (image[:, :, 1:3] != image[:, :, :1]).any():
            raise LfbpError(f"{path} is a colour image. Views must be grey.")
        image = image[:, :, 0]
    image = np.atleast_2d(image)
    if image.ndim != 2 or image.dtype.kind not in "fiu":
        raise LfbpError(f"{path} holds {dimensions(image.shape)} values of type {image.dtype}, not one grey image.")
    return image


def _only_page(file: Any, path: Path) -> Any:
    page = file.pages.first
    check_scan_size(1, page.imagelength, page.imagewidth, str(path))
    if len(file.pages) > 1 and not file.pages[1].aspage().is_reduced:
        raise LfbpError(f"{path} has several pages. Give a multi-page TIFF by its own name, not by its folder.")
    return page


def locate_pixels(path: Path) -> StoredPixels | None:
    """Where the pixels of an uncompressed grey TIFF file lie. None for any other image."""
    if path.suffix.lower() == ".png":
        return None
    import tifffile

    with decoding(path), tifffile.TiffFile(path) as file:
        page = _only_page(file, path)
        if not (page.is_final and page.ndim == 2 and page.dtype is not None and page.dtype.kind in "fiu"):
            return None
        if not 0 < page.dataoffsets[0] <= file.filehandle.size - page.nbytes:
            return None
        return StoredPixels(path, page.dataoffsets[0], page.shape, page.dtype.newbyteorder(file.byteorder))


def read_image(path: Path) -> Array:
    """`(rows, columns)`, in the stored type."""
    with decoding(path):
        if path.suffix.lower() == ".png":
            import imagecodecs

            raw = path.read_bytes()
            if raw[1:4] != b"PNG" or b"IEND" not in raw[-64:]:
                raise ValueError("it is not a whole PNG file")
            columns, rows = struct.unpack(">II", raw[16:24])
            check_scan_size(1, rows, columns, str(path))
            return grey(imagecodecs.png_decode(raw), path)
        import tifffile

        with tifffile.TiffFile(path) as file:
            return grey(pixels_of(_only_page(file, path)), path)


def check_view_shape(view: Array, shape: tuple[int, ...], name: str) -> Array:
    if view.shape != shape:
        raise LfbpError(f"{name} is {dimensions(view.shape)} pixels, but the first view is {dimensions(shape)}.")
    return view
