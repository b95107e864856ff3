"""What the page calls each setting. Its controls, its tables and its messages all take their words from here."""

from dataclasses import Field
from typing import Any, NamedTuple

from lfbp_deploy.options import forms
from lfbp_deploy.options.groups import all_options

_NOT_FROM_THE_PAGE = ("scheduler", "overwrite")  # one reaches the network, and the other needs a question first


class Control(NamedTuple):
    """group: its place under "All other options", unless a screen has it. example: a value, as it is typed."""

    label: str
    group: str = ""
    unit: str = ""
    example: str = ""


_READING, _KEEPING, _PHASE, _METHOD, _OUTPUT = "Reading", "Automatic repairs", "Phase retrieval", "Method", "Output"
# A key is a keyword, or a geometry key after "set.".
_CONTROLS = {
    "geometry": Control("Geometry file"),
    "set.kind": Control("Kind"),
    "set.source_origin": Control("Source to axis", unit="mm", example="250"),
    "set.source_detector": Control("Source to detector", unit="mm", example="800"),
    "set.detector.pixel_size": Control("Pixel size", unit="mm", example="0.2"),
    "set.angles.stop": Control("Angle at end", unit="°", example="360"),
    "set.tilt": Control("Tilt", unit="°", example="45"),
    "set": Control("Other geometry", example="angles.count=720; detector.slant=0.5"),
    "transpose": Control("Axis"),
    "flat": Control("Flat field"),
    "dark": Control("Dark field"),
    "air": Control("Air level", unit="counts", example="50000"),
    "center": Control("Centre", example="295.5"),
    "set.detector.roll": Control("Roll", unit="°", example="0.3"),
    "beam_hardening": Control("Hardening", example="0.05"),
    "rings": Control("Remove rings"),
    "metal": Control("Reduce metal artefacts"),
    "method": Control("Method"),
    "denoise": Control("FBP, denoised"),
    "filter": Control("Filter"),
    "cutoff": Control("Cut-off", example="0.8"),
    "model": Control("Model"),
    "strength": Control("Strength", example="1.5"),
    "iterations": Control("Iterations", example="20"),
    "nonnegative": Control("No negative voxels"),
    "backend": Control("Backend"),
    "box": Control("Voxels z,y,x", example="40:44,100:200,300:400"),
    "dtype": Control("Voxel type"),
    "bin": Control("Bin", _READING, "pixels", "2"),
    "every": Control("Use one view in", _READING, example="2"),
    "crop": Control("Crop", _READING, "rows, columns", "100:900,8:-8"),
    "skip": Control("Skip views", _READING, example="0,17,70:80"),
    "input": Control("Views hold", _READING),
    "sinograms": Control("Sinograms", _READING),
    "raw": Control("Raw views", _READING, example="1024x2048:uint16"),
    "heights": Control("Stack heights", _READING, "mm", "0; 24.5; 49"),
    "trust_geometry": Control("Trust the geometry", _KEEPING),
    "trust_flat": Control("Trust the flat field", _KEEPING),
    "keep_zingers": Control("Keep bright spots", _KEEPING),
    "keep_bad_pixels": Control("Keep bad pixels", _KEEPING),
    "keep_blank_views": Control("Keep blank views", _KEEPING),
    "keep_borders": Control("Keep dark borders", _KEEPING),
    "keep_rings": Control("Keep rings", _KEEPING),
    "keep_odd_frames": Control("Keep odd flats and darks", _KEEPING),
    "fill_starved": Control("Fill in starved rays", _KEEPING),
    "average_flats": Control("Average the flats", _KEEPING),
    "paganin": Control("Delta over beta", _PHASE, example="100"),
    "energy": Control("Energy", _PHASE, "keV", "20"),
    "distance": Control("Propagation", _PHASE, "mm", "50"),
    "plate": Control("Part is a plate", _METHOD),
    "truncation": Control("Truncation", _METHOD),
    "skip_corners": Control("Skip the corners", _METHOD),
    "allow_drift": Control("Allow another geometry", _METHOD),
    "provider": Control("Filter device", _METHOD, example="cpu"),
    "unit": Control("Unit", _OUTPUT),
    "window": Control("16-bit range", _OUTPUT, "low, high", "0; 0.5"),
    "component_name": Control("Component name", _OUTPUT),
    "component_number": Control("Component number", _OUTPUT),
    "preview": Control("Write a preview picture", _OUTPUT),
    "memory": Control("Memory", _OUTPUT, example="4GB"),
}
GEOMETRY_KEYS = [key.removeprefix("set.") for key in _CONTROLS if key.startswith("set.")]


def page_options() -> dict[str, Field[Any]]:
    return {keyword: option for keyword, option in all_options().items() if keyword not in _NOT_FROM_THE_PAGE}


def controls() -> dict[str, Control]:
    """With one for each option that has none above, such as a plugin's."""
    others = {key: Control(key.capitalize().replace("_", " "), "More") for key in page_options()}
    return _CONTROLS | {key: control for key, control in others.items() if key not in _CONTROLS}


def described(key: str) -> dict[str, Any]:
    """All that the page needs to build a control."""
    facts = controls()[key]._asdict()
    if option := page_options().get(key):
        details = option.metadata
        facts |= {"help": details["help"], "default": option.default, "choices": details.get("choices")}
        facts["is_switch"] = details["form"] is forms.SWITCH
    return facts
