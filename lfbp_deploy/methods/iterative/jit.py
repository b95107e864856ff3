"""How the priors' loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from lfbp_core.support.kernel_cache import enable_cache

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}}


def compiled(function: Function) -> Function:
    """A loop that allocates nothing, and so counts no references when it takes a part of an array."""
    dispatcher = numba.njit(_nrt=False, **_OPTIONS)(function)
    enable_cache(dispatcher)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    return cast(Function, numba.njit(forceinline=True, _nrt=False, **_OPTIONS)(function))
