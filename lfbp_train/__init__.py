"""Training, export and evaluation of learned filters. Needs the extra `train`."""

import os
from typing import TYPE_CHECKING

from lfbp_core.support.lazy import lazy_exports

# torch reads this on import. Its idle threads would otherwise spin, and starve each other beside any other work.
os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")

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
