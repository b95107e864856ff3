"""Registers the built-in geometries, exactly as a plugin would."""

from typing import TYPE_CHECKING

from lfbp_core.plugins.hooks import hookimpl

if TYPE_CHECKING:
    from lfbp_core.geometry.specs import GeometrySpec


@hookimpl
def lfbp_geometries() -> "list[type[GeometrySpec]]":
    from lfbp_core.geometry.kinds import KINDS

    return KINDS
