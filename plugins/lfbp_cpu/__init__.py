"""The `cpu` backend: threaded, vectorised kernels that run on any machine."""

from typing import TYPE_CHECKING

from lfbp_core import hookimpl

if TYPE_CHECKING:
    from lfbp_core import Backend

__all__: list[str] = []


@hookimpl
def lfbp_backends() -> "list[Backend]":
    from ._backend import CpuBackend

    return [CpuBackend()]
