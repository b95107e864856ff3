"""The scanner runtime: from projections to a volume, with a learned or a classical filter."""

from typing import TYPE_CHECKING

from lfbp_core.support.lazy import lazy_exports

if TYPE_CHECKING:
    from lfbp_deploy.methods.least_squares import nesterov
    from lfbp_deploy.methods.reconstructor import Reconstructor, ViewStream
else:
    __getattr__ = lazy_exports(
        __name__, {"methods.least_squares": ["nesterov"], "methods.reconstructor": ["Reconstructor", "ViewStream"]}
    )

__all__ = ["Reconstructor", "ViewStream", "nesterov"]
