"""The flats, the darks and the geometry file that lie beside a scan, and so need no flag."""

from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from lfbp_core import LfbpError, Scan
from lfbp_core.formats.finding import read_scan
from lfbp_core.support.arrays import Array
from lfbp_core.support.yaml_files import lower_keys, read_yaml
from lfbp_deploy.formats.readers.folders import STACK_SUFFIXES, stacks_in
from lfbp_deploy.formats.readers.listing import role_of, visible
from lfbp_deploy.formats.readers.own_outputs import is_ours
from lfbp_deploy.options.forms import settings_as_keys
from lfbp_deploy.options.groups import ScanOptions

_BRIGHTEST = (0.05, 2.0)  # of the views, over the flat; views that are already divided by it are far from that


def _stack_of(path: Path, scan: Scan) -> Path | None:
    """The one file that holds the views, if there is one."""
    return None if scan.view_files else next((each for each in (path, *scan.files) if each.is_file()), None)


def files_beside(path: Path, scan: Scan) -> dict[str, list[Path]]:
    """By the option that each would be given to. A reader finds the flats among single views itself."""
    stack = _stack_of(path, scan)
    own = stack or path
    files: list[Path] = []
    with suppress(LfbpError):  # a file may be readable in a folder that is not
        files = visible(stack.parent if stack else path)
    found: dict[str, list[Path]] = {"geometry": [], "flat": [], "dark": []}
    for file in files:
        role = role_of(file.stem, own.stem)
        if file.suffix.lower() in (".yaml", ".yml"):
            found["geometry"].append(file)
        elif role and stack and (file.suffix.lower() in STACK_SUFFIXES or file.is_dir()) and not is_ours(file):
            found[role].append(file)
    return found


def _is_geometry(path: Path) -> bool:
    with suppress(LfbpError):
        return "kind" in lower_keys(read_yaml(path))
    return "geom" in path.stem.lower()  # so that its fault is told


def _first_frame(path: Path, shape: tuple[int, ...]) -> Array | None:
    """None, unless it has the shape of a view."""
    with suppress(LfbpError), closing(read_scan(path)) as frames:
        if frames.read_view and frames.shape[1:] == shape:
            return frames.read_view(0)
        if frames.read_view and frames.shape == (shape[0], 1, shape[1]):  # one image, which reads as a sinogram
            return np.concatenate([frames.read_view(row) for row in range(shape[0])])
    return None


def _suits(path: Path, role: str, scan: Scan) -> bool:
    """Whether the views are raw counts of the same detector."""
    if scan.read_view is None or (frame := _first_frame(path, scan.shape[1:])) is None:
        return False
    brightest = np.nanquantile(scan.read_view(scan.shape[0] // 2), 0.99)
    level = np.nanmedian(frame)
    return bool(
        level < brightest / 2 if role == "dark" else _BRIGHTEST[0] * level < brightest < _BRIGHTEST[1] * level
    )


def _the_one(files: list[Path], own: Path, option: str) -> Path | None:
    """One that bears the scan's name is its own, and one that bears another scan's is not."""
    if not files:
        return None
    stems = {own.stem, *(each.stem for each in stacks_in(files[0].parent))}
    owners = {file: max((stem for stem in stems if stem in file.stem), key=len, default=None) for file in files}
    files = [file for file in files if owners[file] == own.stem] or [file for file in files if owners[file] is None]
    if files[1:]:
        names = ", ".join(file.name for file in files[:4])
        raise LfbpError(f"Several files beside {own} could serve for --{option}: {names}. Give the right one.")
    return files[0] if files else None


def with_files_beside(
    path: Path, scan: Scan, options: ScanOptions, remarks: list[str], *, has_geometry: bool
) -> ScanOptions:
    """The options, with those files for what neither they nor the scan itself state."""
    has_kind = has_geometry or "kind" in scan.geometry or "kind" in settings_as_keys(options.set)
    has_counts = options.input != "attenuation" and not options.sinograms
    is_wanted = {
        "geometry": options.geometry is None and not has_kind,
        "flat": has_counts and scan.flat is None and not (options.flat or options.air),
        "dark": has_counts and scan.dark is None and not options.dark,
    }
    if not any(is_wanted.values()):
        return options
    taken: dict[str, Path] = {}
    for option, files in files_beside(path, scan).items():
        if is_wanted[option] and (option != "dark" or "flat" in taken or options.flat or options.air):
            suited = [
                file
                for file in files
                if (_is_geometry(file) if option == "geometry" else _suits(file, option, scan))
            ]
            if file := _the_one(suited, _stack_of(path, scan) or path, option):
                taken[option] = file
                remarks.append(f"{file.name} lies beside the scan, and is taken for --{option}.")
    return replace(options, **{option: str(file) for option, file in taken.items()})  # type: ignore[arg-type]
