"""Registers the built-in scan readers and commands, exactly as a plugin would."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import ScanReader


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
def lfbp_commands() -> list[Callable[..., None]]:
    from lfbp_deploy.cli.commands import RUNTIME_COMMANDS

    return RUNTIME_COMMANDS
