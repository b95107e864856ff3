"""The scanner runtime: from projections to a volume, with a learned or a classical filter."""

from typing import TYPE_CHECKING

from lfbp_core._lazy import lazy_exports

if TYPE_CHECKING:
    from ._nesterov import nesterov
    from ._reconstructor import Reconstructor, ViewStream
else:
    __getattr__ = lazy_exports(__name__, _nesterov=["nesterov"], _reconstructor=["Reconstructor", "ViewStream"])

__all__ = ["Reconstructor", "ViewStream", "nesterov"]
