"""The backends that need no GPU: the exact `cpu`, and the approximate `fast` and `gridding`."""

from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import Backend

__all__: list[str] = []


@hookimpl
def lfbp_backends() -> "list[Backend]":
    from ._backend import CpuBackend
    from ._fast import FastBackend
    from ._gridding import GriddingBackend

    return [CpuBackend(), FastBackend(), GriddingBackend()]
