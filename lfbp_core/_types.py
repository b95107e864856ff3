"""Array aliases."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Float32 = NDArray[np.float32]
Float64 = NDArray[np.floating[Any]]  # some of NumPy's own functions promise no more
Indices = NDArray[np.int64]
