"""Flags that several commands share, and the decorator that gathers them into one argument each."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from lfbp_deploy.options import MethodOptions, OutputOptions, ScanOptions

Output = Annotated[Path, Option("-o", "--output", show_default=False, help="Where to write.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the output if it exists.")]
BackendName = Annotated[str, Option("--backend", metavar="NAME", help="auto, cpu, astra, tomosipo, or a plugin's.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Change a geometry key. Repeatable.")
]

# Type, value's name, help.
_FLAGS: dict[type, tuple[str, dict[str, tuple[Any, str | None, str]]]] = {
    ScanOptions: (
        "Reading the scan",
        {
            "geometry": (str | None, "FILE", "A geometry file, or a scanner's header."),
            "settings": (
                list[str] | None,
                "KEY=VALUE",
                "Change a geometry key, such as tilt=40. Repeatable.",
            ),
            "input": (str, "KIND", "auto, intensity, attenuation for line integrals, or inverted counts."),
            "center": (str | None, "auto|COLUMN", "The column of the axis, counted from 0 before binning."),
            "transpose": (
                bool | None,
                None,
                "Swap rows and columns, for a horizontal axis. The default is the model's.",
            ),
            "bin": (int | None, "N", "Average N x N pixels. The default is the model's, or 1."),
            "every": (int | None, "K", "Use every K-th view. The default is the model's, or 1."),
            "air": (float | None, "LEVEL", "The intensity with nothing in the beam."),
            "flat": (str | None, "PATH", "Open-beam images."),
            "dark": (str | None, "PATH", "Dark images, or the level of no beam."),
            "crop": (str | None, "ROWS,COLUMNS", "Keep these, such as :,8:-8. The default is the model's."),
            "skip": (str | None, "VIEWS", "Leave out views, counted from 0, such as 0,17,70:80."),
            "raw": (str | None, "SIZE:TYPE", "For views with no header: ROWSxCOLUMNS:uint16[:HEADER_BYTES]."),
            "beam_hardening": (
                str | None,
                "auto|A",
                "Turn each line integral y into y + A y^2. The default is the model's.",
            ),
            "keep_zingers": (bool, None, "Leave bright spots as they are."),
            "keep_bad_pixels": (bool, None, "Leave dead, stuck and hot pixels as they are."),
            "keep_blank_views": (bool, None, "Use views that seem to be blank or to lack the beam."),
            "keep_borders": (bool, None, "Leave edge columns that seem to get no beam as they are."),
            "keep_odd_frames": (bool, None, "Use flats and darks that are unlike the others."),
            "fill_starved": (bool, None, "Fill in rays that counted nothing, as if their pixels were dead."),
            "average_flats": (bool, None, "Use the mean of all flats, and do not blend them from view to view."),
            "sinograms": (bool | None, None, "Each frame is a sinogram, not a view. The default is to detect it."),
            "trust_flat": (bool, None, "Never check the flat field or the air level against the views."),
            "rings": (bool, None, "Remove rings, with Algotom."),
        },
    ),
    MethodOptions: (
        "Method",
        {
            "model": (str | None, "MODEL", "A model folder from `lfbp export`."),
            "method": (str, "NAME", "fbp, tv for total variation, or nesterov for least squares."),
            "strength": (float | None, "FACTOR", "For tv: more than 1 smooths more than the scan calls for."),
            "filter": (str | None, "NAME", "ram-lak (the default), shepp-logan, cosine, hamming or hann."),
            "cutoff": (float | None, "SHARE", "The window's cut-off, as a share of the Nyquist frequency."),
            "iterations": (int | None, "N", "The default is 50 for nesterov, and 40 or 120 for tv."),
            "nonnegative": (bool, None, "For nesterov: allow no negative voxel."),
            "backend": (str, "NAME", "auto, cpu, astra, tomosipo, or a plugin's."),
            "provider": (str, "NAME", "Where the model filters: auto, cpu, cuda or directml."),
            "box": (str | None, "Z,Y,X", "Make only these voxels, such as 40:44 or :,100:200,300:400."),
            "plate": (bool | None, None, "For iterations: the object is a plate within the volume's depth."),
            "truncation": (
                str,
                "WHERE",
                "For iterations: where the object reaches past the volume. auto, none, lateral, axial or both.",
            ),
            "allow_drift": (bool, None, "Use the model even far from its own geometry."),
        },
    ),
    OutputOptions: (
        "Output",
        {
            "dtype": (str, "TYPE", "float32, or uint16 within a window."),
            "window": (tuple[float, float] | None, "LOW HIGH", "The values that become 0 and 65535."),
            "unit": (
                str | None,
                "UNIT",
                "The volume's unit of length, by default mm. Lengths that the scan states are converted.",
            ),
            "preview": (bool, None, "Write a PNG of the middle planes beside the volume."),
            "memory": (str | None, "SIZE", "Such as 2GB. The default is half of what is free."),
            "scheduler": (str | None, "ADDRESS", "Run on a Dask cluster, into Zarr."),
            "overwrite": (bool, None, "Replace the output if it exists."),
        },
    ),
}


def _parameters(group: type, without: tuple[str, ...]) -> list[inspect.Parameter]:
    panel, flags = _FLAGS[group]
    parameters = []
    for entry in fields(group):
        if entry.name not in without:
            kind, metavar, text = flags[entry.name]
            flag = "--set" if entry.name == "settings" else "--" + entry.name.replace("_", "-")
            flag += f"/--no-{entry.name}" if entry.default is True or kind == bool | None else ""
            annotation = Annotated[kind, Option(flag, metavar=metavar, help=text, rich_help_panel=panel)]  # type: ignore[valid-type]
            default = None if entry.default == () else entry.default
            parameters.append(
                inspect.Parameter(
                    entry.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )
    return parameters


def _tidy(name: str, value: Any) -> Any:
    if name == "settings":
        return tuple(value or ())
    return (
        value.strip().lower()
        if name in ("input", "center", "beam_hardening", "method", "dtype", "unit", "truncation") and value
        else value
    )


def grouped(*without: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Show typer each options argument of a command as its flags, but for those named in `without`."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        own = inspect.signature(command).parameters.values()
        groups = {
            each.name: (each.annotation, _parameters(each.annotation, without))
            for each in own
            if each.annotation in _FLAGS
        }

        @functools.wraps(command)
        def gather(**values: Any) -> None:
            for name, (group, flags) in groups.items():
                values[name] = group(**{flag.name: _tidy(flag.name, values.pop(flag.name)) for flag in flags})
            command(**values)

        shown = [each.replace(kind=each.KEYWORD_ONLY) for each in own if each.name not in groups]
        shown += [flag for _, flags in groups.values() for flag in flags]
        gather.__signature__ = inspect.Signature(shown)  # type: ignore[attr-defined]
        gather.__annotations__ = {each.name: each.annotation for each in shown}
        return gather

    return decorate
