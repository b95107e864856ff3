"""Training, export and evaluation of learned filters. Needs the extra `train`."""

from typing import TYPE_CHECKING

from lfbp_core.support.lazy import lazy_exports

if TYPE_CHECKING:
    from lfbp_train.api import train
    from lfbp_train.evaluation.comparison import evaluate
    from lfbp_train.exporting.model_folder import export
else:
    __getattr__ = lazy_exports(
        __name__,
        {
            "evaluation.comparison": ["evaluate"],
            "exporting.model_folder": ["export"],
            "api": ["train"],
        },
    )

__all__ = ["evaluate", "export", "train"]
