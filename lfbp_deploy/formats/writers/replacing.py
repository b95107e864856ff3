"""What a volume or a picture may replace. `--overwrite` is no licence to destroy a scan."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from lfbp_core import LfbpError
from lfbp_core.formats.finding import read_scan
from lfbp_core.support.messages import quietly
from lfbp_core.support.outputs import Layout, check_target
from lfbp_deploy.formats.readers.own_outputs import PROVENANCE, VOLUME_FOLDER, is_ours
from lfbp_deploy.formats.volumes.sidecar import check_sidecar_is_free, read_sidecar, sidecar_of
from lfbp_deploy.formats.volumes.stored import is_volume
from lfbp_deploy.formats.writers.choosing import writer_for
from lfbp_deploy.formats.writers.pictures import preview_of

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89HDF", b"\x93NUM")  # TIFF, BigTIFF, HDF5 and NumPy


def layout_of(path: Path) -> Layout | None:
    writer = writer_for(path)
    if writer.marker == PROVENANCE and type(writer).__module__.startswith("lfbp_deploy."):
        return replace(VOLUME_FOLDER, contents=writer.contents)
    return Layout(writer.marker, writer.contents) if writer.marker else None


def _lfbp_wrote(path: Path) -> bool:
    if sidecar_of(path).is_file():  # a scan may have been copied over the volume, so the seal has to match
        with quietly():
            return read_sidecar(path) is not None
    if is_volume(path):
        return True
    # A .npy volume that has lost its sidecar, or is from before there were any.
    with suppress(OSError):
        return is_ours(preview_of(path)) and preview_of(path).stat().st_mtime >= path.stat().st_mtime
    return False


def _may_be_a_scan(path: Path) -> bool:
    """One that is still being written, or that needs another file, counts too."""
    with path.open("rb") as file:
        if file.read(4) in _SIGNATURES:
            return True
    try:
        read_scan(path).close()
    except LfbpError:
        return False
    return True


def _refuse(path: Path, data: Path) -> LfbpError:
    return LfbpError(
        f"The output {path} would replace {data.name}, which lfbp did not write. It may be a scan, or in use by "
        "one. Choose another name, or remove that file yourself."
    )


def check_not_a_scan(path: Path) -> None:
    place = path.resolve()
    if place.is_file() and not is_ours(place) and _may_be_a_scan(place) and not _lfbp_wrote(place):
        raise _refuse(path, place)


def check_output(path: Path, overwrite: bool, inputs: Sequence[Path]) -> None:
    """Refuse a name for a volume, if writing it would destroy anything but an earlier volume."""
    place = path.resolve()
    companions = writer_for(path).companions(place)
    check_target(path, overwrite, layout_of(path), inputs, companions)
    check_sidecar_is_free(place)
    check_not_a_scan(path)
    for data in map(place.with_name, companions):
        if data.suffix == ".raw" and data.exists() and not is_ours(data):  # simulators save views as .mhd
            raise _refuse(path, data)
