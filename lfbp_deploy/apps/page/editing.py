"""The page's one model of the settings. The page sends what was typed, and shows only what comes back."""

import re
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import numpy as np

import lfbp_deploy
from lfbp_core import LfbpError, VolumeGrid, get_backend, load_geometry
from lfbp_core.fbp.filters import window
from lfbp_core.support.messages import quietly
from lfbp_deploy.apps.page.controls import GEOMETRY_KEYS, controls, page_options
from lfbp_deploy.apps.page.folders import Folders
from lfbp_deploy.engine.choosing import box_of
from lfbp_deploy.formats.readers.raw import open_stored
from lfbp_deploy.methods.classical import check_iterations
from lfbp_deploy.options import forms
from lfbp_deploy.options.groups import MethodOptions, OutputOptions, ScanOptions, keywords_of, options_from
from lfbp_deploy.options.plain import Settings, with_paths_renamed

# They describe the scan or its volume, so two sides that are compared share them.
OF_THE_SCAN = (
    *("geometry", "set", "transpose", "sinograms", "input", "raw", "heights", "flat", "dark", "air"),
    *("bin", "crop", "skip", "box", "unit", "energy", "distance"),
)
_SHARED = (*OF_THE_SCAN, *keywords_of(OutputOptions))
_ROLL = "set.detector.roll"
_OF_THE_GRID = ("geometry", "set", "transpose", "sinograms", "bin", "crop", "model")
_LISTS = (forms.RANGES, forms.VIEWS)  # whose commas part whole numbers
_PATHS = (forms.PATH, forms.GEOMETRY, forms.PATH_OR_LEVEL, forms.HARDENING)
_NUMBER = r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?"


def _number(key: str, text: str) -> float | int:
    control = controls()[key]
    if not re.fullmatch(_NUMBER, text) or not np.isfinite(value := float(text.replace(",", "."))):
        example = f", such as {control.example}" if control.example else ""
        raise LfbpError(f"“{control.label}” takes a number{example}, not '{text}'.")
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},000", text) or (key == "air" and re.fullmatch(r"[1-9]\d?\d?,\d{3}", text)):
        raise LfbpError(f"'{text}' can be read in two ways. Leave out the comma, or write a point.")
    return int(value) if value.is_integer() and abs(value) < 1e15 else value


def _numbers(key: str, text: str) -> list[float | int]:
    """Spaces or semicolons part them. So do commas, where they cannot be decimal marks."""
    parts = re.split(r"\s*;\s*|,?\s+", text)
    if len(parts) == 1 and ("." in text or text.count(",") > 1):
        parts = text.split(",")
    return [_number(key, part) for part in parts]


def _typed(key: str, text: str) -> Any:
    form = None if key.startswith("set.") else page_options()[key].metadata["form"]
    if key == "set.kind" or form in _LISTS or (text.lower() == "auto" and form):
        return text
    if key == "set":
        pairs = re.sub(r"(?<==)\s*([-+]?\d*),(\d+)\s*(?=;|$)", r"\1.\2", text).split(";")
        return {
            name.strip().lower(): value for name, value in forms.settings_as_keys(filter(str.strip, pairs)).items()
        }
    if form in (forms.PAIR, forms.AUTO_OR_NUMBERS):
        return _numbers(key, text)
    if form is None:
        value = _numbers(key, text)
        return value if value[1:] and key == "set.detector.pixel_size" else _number(key, text)
    if form in (forms.NUMBER, forms.WHOLE_NUMBER, forms.AUTO_OR_NUMBER, forms.SWITCH_OR_NUMBER):
        return _number(key, text)
    if form in (forms.PATH_OR_LEVEL, forms.HARDENING) and re.fullmatch(_NUMBER, text):
        return _number(key, text)
    return text.replace(",", ".") if form is forms.SIZE else text


def _changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    result = dict(settings)
    keys = dict(settings.get("set", {}))
    for key, value in changes.items():
        if key == "set":  # its control shows only the keys that have none of their own
            keys = {name: keys[name] for name in GEOMETRY_KEYS if name in keys} | (value or {})
        elif key.startswith("set."):
            keys[key.removeprefix("set.")] = value
        else:
            result[key] = value
    if "dtype" in changes:
        result.pop("window", None)
    return result | {"set": {name: value for name, value in keys.items() if value is not None} or None}


