"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from lfbp_core.support.arrays import Float32, ceil_div
from lfbp_core.support.kernel_cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


def kernel(function: Function) -> Function:
    """Compile on first call, and keep the result on disk."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    enable_cache(dispatcher)
    return cast(Function, dispatcher)


def inline(function: Function) -> Function:
    """A helper that becomes part of the kernels that call it."""
    # Without numba's runtime it cannot allocate. It also skips reference counting, over which threads contend.
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))


@kernel
def aligned(count: int) -> Float32:
    """Zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(count + 16, np.float32)
    skip = (64 - spare.ctypes.data % 64) % 64 // 4
    return spare[np.int64(skip) : np.int64(skip) + count]


runs_in = inline(ceil_div)
