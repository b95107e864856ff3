"""Registers the built-in scan readers and commands, exactly as a plugin would."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import ScanReader


@hookimpl
def lfbp_readers() -> "list[ScanReader]":
    from ._readers import _folders, _hdf5, _nikon, _skyscan, _stacks, _waygate

    return [
        _stacks.StackReader(),
        _folders.FolderReader(),
        _hdf5.Hdf5Reader(),
        _waygate.WaygateReader(),
        _nikon.NikonReader(),
        _skyscan.SkyScanReader(),
    ]


@hookimpl
def lfbp_commands() -> list[Callable[..., None]]:
    from ._commands import COMMANDS

    return COMMANDS
