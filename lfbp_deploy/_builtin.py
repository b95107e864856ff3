"""Registers the built-in readers, writers and commands, exactly as a plugin would."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import ScanReader, VolumeWriter


@hookimpl
def lfbp_readers() -> "list[ScanReader]":
    from lfbp_deploy.readers import folders, hdf5, nikon, skyscan, stacks, waygate

    return [
        stacks.StackReader(),
        folders.FolderReader(),
        hdf5.Hdf5Reader(),
        waygate.WaygateReader(),
        nikon.NikonReader(),
        skyscan.SkyScanReader(),
    ]


@hookimpl
def lfbp_writers() -> "list[VolumeWriter]":
    from lfbp_deploy.writers import formats

    return [
        formats.TiffWriter(),
        formats.BigTiffWriter(),
        formats.Hdf5Writer(),
        formats.ZarrWriter(),
        formats.NpyWriter(),
        formats.SliceFolderWriter(),
    ]


@hookimpl
def lfbp_commands() -> list[Callable[..., None]]:
    from lfbp_deploy.cli.commands import RUNTIME_COMMANDS

    return RUNTIME_COMMANDS
