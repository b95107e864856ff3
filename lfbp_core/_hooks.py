"""The hooks that a plugin in the entry-point group `lfbp` may implement."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import pluggy

if TYPE_CHECKING:
    from ._backend import Backend
    from ._scan import ScanReader
    from ._specs import GeometrySpec

hookspec = pluggy.HookspecMarker("lfbp")
hookimpl = pluggy.HookimplMarker("lfbp")


@hookspec
def lfbp_geometries() -> "list[type[GeometrySpec]]":
    """Geometry kinds. A class's `name` is its `kind` in YAML."""
    return []


@hookspec
def lfbp_backends() -> "list[Backend]":
    """Back-projection engines. Import the engine itself only when it is used."""
    return []


@hookspec
def lfbp_readers() -> "list[ScanReader]":
    """Readers of scan files and scanner folders."""
    return []


@hookspec
def lfbp_commands() -> list[Callable[..., None]]:
    """Subcommands of `lfbp`, as typer-style functions. Each is named after its function."""
    return []
