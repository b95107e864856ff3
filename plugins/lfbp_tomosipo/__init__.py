"""The `tomosipo` backend. tomosipo is GPL-3 and optional, so it is imported only when used."""

from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import Backend

__all__: list[str] = []


@hookimpl
def lfbp_backends() -> "list[Backend]":
    from ._backend import TomosipoBackend

    return [TomosipoBackend()]
