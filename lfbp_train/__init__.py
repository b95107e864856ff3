"""Training, export and evaluation of learned filters. Needs the extra `train`."""

from typing import TYPE_CHECKING

from lfbp_core._lazy import lazy_exports

if TYPE_CHECKING:
    from ._evaluation import evaluate
    from ._export import export
    from ._training import train
else:
    __getattr__ = lazy_exports(__name__, _evaluation=["evaluate"], _export=["export"], _training=["train"])

__all__ = ["evaluate", "export", "train"]
