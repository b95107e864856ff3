"""The hooks that a plugin in the entry-point group `lfbp` may implement."""

from collections.abc import Callable
from typing import Any

import pluggy

hookspec = pluggy.HookspecMarker("lfbp")
hookimpl = pluggy.HookimplMarker("lfbp")


@hookspec
def lfbp_geometries() -> list[Any]:
    """Subclasses of `GeometrySpec`. A class's `name` is its `kind` in YAML."""
    return []


@hookspec
def lfbp_backends() -> list[Any]:
    """Instances of `Backend`. Import the engine itself only when it is used."""
    return []


@hookspec
def lfbp_readers() -> list[Any]:
    """Instances of `ScanReader`, for scan files and scanner folders."""
    return []


@hookspec
def lfbp_corrections() -> list[Any]:
    """Subclasses of `ViewCorrection` or `SinogramCorrection`, which are in `lfbp_deploy`."""
    return []


@hookspec
def lfbp_writers() -> list[Any]:
    """Instances of `VolumeWriter`, for output formats."""
    return []


@hookspec
def lfbp_commands() -> list[Callable[..., None]]:
    """Subcommands of `lfbp`, as typer-style functions. Each is named after its function."""
    return []
