"""The backends that need no GPU: `cpu`, with exact kernels for any geometry, and `gridding` for parallel beams."""

from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import Backend

__all__: list[str] = []


@hookimpl
def lfbp_backends() -> "list[Backend]":
    from ._backend import CpuBackend
    from ._gridding import GriddingBackend

    return [CpuBackend(), GriddingBackend()]
