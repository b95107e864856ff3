"""Registers the built-in readers, corrections, writers and commands, exactly as a plugin would."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import ScanReader, VolumeWriter
    from lfbp_deploy.pipeline.correction import Correction


@hookimpl
def lfbp_readers() -> "list[ScanReader]":
    from lfbp_deploy.formats.readers import folders, hdf5, nikon, rx_solutions, skyscan, stacks, waygate, zeiss

    return [
        stacks.StackReader(),
        folders.FolderReader(),
        hdf5.Hdf5Reader(),
        zeiss.ZeissReader(),
        waygate.WaygateReader(),
        nikon.NikonReader(),
        skyscan.SkyScanReader(),
        rx_solutions.RxSolutionsReader(),
    ]


@hookimpl
def lfbp_corrections() -> "list[type[Correction]]":
    in_order = [
        "input_kind:InputKind",
        "dark_field:DarkField",
        "starvation:Starvation",
        "flat_field:FlatField",
        "borders:Borders",
        "bad_pixels:BadPixels",
        "saturation:Saturation",
        "air:AirLevel",
        "dropouts:Dropouts",
        "zingers:Zingers",
        "binning:Binning",
        "logarithm:Logarithm",
        "stripes:Stripes",
        "paganin:Paganin",
        "beam_hardening:BeamHardening",
        "rings:Rings",
    ]
    return [resolve_name(f"lfbp_deploy.pipeline.corrections.{name}") for name in in_order]


@hookimpl
def lfbp_writers() -> "list[VolumeWriter]":
    from lfbp_deploy.formats.writers import diconde, formats, ome_zarr, raw_volumes

    return [
        formats.TiffWriter(),
        formats.BigTiffWriter(),
        formats.Hdf5Writer(),
        ome_zarr.ZarrWriter(),
        raw_volumes.VgiWriter(),
        raw_volumes.NrrdWriter(),
        raw_volumes.MetaImageWriter(),
        diconde.DicondeWriter(),
        formats.NpyWriter(),
        formats.SliceFolderWriter(),
    ]


@hookimpl
def lfbp_commands() -> list[Callable[..., None]]:
    from lfbp_deploy.apps.cli.commands import RUNTIME_COMMANDS

    return RUNTIME_COMMANDS
