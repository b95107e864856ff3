"""Registers the built-in scan readers, exactly as a plugin would."""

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
