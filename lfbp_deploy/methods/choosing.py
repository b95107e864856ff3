"""From the user's choice to a `Method`."""

from pathlib import Path

import numpy as np

from lfbp_core import Geometry
from lfbp_core.fbp.filters import window
from lfbp_core.model.manifest import Model
from lfbp_deploy.methods.direct import classical_fbp
from lfbp_deploy.methods.learned import LoadedModel, learned_method
from lfbp_deploy.methods.least_squares import DEFAULT_ITERATIONS, Nesterov
from lfbp_deploy.methods.method import Method
from lfbp_deploy.options import MethodOptions


class MethodChoice:
    """A choice that is checked, and whose model is loaded, once for any number of scans."""

    def __init__(self, options: MethodOptions) -> None:
        self.options = options
        self._window, self._cutoff = options.filter or "ram-lak", 1.0 if options.cutoff is None else options.cutoff
        window(self._window.lower(), np.zeros(1), self._cutoff)
        self._loaded = LoadedModel(Path(options.model), options.provider) if options.model else None

    @property
    def model(self) -> Model | None:
        return self._loaded.stored if self._loaded else None

    def method_for(self, geometry: Geometry) -> Method:
        options = self.options
        if self._loaded:
            return learned_method(self._loaded, geometry, backend=options.backend, allow_drift=options.allow_drift)
        if options.method == "nesterov":
            iterations = DEFAULT_ITERATIONS if options.iterations is None else options.iterations
            return Nesterov(
                geometry, iterations=iterations, nonnegative=options.nonnegative, backend=options.backend
            )
        return classical_fbp(geometry, self._window, cutoff=self._cutoff, backend=options.backend)