def check_settings(settings: Settings) -> None:
    """All that can be told without the scan."""
    options_from(settings, ScanOptions)
    options_from(settings, OutputOptions)
    method = options_from(settings, MethodOptions)
    window(method.filter or "ram-lak", np.zeros(1), 1.0 if method.cutoff is None else method.cutoff)
    check_iterations(method.iterations, 1.0 if method.strength is None else method.strength)
    get_backend(method.backend)
    for key in ("source_origin", "source_detector", "detector.pixel_size"):
        with suppress(TypeError):  # the geometry names what is no number
            if np.min(settings.get("set", {}).get(key, 1)) <= 0:
                raise LfbpError(f"{key} must be above 0.")


def _existing(name: str) -> str:
    if not Path(name).exists():
        raise LfbpError(f"There is no {name}.")
    return name


def inspected(folders: Folders, scans: Sequence[Path], settings: Settings, **more: Any) -> dict[str, Any]:
    """What is on `auto` is left for the preview to measure."""
    known = [*keywords_of(ScanOptions, without=["rings"]), "model"]
    reading = {key: value for key, value in settings.items() if key in known and value != "auto"}
    folders.check_views(scans, settings)
    with quietly():
        return lfbp_deploy.inspect(scans, **{"fingerprint": False, **reading, **more})


def _grid_of(folders: Folders, scans: Sequence[Path], settings: Settings) -> VolumeGrid | None:
    """None while the geometry is incomplete, which the screens say themselves."""
    with suppress(LfbpError):
        if keys := inspected(folders, scans, settings)["geometry"]:
            return load_geometry(keys).volume
    return None


def check_region(folders: Folders, scans: Sequence[Path], settings: Settings) -> None:
    if "box" in settings and (grid := _grid_of(folders, scans, settings)):
        box_of(grid, settings["box"])


def _same_region(box: str, old: VolumeGrid, new: VolumeGrid) -> str | None:
    """The voxels of another grid that hold the same part of the object."""
    ranges = []
    ends = forms.box_ends(box, old.shape)
    for axis, (first, stop) in enumerate(ends):
        places = old.center[axis] + (np.array([first, stop]) - old.shape[axis] / 2) * old.voxel_size[axis]
        low, high = (places - new.center[axis]) / new.voxel_size[axis] + new.shape[axis] / 2
        low, high = np.clip([np.floor(low + 1e-3), np.ceil(high - 1e-3)], 0, new.shape[axis]).astype(int)
        if low == high:
            raise LfbpError("That would leave nothing of the region. Press “Whole volume” first.")
        ranges.append(":" if stop - first == old.shape[axis] else f"{low}:{high}")
    return None if set(ranges) == {":"} else ",".join(ranges)


def edited(
    folders: Folders, scans: Sequence[Path], sides: Mapping[str, Settings], side: str, typed: Mapping[str, Any]
) -> dict[str, Settings]:
    """Both sides, after the changes to one. Text is read as its control's kind, and None stands for the default."""
    if unknown := typed.keys() - controls().keys():
        raise LfbpError(f"There is no setting '{min(unknown)}'.")
    changes = {
        key: (_typed(key, value.strip()) if value.strip() else None) if isinstance(value, str) else value
        for key, value in typed.items()
    }
    if not isinstance(changes.get("set"), dict | None):
        raise LfbpError("“Other geometry” takes keys with their values.")
    before = sides[side]
    after = folders.settings(_changed(before, changes))
    check_settings(after)
    with_paths_renamed({key: after[key] for key in after.keys() & changes.keys()}, _existing)
    if "box" in changes:
        check_region(folders, scans, after)
    elif "box" in after and changes.keys() & _OF_THE_GRID:
        old, new = (_grid_of(folders, scans, each) for each in (before, after))
        if old and new and old.shape != new.shape:
            changes["box"] = _same_region(after["box"], old, new)
    shared = {key: value for key, value in changes.items() if key.partition(".")[0] in _SHARED and key != _ROLL}
    return {
        name: folders.settings(_changed(each, changes if name == side else shared)) for name, each in sides.items()
    }


def _set_up_of(folders: Folders, scans: Sequence[Path], settings: Settings) -> object:
    folders.check_views(scans, settings)
    with quietly(), closing(open_stored(scans[0], options_from(settings, ScanOptions))) as scan:
        return len(scans), scan.shape, repr(scan.geometry)


def carried_over(folders: Folders, old: Any, new: Sequence[Path], settings: Settings) -> Settings:
    """Another scan's settings. Those that rest on its set-up go only to a scan that states the same one."""
    with suppress(LfbpError):
        if _set_up_of(folders, folders.scans(old), settings) == _set_up_of(folders, new, settings):
            return settings
    return {key: value for key, value in settings.items() if key not in (*OF_THE_SCAN, "center")}
