"""Registers the built-in geometries, exactly as a plugin would."""

from typing import TYPE_CHECKING

from ._hooks import hookimpl

if TYPE_CHECKING:
    from ._specs import GeometrySpec


@hookimpl
def lfbp_geometries() -> "list[type[GeometrySpec]]":
    from ._kinds import KINDS

    return KINDS
