"""Recognises lfbp's own volumes and pictures, so that one written into a scan's folder is not taken for a view."""

from functools import lru_cache
from pathlib import Path

from lfbp_core.support.outputs import Layout

PROVENANCE = "provenance.json"
VOLUME_FOLDER = Layout(PROVENANCE, signature=('"lfbp":', '"voxel_size":'))
PNG_SOFTWARE = "lfbp"
# Simulators write a .mhd beside each view too. ITK's headers differ from ours in the lines between these.
_MHD_START = b"ObjectType = Image\nNDims = 3\nBinaryData = True\nBinaryDataByteOrderMSB = False\nTransformMatrix"


@lru_cache(maxsize=1024)
def _is_our_image(path: Path, size: int, changed: int) -> bool:
    if path.suffix.lower() == ".png":
        with path.open("rb") as file:
            return b"Software\0" + PNG_SOFTWARE.encode() in file.read(256)
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        text = str((tiff.imagej_metadata or {}).get("Info", "")) + tiff.pages.first.description
    return '"lfbp":' in text.replace("&quot;", '"')


def is_ours(path: Path) -> bool:
    try:
        if path.is_dir():
            return VOLUME_FOLDER.describes(path)
        if path.suffix.lower() == ".raw":
            return path.with_suffix(".vgi").is_file() or path.with_suffix(".mhd").read_bytes().startswith(
                _MHD_START
            )
        status = path.stat()
        return _is_our_image(path, status.st_size, status.st_mtime_ns)
    except Exception:  # whatever cannot be read is not known to be ours
        return False
